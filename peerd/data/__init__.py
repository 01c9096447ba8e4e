"""From a reader's rows to a matrix whose columns all peers agree on.

Each peer reads a `Shard` and describes it. The descriptions are merged and settled into one
`Schema`, by which every peer lays out its matrix and a saved model later prepares new rows.
"""

from peerd.data.description import Description, merge, settle
from peerd.data.schema import Column, Schema
from peerd.data.shard import Shard
from peerd.data.training import read_shard, shard_from_arrays, shard_from_frame
from peerd.readers.batch import Matrix
from peerd.readers.options import FileOptions, TableOptions
from peerd.readers.text import decode_text

__all__ = [
    "Column",
    "Description",
    "FileOptions",
    "Matrix",
    "Schema",
    "Shard",
    "TableOptions",
    "decode_text",
    "merge",
    "read_shard",
    "settle",
    "shard_from_arrays",
    "shard_from_frame",
]
