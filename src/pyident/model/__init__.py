"""The model as users hold it, and its values at given rows."""
