"""Pictures of results, and the report."""

from pyident.plots.dispatch import plot
from pyident.plots.page import report

__all__ = ["plot", "report"]
