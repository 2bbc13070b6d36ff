"""The compiled part of a solve, from a checked model to a `Solution`."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_eager
from .._base.errors import Status
from .._expectations.interface import Scheme
from .._grid.grid import Grid, assemble, mesh
from .._grid.kinks import final_values
from .._problem.model import Model
from .._solution.solution import Solution
from .._stepping.extrapolation import HIGHEST_ORDER, Legs, plan_legs
from .._stepping.loop import Counts, Fields, march
from .._stepping.schedule import build_schedule
from .._stepping.step import Stepper

_SLOTS = (2**10, 2**15)  # Step counts up to each of these share a compilation.


@dataclasses.dataclass(frozen=True)
class Method:
    """Everything static about a solve."""

    scheme: Scheme
    steps: int
    order: int
    newton_iterations: int


def compute(
    model: Model,
    grid: Grid,
    method: Method,
    times: Array | None = None,
    save: Array | str | None = None,
    legs: Legs | None = None,
) -> tuple[Solution, Array]:
    """The solution, and the size of its highest-order term in time.

    Nothing can differentiate an eager call, so there the steps and the order are data too, and
    one compilation serves all. Then `legs` may replace the order's.
    """
    if times is not None or isinstance(save, str) or not is_eager((model, grid, save)):
        return _compute(model, grid, method, times, save, None, None)
    legs = legs or plan_legs(method.order)
    slots = next((count for count in _SLOTS if count >= method.steps), method.steps)
    counts = Counts(*np.array([method.steps, len(legs.split)]))
    legs = Legs(*(np.resize(each, math.comb(HIGHEST_ORDER, 2)) for each in legs))
    bounds = dataclasses.replace(method, steps=slots, order=HIGHEST_ORDER)
    return _compute(model, grid, bounds, None, save, legs, counts)


@eqx.filter_jit
def _compute(
    model: Model,
    grid: Grid,
    method: Method,
    times: Array | None,
    save: Array | str | None,
    legs: Legs | None,
    counts: Counts | None,
) -> tuple[Solution, Array]:
    grid = _fitted(grid, model)
    # A horizon of 0 is stepped through as a very short one, and the result then replaced.
    lasting = dataclasses.replace(model, horizon=jnp.where(model.horizon > 0, model.horizon, 1e-12))
    steps = counts.steps if counts else method.steps
    index = np.arange(method.steps + 1)
    fractions = jnp.where(index > 0, jnp.maximum(steps - index, 0) / steps, 1.0)
    if times is not None:
        fractions = fractions.at[1:-1].set(times[-2:0:-1] / lasting.horizon)
    graded = times is None and (model.american or method.scheme.grades_steps(model))
    schedule = build_schedule(lasting, fractions, save, uniform=times is None, graded=graded)
    if counts:  # Saved times and exercise times add steps.
        counts = counts._replace(steps=steps + schedule.count - method.steps)

    final = final_values(model, grid)
    operator = method.scheme.operator(lasting, grid, final)
    stepper = Stepper(lasting, grid, operator, method.newton_iterations)
    fields, status, time_term = march(
        stepper, final, schedule, legs or plan_legs(method.order), counts
    )

    saved = jnp.where(model.horizon > 0, schedule.saved, 0)
    fields = _with_known_values(model, grid, fields, saved)
    status = jnp.where(model.valid(), status, Status.INVALID_PARAMETER)
    y, z, gamma = _for_users(model, grid, fields, status)
    every_step = isinstance(save, str)
    solution = Solution(grid, saved, y, z, gamma, status, None, model, method.scheme, every_step)
    return solution, time_term


def _fitted(grid: Grid, model: Model) -> Grid:
    """The grid, squeezed so that the sides of an absorbing box fall on its edges."""
    axes = list(grid.dimensions)
    for a, axis in enumerate(axes):
        if model.box is not None and not axis.periodic:
            # A side within a cell of the grid counts too, so that derivatives in it are two-sided.
            lower, upper = model.box.lower[a], model.box.upper[a]
            lower = jnp.where(lower > axis.lower - axis.spacing, lower, axis.lower)
            upper = jnp.where(upper < axis.upper + axis.spacing, upper, axis.upper)
            axes[a] = dataclasses.replace(axis, lower=lower, upper=upper)
    return assemble(axes, grid.state_shape)


def _with_known_values(model: Model, grid: Grid, fields: Fields, times: Array) -> Fields:
    """Put in plain samples at the horizon, and the obstacle wherever it binds."""
    points = mesh(grid)
    at_horizon = model.same_time(times, model.horizon)[:, None, None]
    y = jnp.where(at_horizon, jax.vmap(model.final_value, -1, -1)(points), fields.y)
    if model.obstacle is not None:
        floor = jax.vmap(model.obstacle.on, (0, None))(times, points)
        y = jnp.where(model.exercisable(times)[:, None, None] & (floor > y), floor, y)
    return fields._replace(y=y)


def _for_users(model: Model, grid: Grid, fields: Fields, status: Array) -> Fields:
    _, noise, value = model.shapes
    spoilt = jnp.where(status == Status.OK, 1, jnp.nan)
    shaped = lambda field, shape: jnp.moveaxis(field, -1, 1).reshape(-1, *grid.shape, *shape)
    shapes = value, value + noise, value
    return Fields(*(spoilt * shaped(*pair) for pair in zip(fields, shapes, strict=True)))
