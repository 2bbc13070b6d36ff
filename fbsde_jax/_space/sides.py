"""Absorbing sides on a grid: the nodes that take their value, and the jumps that pass them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._base.arrays import xp
from .._grid.box import open_sides
from .._grid.grid import Grid, along
from .._problem.model import Model


def free_nodes(
    model: Model, grid: Grid, drift: Float[Array, " q #nodes"], restless: list[Any]
) -> Bool[Array, " nodes"]:
    """All but those on a side from which X leaves at once.

    `restless` says, for each axis, where X moves both ways at once along it. Where only jumps can
    take X out, Y is discontinuous at the side, and the node holds the limit from inside.
    """
    absorbed, drift = jnp.zeros(grid.size, bool), lax.stop_gradient(drift)
    for a, (low_is_open, high_is_open) in enumerate(open_sides(model, grid)):
        if (axis := grid.dimensions[a]).periodic:
            continue
        index = along(jnp.arange(axis.size), a, len(grid.shape))
        index = jnp.broadcast_to(index, grid.shape).ravel()
        # Symmetric jumps leave a compensator of rounding errors, which is no drift.
        still = np.finfo(drift.dtype).eps ** 0.5 * axis.spacing / model.horizon
        absorbed |= (index == 0) & ~low_is_open & (restless[a] | (drift[a] < -still))
        absorbed |= (index >= axis.last) & ~high_is_open & (restless[a] | (drift[a] > still))
    return ~absorbed


def land_inside(destination: Array, width: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Where to read Y for a node of the marks' rule, and the share of it that lands in the box.

    Spreading each node over its `width` makes the result smooth in x and in the sides. If a node
    on a side is read at this depth, a kink there is then integrated without bias, as a jump is.
    """
    depth = xp.minimum(destination - lower, upper - destination)
    partly = abs(depth) < width / 2
    share = 0.5 + xp.where(partly, depth, 0) / xp.where(partly, width, 1)
    inset = xp.where(partly, width / 2 * share**2, 0)
    lower, upper = lower + inset, upper - inset
    inside = xp.where(destination < lower, lower, xp.where(destination > upper, upper, destination))
    return inside, xp.where(partly, share, depth >= 0)
