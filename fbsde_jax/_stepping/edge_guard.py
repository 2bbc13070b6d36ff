"""Keeping the error made at a grid's edge from blowing the solution up.

Nothing is known beyond the edge, so Y is wrong next to it. That fades inwards, unless a generator
such as exp(y) feeds on it and explodes. So near an edge, and only there, the generator is scaled
down while its slope in y is over twice the largest seen at the horizon or in the interior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._grid.grid import Grid, along
from .._problem.model import Model, Y

_LAYER = 1 / 6  # Of the span, on each side.


class Guard(NamedTuple):
    scale: Array  # On the generator, at each node.
    normal_slope: Array  # Negative until the first step has been taken.


def edge_layer(model: Model, grid: Grid) -> Array | None:
    """Which nodes are near an edge that only truncates. None if no guard is needed."""
    if model.generator.degree(Y) <= 1 or all(axis.periodic for axis in grid.dimensions):
        return None
    layer = jnp.zeros(grid.shape, bool)
    for a, axis in enumerate(grid.dimensions):
        if not axis.periodic:
            share = np.linspace(0, 1, axis.size) if axis.grading is None else axis.grading
            low, high = share < _LAYER, share > 1 - _LAYER
            if model.box is not None:
                low &= jnp.asarray(axis.lower > model.box.lower[a])
                high &= jnp.asarray(axis.upper < model.box.upper[a])
            layer |= along(low | high, a, len(grid.shape))
    return layer.ravel()


def idle_guard(grid: Grid) -> Guard:
    return Guard(jnp.ones(grid.size), -jnp.ones(()))


def updated(guard: Guard, layer: Array, slope: Array, horizon: Array) -> Guard:
    """The guard for the next step, given ∂f/∂y at each node."""
    trusted = ~layer | (guard.normal_slope < 0)
    normal = jnp.maximum(guard.normal_slope, jnp.max(slope, where=trusted, initial=0))
    limit = 2 * normal + 1 / horizon
    return lax.stop_gradient(Guard(jnp.where(slope > limit, (limit / slope) ** 2, 1), normal))
