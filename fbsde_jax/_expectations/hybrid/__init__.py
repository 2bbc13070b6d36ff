"""Expectations by FFT along all axes but one, for coefficients that vary along that one alone."""

from .scheme import HybridScheme

__all__ = ["HybridScheme"]
