"""A cheap stand-in for (1 − h·L)⁻¹: one tridiagonal solve along each axis."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._grid.grid import Axis, along
from .derivatives import shifted
from .tridiagonal import Solve, factor


class AxisPart:
    """The part A of L along one axis: drift·∂ + variance/2·∂² on three points, upwind.

    A mass matrix B = 1 + c·δ² makes B⁻¹A as stiff on the shortest wave as the wide stencils of L
    are, so that both damp it alike.
    """

    def __init__(
        self, axis: Axis, index: int, reach: int, drift: Array, variance: Array, free: Array
    ) -> None:
        """`drift`, `variance` and `free`, which marks the nodes that move, span the whole grid."""
        self.periodic, self.index = axis.periodic, index
        drift, variance, free = (
            self._lines(field[None, None]) for field in (drift, variance, free)
        )
        ahead = jnp.diff(axis.edges, append=2 * axis.upper - axis.edges[-2])[: axis.size]
        behind = jnp.roll(ahead, 1) if axis.periodic else jnp.append(ahead[:1], ahead[:-1])
        ahead, behind, row = (along(x, 0, free.ndim) for x in (ahead, behind, np.arange(axis.size)))
        free &= row <= axis.last
        has_below, has_above = free & ((row > 0) | axis.periodic), free & (row < axis.last)
        inner = has_below & has_above
        spread = inner * variance / (ahead + behind)
        self.above = has_above * (spread + jnp.maximum(drift, 0)) / ahead
        self.below = has_below * (spread + jnp.maximum(-drift, 0)) / behind
        self.mass = (1 - 4 / _stiffness(reach)) / 4 * inner

    def resolvent(self, lengths: Array) -> Solve:
        """(B − h·A)⁻¹ B, for fields with leading axes for each h and for Y's components."""
        h = along(lengths, 1, self.below.ndim)
        below, above = self.mass - h * self.below, self.mass - h * self.above
        solve = factor(below, 1 - below - above, above, self.periodic)

        def apply(field: Array) -> Array:
            before, lines, after = shifted(self._lines(field), 0, 1, self.periodic)
            solution = solve(lines + self.mass * (before - 2 * lines + after))
            return jnp.moveaxis(solution, 0, self.index + 2)

        return apply

    def _lines(self, field: Array) -> Array:
        return jnp.moveaxis(field, self.index + 2, 0)


def _stiffness(reach: int) -> float:
    """−Δx² times the centred second difference of the shortest wave."""
    return sum(2 * 4**j / (j**2 * math.comb(2 * j, j)) for j in range(1, reach + 1))
