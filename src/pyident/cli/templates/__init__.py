"""The files that `pyident init` writes."""
