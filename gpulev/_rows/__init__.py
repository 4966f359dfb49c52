"""Middle layer: passes over the rows of a matrix, wherever those rows are kept."""

from .passes import Rows
from .storage import Storage

__all__ = ["Rows", "Storage"]
