"""What happens at a date, done to values on a grid."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.precision import full_precision
from .._problem.events import Piecewise
from .._problem.model import Model
from .averages import averaged_over_media, has_media
from .grid import Axis, Grid, mesh
from .interpolation import interpolate, off_centre, stencil
from .kinks import corner_correction, projected


def change_at_dates(
    model: Model, grid: Grid, cubic: bool = False
) -> Callable[[Array, Array], Array] | None:
    """Y just before a date from Y just after, both at the nodes. None if there are no dates."""

    def exercise(y: Array, t: Array) -> Array:
        # The kink of a plain maximum has a correction in closed form.
        assert model.bounds is not None
        lower, upper = limits = model.bounds.on(t, mesh(grid))
        raised = 0 if lower is None else corner_correction(lower - y, grid)
        lowered = 0 if upper is None else corner_correction(y - upper, grid)
        return limits.clip(y) + raised - lowered

    def apply_rules(y: Array, t: Array) -> Array:
        before = model.before(t, continued(model, grid, y, t, cubic=cubic))
        if model.bounds is None and not any(event.kinked for event in model.events):
            return jax.vmap(lambda x: before(x)[0], -1, -1)(mesh(grid))
        if has_media(model):
            return averaged_over_media(before, model, grid, t)
        return projected(before, grid, cubic=cubic)

    if model.events:
        return apply_rules
    return exercise if model.bounds and not model.american else None


def continued(
    model: Model, grid: Grid, y: Array, t: Array, often: bool = True, cubic: bool = False
) -> Piecewise:
    """Values at the nodes as a smooth function, which levels off one span beyond the edges."""
    line, *others = grid.dimensions
    # A rule with kinks is read at a hundred points in each cell of a plane.
    degree = (5 if any(event.kinked for event in model.events) else 7) if others else 9
    if often and not (others or line.periodic or line.grading is not None or model.sides):
        return _cell_by_cell(line, y.reshape(-1, line.size), degree)
    degree = 5 if cubic else degree

    def at(x: Array) -> tuple[Array, Array]:
        near = lambda x, axis: jnp.clip(x, axis.lower - axis.span, axis.upper + axis.span)
        stencils = [
            stencil(axis, x[a] if axis.periodic else near(x[a], axis), degree)
            for a, axis in enumerate(grid.dimensions)
        ]
        return interpolate(y.reshape(-1, *grid.shape), stencils), jnp.zeros(0)

    return model.continued(t, at)


def _cell_by_cell(axis: Axis, y: Array, degree: int) -> Piecewise:
    """On even nodes, each cell's polynomial is found once: a rule reads it at many points."""
    offsets = np.arange(degree + 1) - degree // 2
    first, second, penultimate, last = (y[:, i] for i in (0, 1, axis.last - 1, axis.last))
    slopes = second - first, last - penultimate
    nodes = np.arange(offsets[0], axis.cells + offsets[-1])
    nearest = jnp.clip(nodes, 0, axis.last)
    beyond = (nodes - nearest).astype(y.dtype)[:, None]
    values = y.T[nearest] + beyond * jnp.where(beyond < 0, slopes[0][None], slopes[1][None])
    windows = values[np.arange(axis.cells)[:, None] + np.arange(degree + 1)]
    powers = np.linalg.inv(np.vander(offsets - 0.5))
    table = jnp.einsum("kj,cjp->ckp", powers, windows, precision=full_precision())

    def at(x: Array) -> tuple[Array, Array]:
        cells = jnp.clip(axis.position(x[0]), -axis.last, 2 * axis.last)
        inside = jnp.where(cells < 0, 0, jnp.where(cells > axis.last, axis.last, cells))
        cell = jnp.clip(jnp.floor(lax.stop_gradient(inside) + off_centre()), 0, axis.last - 1)
        terms = table.at[cell.astype(int)].get(mode="clip")
        value = functools.reduce(lambda total, term: total * (inside - cell - 0.5) + term, terms)
        slope = jnp.where(cells < 0, *slopes)
        return value + slope * (cells - inside), jnp.zeros(0)

    return at
