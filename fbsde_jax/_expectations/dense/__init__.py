"""Expectations by one dense matrix, for a Lévy process in a box."""

from .scheme import DenseScheme

__all__ = ["DenseScheme"]
