"""Expectations by the paper's quadrature tensor."""

from .scheme import TensorScheme

__all__ = ["TensorScheme"]
