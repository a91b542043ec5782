"""Files as people save them, to DataFrames and back. Nothing here imports torch."""

from torchsec.recordings.tables.read import load_table, read_table
from torchsec.recordings.tables.table import Options, Table, find_column

__all__ = ["Options", "Table", "find_column", "load_table", "read_table"]
