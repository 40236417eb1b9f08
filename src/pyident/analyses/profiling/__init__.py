"""Intervals and regions that follow the cost itself, not its linear approximation."""
