"""What happens at a date, done to values on a grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.events import Piecewise
from .._problem.model import Model
from .grid import Grid, mesh
from .interpolation import interpolate, stencil
from .kinks import corner_correction, projected


def change_at_dates(model: Model, grid: Grid) -> Callable[[Array, Array], Array] | None:
    """Y just before a date from Y just after, both at the nodes. None if there are no dates."""

    def exercise(y: Array, t: Array) -> Array:
        # The kink of a plain maximum has a correction in closed form.
        assert model.obstacle is not None
        gain = model.obstacle.on(t, mesh(grid)) - y
        return y + jnp.maximum(gain, 0) + corner_correction(gain, grid)

    def apply_rules(y: Array, t: Array) -> Array:
        before = model.before(t, continued(model, grid, y, t))
        if model.obstacle is None and not any(event.kinked for event in model.events):
            return jax.vmap(lambda x: before(x)[0], -1, -1)(mesh(grid))
        return projected(before, grid)

    if model.events:
        return apply_rules
    return None if model.exercise_times is None else exercise


def continued(model: Model, grid: Grid, y: Array, t: Array) -> Piecewise:
    """Values at the nodes as a smooth function, which levels off one span beyond the edges."""
    degree = 9 if len(grid.shape) == 1 else 7

    def at(x: Array) -> tuple[Array, Array]:
        near = lambda x, axis: jnp.clip(x, axis.lower - axis.span, axis.upper + axis.span)
        stencils = [
            stencil(axis, x[a] if axis.periodic else near(x[a], axis), degree)
            for a, axis in enumerate(grid.dimensions)
        ]
        return interpolate(y.reshape(-1, *grid.shape), stencils), jnp.zeros(0)

    return model.stopping(t, at)
