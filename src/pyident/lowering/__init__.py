"""A specification, compiled and laid out for the core."""
