"""An absorbing box in the difference scheme: nodes that take its value, and jumps that leave it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import xp
from ..._grid.box import open_sides
from ..._grid.grid import Grid, along, mesh
from ..._problem.model import Box, Model


class Sides:
    def __init__(self, model: Model, box: Box, grid: Grid) -> None:
        self.model, self.box, self.grid, self.points = model, box, grid, mesh(grid)

    def absorbed(self, drift: Array, restless: list[Array]) -> Array:
        """The nodes on a side from which X leaves at once, given along which axes it is restless.

        Where only jumps can take X out, Y is discontinuous at the side, and the node holds the
        limit from inside.
        """
        absorbed, drift = jnp.zeros(self.grid.shape, bool), lax.stop_gradient(drift)
        for a, (low_is_open, high_is_open) in enumerate(open_sides(self.model, self.grid)):
            if not (axis := self.grid.dimensions[a]).periodic:
                index = along(np.arange(axis.size), a, len(self.grid.shape))
                # Symmetric jumps leave a compensator of rounding errors, which is no drift.
                still = jnp.finfo(drift.dtype).eps ** 0.5 * axis.spacing / self.model.horizon
                absorbed |= (index == 0) & ~low_is_open & (restless[a] | (drift[a] < -still))
                absorbed |= (
                    (index >= axis.last) & ~high_is_open & (restless[a] | (drift[a] > still))
                )
        return absorbed

    def held(
        self, free: Array, start: Array, source: Array, t: Array, h: Array
    ) -> tuple[Array, ...]:
        """A step's start and source, changed so that absorbed nodes follow the box's value."""
        start = jnp.where(free, start, self._value(t + h))
        return start, jnp.where(free, source, (self._value(t) - start) / h)

    def _value(self, t: Array) -> Array:
        value, obstacle = self.box.value.on(t, self.points), self.model.obstacle
        if obstacle is not None and self.model.american:
            return jnp.maximum(value, obstacle.on(t, self.points))
        return value


def land_inside(landing: Array, width: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Where to read Y for a node of the marks' rule, and the share of it that lands in the box.

    Spreading each node over its `width` makes the result smooth in x and in the sides. If a node
    on a side is read at this depth, a kink there is then integrated without bias, as a jump is.
    """
    depth = xp.minimum(landing - lower, upper - landing)
    partly = abs(depth) < width / 2
    share = 0.5 + xp.where(partly, depth, 0) / xp.where(partly, width, 1)
    inset = xp.where(partly, width / 2 * share**2, 0)
    lower, upper = lower + inset, upper - inset
    inside = xp.where(landing < lower, lower, xp.where(landing > upper, upper, landing))
    return inside, xp.where(partly, share, depth >= 0)
