"""Models that can only be called: Python functions and compiled ones."""
