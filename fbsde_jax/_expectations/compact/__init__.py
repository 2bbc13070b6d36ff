"""Expectations on three points, for one state that meets an obstacle or a barrier."""

from .scheme import CompactScheme

__all__ = ["CompactScheme"]
