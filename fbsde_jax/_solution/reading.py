"""Reading a field that was saved on a grid at any points and times."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._grid.grid import Grid
from .._grid.interpolation import Stencil, interpolate, stencil
from .._problem.model import Model, Term, same_time


class Field(eqx.Module):
    """Y, Z or Γ. The leading axes of `ok` are a batch's, and so are those of every array."""

    grid: Grid
    times: Array
    values: Array
    ok: Array
    horizon: Array
    model: Model | None  # Only where it overrules the grid, so that problems share compilations.
    is_y: bool = eqx.field(static=True)
    every_step: bool = eqx.field(static=True)


@functools.partial(jax.jit, static_argnums=1)
def read(field: Field, leading: tuple[int, ...], x: Any, t: Any) -> tuple[Array, Array, Array]:
    """The values, whether all points are on the grid, and whether all times were saved."""
    points = jnp.broadcast_to(x, leading + field.grid.state_shape)
    points = points.reshape(-1, len(field.grid.dimensions))
    times, batch = jnp.broadcast_to(t, leading).ravel(), field.ok.shape
    at_points = lambda field: jax.vmap(_at_point, (None, 0, 0))(field, points, times)
    for _ in batch:
        at_points = jax.vmap(at_points)
    values, on_grid, saved = at_points(field)
    shape = batch + leading + values.shape[len(batch) + 1 :]
    return values.reshape(shape), on_grid.all(), saved.all()


def _at_point(field: Field, x: Array, t: Array) -> tuple[Array, Array, Array]:
    model, axes, values = field.model, field.grid.dimensions, field.values
    when, saved = _time_stencil(field, t)
    degree = 11 if len(axes) == 1 and axes[0].grading is None else 7
    stencils = [stencil(axis, x[a], degree) for a, axis in enumerate(axes)]
    components = jnp.moveaxis(values.reshape(*values.shape[: 1 + len(axes)], -1), -1, 0)
    value = interpolate(components, [when, *stencils])
    if model and field.is_y:
        # Where Y is known exactly, kinks and all, there is no need to interpolate.
        value = jnp.where(model.same_time(t, model.horizon), model.final_value(x), value)
        if model.obstacle is not None:
            floor = model.obstacle(t, x)
            held = _cell_is_held(model.obstacle, field.grid, components, when, x, t)
            value = jnp.where(model.exercisable(t) & ((floor > value) | held), floor, value)
    margin = 1e3 * jnp.finfo(x.dtype).eps
    beside = lambda axis, x: abs(x - axis.lower - axis.span / 2) <= axis.span * (0.5 + margin)
    on_grid = jnp.stack([axis.periodic | beside(axis, x[a]) for a, axis in enumerate(axes)]).all()
    if model and model.box:
        stopped = jnp.any((x < model.box.lower) | (x > model.box.upper))
        value = jnp.where(stopped, model.box.value(t, x) if field.is_y else 0, value)
        on_grid |= stopped
    # Multiplying by NaN, unlike selecting it, spoils the derivatives too.
    value *= jnp.where(on_grid & saved & field.ok, 1, jnp.nan)
    return value.reshape(values.shape[1 + len(axes) :]), on_grid | ~field.ok, saved | ~field.ok


def _cell_is_held(
    obstacle: Term, grid: Grid, components: Array, when: Stencil, x: Array, t: Array
) -> Array:
    """Whether Y is on the obstacle at every corner of x's cell, where interpolation would ring."""
    sides = [stencil(axis, x[a], 1).indices for a, axis in enumerate(grid.dimensions)]
    corners = [each.ravel() for each in jnp.meshgrid(*sides, indexing="ij")]
    points = jnp.stack([nodes[each] for nodes, each in zip(grid.axes, corners, strict=True)])
    y = jnp.sum(components[:, when.indices[:, None], *corners] * when.weights[:, None], axis=1)
    floor = obstacle.on(t, points)
    return jnp.all(y <= floor + 100 * jnp.finfo(y.dtype).eps * abs(floor), axis=1)


def _time_stencil(field: Field, t: Array) -> tuple[Stencil, Array]:
    """Weights on the saved times, and whether they can give the value at t."""
    times = field.times
    nearest = jnp.argmin(abs(times - t))
    is_saved = same_time(times[nearest], t, field.horizon)
    if not field.every_step:
        return Stencil(nearest[None], jnp.ones(1)), is_saved
    pair = jnp.clip(jnp.sum(times <= t), 1, len(times) - 1) + jnp.array([-1, 0])
    before, after = times[pair]
    share = (t - before) / jnp.where(after > before, after - before, 1)
    return Stencil(pair, jnp.stack([1 - share, share])), ((t >= 0) & (t <= times[-1])) | is_saved
