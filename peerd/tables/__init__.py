"""From a site's file to a matrix whose columns all sites agree on. It may use only `core`.

Start at `loading.py`, which reads a `Shard`. Shards' descriptions are merged and settled into one
`Schema`, by which every site lays out its matrix and a saved model later prepares new rows.
"""

from peerd.tables.description import Description, merge, settle
from peerd.tables.loading import read_shard, shard_from_arrays, shard_from_frame
from peerd.tables.readers.batch import Matrix
from peerd.tables.readers.options import FileOptions, TableOptions
from peerd.tables.schema import Column, Schema
from peerd.tables.shard import Shard

__all__ = ["Column", "Description", "FileOptions", "Matrix", "Schema", "Shard", "TableOptions"]
__all__ += ["merge", "read_shard", "settle", "shard_from_arrays", "shard_from_frame"]
