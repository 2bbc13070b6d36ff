"""Grids, and functions on them: interpolation and kinks."""
