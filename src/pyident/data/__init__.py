"""Tables of measurements, from files as people save them or from memory."""

from pyident.data.options import DataFile
from pyident.data.read import read_table
from pyident.data.table import Table

__all__ = ["DataFile", "Table", "read_table"]
