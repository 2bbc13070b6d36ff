"""One axis of a grid inside the FFT's period, with fields continued linearly on both sides."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from ..._grid.grid import Axis, along

_LEAST_PADDING = 24  # Nodes. The filter's kernel is about this long.


def period(axis: Axis, ndim: int) -> int:
    """The FFT's length. Padding multiplies across dimensions, so several get less of it."""
    return axis.size if axis.periodic else 2 * next_fast_len(_half(axis.size, ndim, max), real=True)


class Padding:
    """With spare nodes, the period of those in use is repeated to fill the FFT's length.

    If it divides that length, the result is that of the axis without them.
    """

    def __init__(self, axis: Axis, ndim: int) -> None:
        self.axis, self.length = axis, period(axis, ndim)
        own: Any = self.length
        if axis.live is not None:
            halves = np.unique([next_fast_len(n, real=True) for n in range(1, own // 2 + 1)])
            own = 2 * jnp.where(halves >= _half(axis.live, ndim, jnp.maximum), halves, own).min()
        count = axis.size if axis.live is None else axis.live
        self.before, self.start = (own - count) // 2, (self.length - count) // 2
        self.seam = self.start - self.before, self.start - self.before + own - 1
        # Each place in the period, in cells from the axis's first node.
        self.cells = (np.arange(self.length) - self.seam[0]) % own - self.before
        self.offsets = (self.cells - axis.last / 2) * axis.spacing  # From the centre.

    def continued(self, field: Array, axis: int) -> Array:
        last, shaped = self.axis.last, lambda vector: along(vector, axis, field.ndim)
        if self.axis.live is not None:
            nearest = jnp.clip(self.cells, 0, last)
            beyond = self.cells - nearest
            edge, inner = (_take(field, nearest - k * jnp.sign(beyond), axis) for k in (0, 1))
            return edge + (edge - inner) * shaped(abs(beyond).astype(field.dtype))
        node = lambda index: lax.index_in_dim(field, index, axis)
        left = node(0) + (node(0) - node(1)) * shaped(-1.0 * self.cells[self.cells < 0])
        right = node(-1) + (node(-1) - node(-2)) * shaped(
            self.cells[self.cells > last] - 1.0 * last
        )
        return jnp.concatenate([left, field, right], axis)

    def inside(self, field: Array, axis: int) -> Array:
        if self.axis.live is None:
            return lax.slice_in_dim(field, self.start, self.start + self.axis.size, axis=axis)
        return _take(
            field, self.start + jnp.minimum(np.arange(self.axis.size), self.axis.last), axis
        )

    @property
    def width(self) -> Array:
        """Of the padding, on both sides together."""
        return 2 * self.before * self.axis.spacing

    def chord(self, lines: Array) -> Array:
        """The slope between the period's ends, along the last axis of a continued field."""
        first, last = (lax.dynamic_index_in_dim(lines, end, -1, False) for end in self.seam)
        return (last - first) / ((self.seam[1] - self.seam[0]) * self.axis.spacing)


def _half(count: Any, ndim: int, larger: Any) -> Any:
    return (count + larger(count if ndim == 1 else count // 2, _LEAST_PADDING) + 1) // 2


def _take(field: Array, index: Array, axis: int) -> Array:
    return jnp.take(field, index, axis, mode="clip")
