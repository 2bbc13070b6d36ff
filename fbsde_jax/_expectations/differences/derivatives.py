"""Finite-difference weights along one axis, uniform or graded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._grid.grid import Axis, along


class Derivatives(NamedTuple):
    """Weights of shape (2·reach + 1, nodes), for the offsets from −reach to reach.

    Stencils shrink towards an edge, to fourth order, which keeps them stable. On the edge itself
    the solution is taken to continue linearly, so second derivatives vanish there.
    """

    first: Array  # For Z.
    inner_first: Array  # For mixed derivatives.
    forward: Array  # Upwind for a positive drift.
    backward: Array
    second: Array

    def across(self, axis: int, ndim: int) -> "Derivatives":
        """These weights, shaped for each offset to broadcast against a grid of `ndim` axes."""
        shaped = (weights.reshape(len(weights), *(1,) * axis, -1) for weights in self)
        return Derivatives(*(along(weights, axis, ndim) for weights in shaped))


def derivatives(axis: Axis, reach: int) -> Derivatives:
    index = np.arange(axis.size)
    # How many nodes there are on each side.
    left, right = (np.full(axis.size, reach + 1),) * 2 if axis.periodic else (index, index[::-1])
    even = np.minimum(np.minimum(left, right), reach)

    def upwind(behind: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        back = np.minimum(behind, np.where(ahead >= reach, reach - 1, np.maximum(ahead, 1)))
        return back, np.minimum(ahead, reach)

    def weights(before: np.ndarray, after: np.ndarray) -> tuple[Array, Array]:
        return _lagrange_derivatives(axis, reach, before, after)

    def spanning(cells: int) -> tuple[Array, Array]:
        """Centred, or leaning inwards where that is needed to span this many cells."""
        longest = np.minimum(np.maximum(even, cells - even), reach)
        return weights(np.minimum(left, longest), np.minimum(right, longest))

    first, inner = spanning(4)[0], even > 0
    return Derivatives(
        first=first,
        inner_first=first * inner,
        forward=weights(*upwind(left, right))[0],
        backward=weights(*upwind(right, left)[::-1])[0],
        second=spanning(min(reach + 1, 5))[1] * inner,
    )


def shifted(field: Array, axis: int, reach: int, periodic: bool) -> list[Array]:
    """`field` at each offset from −reach to reach along an axis."""
    widths = [(reach * (a == axis),) * 2 for a in range(field.ndim)]
    padded = jnp.pad(field, widths, "wrap" if periodic else "constant")
    size = field.shape[axis]
    return [lax.slice_in_dim(padded, j, j + size, axis=axis) for j in range(2 * reach + 1)]


def differentiate(field: Array, weights: Array, axis: int, periodic: bool) -> Array:
    """Apply weights, an array for each offset, to differences, so that constants give 0."""
    reach = len(weights) // 2
    pairs = zip(jnp.unstack(weights), shifted(field, axis, reach, periodic), strict=True)
    terms = [weight * (each - field) for j, (weight, each) in enumerate(pairs) if j != reach]
    return sum(terms[1:], start=terms[0])


def _lagrange_derivatives(
    axis: Axis, reach: int, before: np.ndarray, after: np.ndarray
) -> tuple[Array, Array]:
    """First and second derivatives, at each node, of the polynomial through its neighbours."""
    offsets = np.arange(-reach, reach + 1)[:, None]
    used = (offsets >= -before) & (offsets <= after) & (offsets != 0)
    # On a uniform axis the weights are known while tracing, up to their scale.
    xp: Any = np if axis.grading is None else jnp
    distance, unit = offsets + np.zeros(axis.size), axis.spacing
    if axis.grading is not None:
        used = used & (abs(offsets) <= xp.maximum(axis.clearance, 1))
        neighbours = np.clip(np.arange(axis.size) + offsets, 0, axis.size - 1)
        unit = xp.gradient(axis.nodes)
        distance = (xp.asarray(axis.nodes)[neighbours] - axis.nodes) / unit
    distance = xp.where(used, distance, 1)
    others = used & (offsets[:, None] != offsets)
    gaps = xp.where(others & used[:, None], distance - distance[:, None], 1)
    first = xp.where(used, xp.where(others, distance / gaps, 1).prod(axis=1) / distance, 0)
    second = -2 * first * xp.where(others, 1 / distance, 0).sum(axis=1)
    return first / unit, second / unit**2
