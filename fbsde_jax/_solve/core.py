"""From a checked request to a `Solution`: the plan on the host, and the march as one program."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import is_eager
from .._base.compiling import Program, namespace, on_host, to_host
from .._base.errors import Status
from .._expectations.interface import Scheme
from .._grid.box import fitted
from .._grid.dates import change_at_dates, continued
from .._grid.grid import Grid, mesh, padded
from .._grid.kinks import final_values
from .._problem.model import Model
from .._problem.tracing import Shape
from .._solution.solution import Solution
from .._stepping.edge_guard import with_edge_guard
from .._stepping.events import with_events
from .._stepping.extrapolation import Runs, legs_of, plan_runs
from .._stepping.feedback import ClosedLoop, extra_effort
from .._stepping.integrand import with_integrands
from .._stepping.loop import march
from .._stepping.newton import Newton
from .._stepping.obstacle import with_obstacle
from .._stepping.schedule import Schedule, Timing, build_schedule
from .._stepping.source_kinks import stepper_on_grid, with_source_kinks

NEWTON_ITERATIONS = 3
_CALL = 2e4  # The work, in nodes × steps, that any call counts for.


class Request(NamedTuple):
    """The checked arguments of a solve."""

    model: Model
    grid: Grid
    scheme: Scheme
    timing: Timing
    order: int = 2
    newton_iterations: int = NEWTON_ITERATIONS
    capacity: Shape | None = None  # A shape to pad the grid to, so as to share its program.


def compute(request: Request) -> tuple[Solution, Array]:
    """The solution, and the size of its highest-order term in time.

    Nothing can differentiate an eager call, so there the steps, the order and the number of nodes
    in use are data, and one program serves them all.
    """
    model, grid, scheme, timing, order, iterations, capacity = request
    grid = on_host(fitted)(grid, model) if model.box else grid
    schedule = schedule_for(request)
    runs = plan_runs(order, grid.size * math.prod(model.shapes.value))
    room, work = grid, 0.0
    if is_eager((model, grid, schedule)):
        room = padded(grid, capacity) if capacity else grid
        work = _CALL + room.size * len(schedule.table.time) * (
            scheme._effort(model, room) + extra_effort(model)
        )
        schedule, runs = schedule.padded(), runs.padded()
    times, status, *fields = _compute(model, room, scheme, iterations, schedule, runs, work=work)
    if room is not grid:
        in_use = slice(None), *map(slice, grid.shape)
        fields = jax.device_put(jax.tree.map(lambda field: field[in_use], to_host(fields)))
    y, z, gamma, after, time_term, policy = fields
    every_step = isinstance(timing.save, str)
    solution = Solution(grid, times, y, z, gamma, status, None, model, scheme, every_step, after)
    return dataclasses.replace(solution, _policy=policy), time_term


def schedule_for(request: Request) -> Schedule:
    model, timing = request.model, request.timing
    graded = isinstance(timing.steps, int) and (
        model.american or request.scheme.grades_steps(model)
    )
    # New kinks leave an error of order h in a thin layer, which short last steps clear.
    style = {"graded": graded, "two_sided": model.keeps_kinking}
    horizon, legs = _lasting(model.horizon), legs_of(request.order)
    return build_schedule(horizon, model.dates, timing, legs=legs, **style)


@Program
def _compute(
    model: Model, grid: Grid, scheme: Scheme, iterations: int, schedule: Schedule, runs: Runs
) -> tuple[Any, ...]:
    lasting = dataclasses.replace(model, horizon=_lasting(model.horizon))
    final = final_values(model, grid)
    if model.feedback:
        loop = ClosedLoop(lasting, grid, scheme)
        stepper, final, change = loop.stepper, loop.tamed(final, model.final_value), loop.change
    else:
        operator, change = scheme.operator(lasting, grid, final), change_at_dates(model, grid)
        newton = Newton(model.generator, iterations)
        plain = lambda operator: stepper_on_grid(operator, newton, lasting, grid)
        stepper = with_integrands(plain, operator, model, grid, scheme)
    stepper = with_source_kinks(stepper, model, grid)
    stepper = with_obstacle(stepper, model)
    stepper = with_events(stepper, change)
    stepper = with_edge_guard(stepper, lasting, grid)
    (after, z, gamma), last, status, time_term = march(stepper, final, schedule, runs)

    unfit = (
        loop.verdict(status) if model.feedback else operator.status(last.later.y, schedule.longest)
    )
    status = jnp.where(model.valid(), jnp.where(unfit, unfit, status), Status.INVALID_PARAMETER)
    times = jnp.where(model.horizon > 0, schedule.saved, 0)
    y = jax.vmap(lambda y, t: _with_known_values(model, grid, y, t))(after, times)
    z, gamma, policy = loop.observe(y, times) if model.feedback else (z, gamma, None)

    _, noise, value = model.shapes
    spoilt = jnp.where(status == Status.OK, 1, jnp.nan)
    on_grid = lambda field, shape: jnp.moveaxis(field, -1, 1).reshape(-1, *grid.shape, *shape)
    fields = (spoilt * on_grid(*each) for each in ((y, value), (z, value + noise), (gamma, value)))
    kept = on_grid(after, value) if model.events else None
    return times, status, *fields, kept, on_grid(time_term[None], value), policy


@on_host
def _lasting(horizon: Array) -> Array:
    """A horizon of 0 is stepped through as a very short one, and the result then replaced."""
    return namespace(horizon).where(horizon > 0, horizon, 1e-12)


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
