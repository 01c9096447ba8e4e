"""Files and arrays in, validated matrices out.

Each peer reads a `Shard` and describes it. The descriptions are merged and settled into one
`Schema`, by which every peer lays out its matrix and a saved model later prepares new rows.

pyarrow, SciPy and scikit-learn are imported only when a file needs them, because a swarm
starts many processes.
"""

from peerd.data.batch import Matrix
from peerd.data.description import Description, merge, settle
from peerd.data.options import FileOptions, TableOptions
from peerd.data.schema import Column, Schema
from peerd.data.shard import Shard
from peerd.data.text import decode_text
from peerd.data.training import read_shard, shard_from_arrays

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
]
