"""Finite-difference weights along one axis, uniform or graded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import xp
from .._grid.grid import Axis, along


class Derivatives(NamedTuple):
    """Weights of shape (2·radius + 1, nodes), for the offsets from −radius to radius.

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

    def widened(self, radius: int) -> "Derivatives":
        """The same weights, with zeros for the further offsets."""
        spare = radius - len(self.first) // 2
        return Derivatives(*(xp.pad(weights, ((spare, spare), (0, 0))) for weights in self))


def derivatives(axis: Axis, radius: int) -> Derivatives:
    index = np.arange(axis.size)
    # How many nodes there are on each side. Spare nodes have none.
    left, right = index * (index <= axis.last), xp.maximum(axis.last - index, 0)
    if axis.periodic:
        left = right = np.full(axis.size, radius + 1)
    even = xp.minimum(xp.minimum(left, right), radius)

    def upwind(behind: Any, ahead: Any) -> tuple[Any, Any]:
        back = xp.minimum(behind, xp.where(ahead >= radius, radius - 1, xp.maximum(ahead, 1)))
        return back, xp.minimum(ahead, radius)

    def spanning(cells: int) -> tuple[Any, Any]:
        """Centred, or leaning inwards where that is needed to span this many cells."""
        longest = xp.minimum(xp.maximum(even, cells - even), radius)
        return xp.minimum(left, longest), xp.minimum(right, longest)

    stencils = (
        spanning(4),
        upwind(left, right),
        upwind(right, left)[::-1],
        spanning(min(radius + 1, 5)),
    )
    before, after = (xp.stack(side)[:, None] for side in zip(*stencils, strict=True))
    (first, forward, backward, _), second = _lagrange_derivatives(axis, radius, before, after)
    return Derivatives(first, first * (even > 0), forward, backward, second[-1] * (even > 0))


def shifted(field: Array, axis: int, radius: int, periodic: bool) -> list[Array]:
    """`field` at each offset from −radius to radius along an axis."""
    widths = [(radius * (a == axis),) * 2 for a in range(field.ndim)]
    padded = jnp.pad(field, widths, "wrap" if periodic else "constant")
    size = field.shape[axis]
    return [lax.slice_in_dim(padded, j, j + size, axis=axis) for j in range(2 * radius + 1)]


def around(field: Array) -> list[Array]:
    """For a field on a line, the value at the node below each and at the one above, or 0."""
    return shifted(field, 1, 1, periodic=False)[::2]


def differentiate(field: Array, weights: Array, axis: int, periodic: bool) -> Array:
    """Apply weights, an array for each offset, to differences, so that constants give 0."""
    radius = len(weights) // 2
    pairs = zip(jnp.unstack(weights), shifted(field, axis, radius, periodic), strict=True)
    terms = [weight * (each - field) for j, (weight, each) in enumerate(pairs) if j != radius]
    return sum(terms[1:], start=terms[0])


def _lagrange_derivatives(axis: Axis, radius: int, before: Any, after: Any) -> tuple[Array, Array]:
    """First and second derivatives, at each node, of polynomials through its neighbours."""
    offsets = np.arange(-radius, radius + 1)[:, None]
    used = (offsets >= -before) & (offsets <= after) & (offsets != 0)
    # On a uniform axis the weights are known while tracing, up to their scale.
    distance, unit = offsets + np.zeros(axis.size), axis.spacing
    if axis.grading is not None:
        used = used & (abs(offsets) <= xp.maximum(axis.clearance, 1))
        nodes, neighbours = axis.nodes, np.clip(np.arange(axis.size) + offsets, 0, axis.size - 1)
        unit = xp.gradient(nodes)
        distance = (nodes[neighbours] - nodes) / unit
    distance = xp.where(used, distance, 1)
    own, other = distance[:, :, None], distance[:, None]
    others = used[:, :, None] & used[:, None] & (offsets[:, None] != offsets)
    ratios = xp.where(others, other / xp.where(others, other - own, 1), 1)
    first = xp.where(used, ratios.prod(axis=2) / distance, 0)
    second = -2 * first * xp.where(others, 1 / other, 0).sum(axis=2)
    return first / unit, second / unit**2
