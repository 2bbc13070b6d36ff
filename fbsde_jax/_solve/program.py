"""The compiled part of a solve on a grid: compose the step, march, and dress the result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import xp
from .._base.chunks import in_chunks
from .._base.compiling import Program, on_host
from .._base.errors import Status
from .._expectations.interface import Scheme
from .._grid.dates import change_at_dates, continued
from .._grid.grid import Grid, mesh
from .._grid.kinks import final_values
from .._problem.model import Model
from .._stepping.edge_guard import with_edge_guard
from .._stepping.events import Change, with_events
from .._stepping.extrapolation import Runs
from .._stepping.feedback import ClosedLoop
from .._stepping.integrand import with_integrands
from .._stepping.loop import Outcome, march
from .._stepping.newton import Newton
from .._stepping.obstacle import with_obstacle
from .._stepping.schedule import Schedule
from .._stepping.source_kinks import stepper_on_grid, with_source_kinks
from .._stepping.step import Stepper

_NODES_AT_ONCE = 2**17  # A rule at a date reads a stencil for each.


class _Core(NamedTuple):
    """The innermost step, and what goes with it."""

    stepper: Stepper
    final: Array
    change: Change | None
    objection: Callable[[Outcome, Array], Array]  # A `Status`, given the longest step too.
    observe: Callable[[Outcome, Array, Array], tuple[Any, ...]]  # Z, Γ and a policy, from Y and t.


@Program
def compute_fields(
    model: Model,
    grid: Grid,
    scheme: Scheme,
    iterations: int,
    schedule: Schedule,
    runs: Runs,
    final: Array | None = None,
) -> tuple[Any, ...]:
    """`final` is Y at the horizon, if that is on the grid already."""
    final = final_values(model, grid, scheme._cubic) if final is None else final
    timed = dataclasses.replace(model, horizon=lasting(model.horizon))
    build = _with_feedback if model.feedback else _decoupled
    core = build(timed, grid, scheme, final, iterations)
    stepper = with_source_kinks(core.stepper, model, grid)
    stepper = stepper if scheme._meets_obstacle else with_obstacle(stepper, model, grid)
    stepper = with_events(stepper, core.change)
    stepper = with_edge_guard(stepper, timed, grid)
    outcome = march(stepper, core.final, schedule, runs)

    unfit = core.objection(outcome, schedule.longest)
    status = jnp.where(unfit, unfit, outcome.status)
    status = jnp.where(model.valid(), status, Status.INVALID_PARAMETER)
    times = jnp.where(model.horizon > 0, schedule.saved, 0)
    known = jax.vmap(lambda y, t: _with_known_values(model, grid, y, t))
    y = in_chunks(known, (outcome.fields.y, times), max(_NODES_AT_ONCE // grid.size, 1))
    z, gamma, policy = core.observe(outcome, y, times)

    _, noise, value = model.shapes
    spoilt = jnp.where(status == Status.OK, 1, jnp.nan)
    on_grid = lambda field, shape: jnp.moveaxis(field, -1, 1).reshape(-1, *grid.shape, *shape)
    fields = (spoilt * on_grid(*each) for each in ((y, value), (z, value + noise), (gamma, value)))
    after = on_grid(outcome.fields.y, value) if model.events else None
    return times, status, *fields, after, policy, on_grid(outcome.time_term[None], value)


@on_host
def lasting(horizon: Array) -> Array:
    """A horizon of 0 is stepped through as a very short one, and the result then replaced."""
    return xp.where(horizon > 0, horizon, 1e-12)


def _decoupled(model: Model, grid: Grid, scheme: Scheme, final: Array, iterations: int) -> _Core:
    operator, newton = scheme.operator(model, grid, final), Newton(model.generator, iterations)
    plain = lambda operator: stepper_on_grid(operator, newton, model, grid)
    return _Core(
        with_integrands(plain, operator, model, grid, scheme),
        final,
        change_at_dates(model, grid, scheme._cubic),
        lambda outcome, longest: operator.status(outcome.last.later.y, longest),
        lambda outcome, y, times: (outcome.fields.z, outcome.fields.gamma, None),
    )


def _with_feedback(model: Model, grid: Grid, scheme: Scheme, final: Array, _: int) -> _Core:
    loop = ClosedLoop(model, grid, scheme)
    return _Core(
        loop.stepper,
        loop.tamed(final, model.final_value),
        loop.change,
        lambda outcome, longest: loop.verdict(outcome.status),
        lambda outcome, y, times: loop.observe(y, times),
    )


def _with_known_values(model: Model, grid: Grid, after: Array, t: Array) -> Array:
    """Plain samples of Y just before t: at the horizon, at a date, and where the obstacle binds."""
    nodes, y = mesh(grid), after
    if model.events:
        before = model.before(t, continued(model, grid, after, t))
        y = jax.vmap(lambda x: before(x)[0], -1, -1)(nodes)
    elif model.obstacle is not None:
        floor = model.obstacle.on(t, nodes)
        y = jnp.where(model.exercisable(t) & (floor > y), floor, y)
    final = jax.vmap(model.final_value, -1, -1)(nodes)
    return jnp.where(model.same_time(t, model.horizon), final, y)
