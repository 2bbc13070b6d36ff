"""Grids, and functions on them: interpolation and kinks."""

# Pickles name these here.
from .grid import Axis, Grid

__all__ = ["Axis", "Grid"]
