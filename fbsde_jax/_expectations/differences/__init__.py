"""Expectations by finite differences, for any problem."""

from .scheme import FiniteDifferenceScheme

__all__ = ["FiniteDifferenceScheme"]
