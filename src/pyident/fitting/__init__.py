"""Fits, one or many."""
