"""From expression graphs to machine code."""
