"""Expectations by FFT, for coefficients that are free of x."""

from .scheme import FourierScheme

__all__ = ["FourierScheme"]
