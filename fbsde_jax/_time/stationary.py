"""The limit of long horizons, as the root of L u + f = 0 within the bounds.

Newton's iteration begins as implicit steps in time that soon grow infinite, so that it finds the
root which the flow would. A control is chosen anew for each iteration, which is policy iteration.
With control or bounds it first runs on monotone stencils, where that is sure to converge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import loops
from .._base.arrays import frozen
from .._base.boundary import entry_point
from .._base.checks import epsilon
from .._grid.grid import Grid, along, mesh
from .._problem.bounds import Bound
from .._problem.model import Model
from .._problem.term import GAMMA, Y, Z
from .._space.compact import behind, both_ways
from .._space.far_edges import Escapes, escaping, far_values, negligible_rate
from .._space.free_boundary import peaks
from .._space.interface import Field
from .._space.krylov import linear_solver
from .._space.limiter import beside_changes
from .._tracing.jaxprs import opened
from .engine import Engine
from .newton import Root
from .step import State, Stepper

# From Y, the Y that a control is chosen for, and the roughness: L u + f, the nodes that no side
# holds, f, and what a policy has frozen.
Rates = Callable[[Field, Field, Any], tuple[Field, Any, Field, Any]]

_MOST_ITERATIONS = 200
_FIRST_INERTIA, _LEAST_INERTIA = 64.0, 1e-3  # The horizon over the step.
_FIRST_SLACK, _LEAST_SLACK = 1 / 16, 1e-11
_ADAPTING = 3  # Iterations on wide stencils, after which their roughness is kept.


class _Iterate(NamedTuple):
    y: Field
    roughness: Any
    escapes: Escapes
    held: Array  # By each bound.
    # A bound gives way by this share of the horizon, times the rate at which it pushes. A rigid one
    # would release one node in an iteration.
    slack: Any = _FIRST_SLACK
    inertia: Any = _FIRST_INERTIA
    sound: Any = None  # The last Y at which the equation was finite.
    change: Any = np.inf  # The last, relative to Y.
    count: Any = 0
    wide: Any = 0  # Iterations since the stencils were widened.
    settled: Any = False
    limited: Any = True  # False if what has settled is no limit.
    inputs: Any = None


def stationary_stepper(inner: Stepper, engine: Engine, rates: Rates) -> Stepper:
    """Its one step goes from the terminal value to the root."""
    model, grid, stencils = engine.model, engine.grid, engine.space.stencils  # type: ignore[attr-defined]
    gaps = [_gap(bound, grid) for bound in model.bounds.each] if model.bounds else []

    def step(prepared: Any, state: State, at: Any, terms: Any) -> tuple[State, Root]:
        final = state.later.y

        def equation(y: Field, seen: Field, roughness: Any, escapes: Escapes) -> tuple[Any, Any]:
            rate, free, f, inputs = rates(y, seen, roughness)
            fixed = escapes.where | ~free | ~_live(grid)
            value = far_values(model, grid, escapes)
            value = jnp.where(free, value, engine.side(0.0)) if engine.side else value
            drive = jnp.where(fixed, value - y, model.horizon * rate)
            return (drive, jnp.array([gap(y) for gap in gaps]).reshape(-1, *y.shape)), (
                fixed,
                f,
                inputs,
            )

        roughness = jnp.ones((len(grid.shape), grid.size)) if stencils.narrow else None
        held = jnp.zeros((len(gaps), *final.shape), bool)
        first = _Iterate(
            final, roughness, Escapes.nowhere(grid), held, _FIRST_SLACK * bool(gaps), sound=final
        )
        program, numbers, (_, (*_, inputs)) = opened(equation, final, *first[:3])
        first = first._replace(inputs=jax.tree.map(jnp.zeros_like, inputs))
        fixed_equation = lambda *args: program(frozen(numbers), *args)
        end = _iterated(fixed_equation, *frozen((model, grid, first)), stencils.roughness)
        y = _root(numbers, end, frozen((grid, final)), program=program)
        state = inner.start(y, at.time)._replace(memory=state.memory)
        residual = jnp.where(end.settled & end.limited, 0 * y, np.inf)
        return state, Root(y, state.later.f, 0 * y, 0 * y[0], residual, control=end.inputs)

    return Stepper(inner.start, lambda h: None, step)


def _gap(bound: Bound, grid: Grid) -> Callable[[Field], Field]:
    """How far Y is outside a bound: at the nodes, and on a line also at a peak between two."""
    floor, (line, *others) = bound.on(0.0, mesh(grid)), grid.dimensions
    tie = None if others else peaks(bound, line, 0.0)

    def gap(y: Field) -> Field:
        least, y = floor, bound.signed(y)
        if tie:
            up, down = jnp.where(
                tie.applies, tie.level + tie.weight * behind(both_ways(y)), -np.inf
            )
            least = jnp.maximum(least, jnp.maximum(up, down[:, ::-1]))
        return least - y

    return gap


def _rows(drive: Field, gaps: Array, held: Array, slack: Any, signs: Any) -> Field:
    """The equation that holds at each node. It is linear in the first two."""
    pushes = jnp.sum(jnp.where(held, signs * gaps, 0), axis=0)
    return jnp.where(held.any(axis=0), slack, 1) * drive + pushes


def _iterated(
    equation: Any, model: Model, grid: Grid, first: _Iterate, roughness_of: Any
) -> _Iterate:
    signs = np.reshape(
        [each.sign for each in model.bounds.each] if model.bounds else [], (-1, 1, 1)
    )
    nonlinear = model.feedback or model.generator.degree(Y, Z, GAMMA) > 1
    size_of = _sizes(grid, first.y)

    def improve(last: _Iterate) -> _Iterate:
        y, slack, inertia = last.y, last.slack, last.inertia
        at = lambda trial: equation(trial, y, last.roughness, last.escapes)
        (drive, gaps), linear, (fixed, f, inputs) = jax.linearize(at, y, has_aux=True)
        held = jnp.where(last.held, signs * drive < 0, gaps > 0)
        free = ~fixed & ~held.any(axis=0)

        def operator(change: Field) -> Field:
            drive, gaps = linear(change)
            return -_rows(drive - inertia * ~fixed * change, gaps, held, slack, signs)

        growth, escapes = escaping(
            lambda field: linear(field)[0], model, grid, last.escapes, last.count > 1
        )
        growing = free * jnp.where(growth > negligible_rate(), growth, 0)
        # What the generator pays at an edge where X leaves for good, and nothing discounts it.
        unpaid = last.escapes.for_good * abs(f) / jnp.where(f.any(), abs(f).max(), 1)
        sources = jnp.stack([_rows(drive, gaps, held, slack, signs), growing, unpaid])
        change, gained, unpaid = loops.map(
            linear_solver(operator, grid, size_of(y), epsilon() ** 0.4), sources
        )

        # A step that is longer than some mode takes to grow turns that mode's sign.
        stable = (jnp.sum(growing * (gained + 0.1), axis=0) >= 0).all()
        finite = jnp.isfinite(drive).all()
        taken = stable & jnp.isfinite(change).all()
        sound = jnp.where(finite, y, last.sound * jnp.where(last.count > 0, 1, np.nan))
        y = jnp.where(taken, y + change, sound)
        relative = jnp.where(taken, jnp.max(abs(change) / size_of(y)), np.inf)
        steady = (held == last.held).all()
        final = taken & (inertia == 0) & (slack == 0) & (escapes.where == last.escapes.where).all()
        stalled = (relative < epsilon() ** 0.4) & (relative > last.change / 2)
        settled = final & ((relative < epsilon() ** 0.6) | stalled)

        inertia = jnp.where(
            taken, inertia / (4 if nonlinear else 32), 8 * jnp.maximum(inertia, _LEAST_INERTIA)
        )
        slack /= jnp.where(steady, 64, 3)
        wide, roughness = (
            last.wide + ((last.wide > 0) | (final & (relative < 1e-3))),
            last.roughness,
        )
        if roughness is not None:
            adapted = jnp.maximum(roughness_of(y), beside_changes(held.any(axis=0), grid))
            roughness = jnp.where((wide > 0) & (wide <= _ADAPTING), adapted, roughness)
            settled &= last.wide >= _ADAPTING
        ends = (~free & _live(grid)).any() | (abs(growth) > negligible_rate()).any()
        middle = unpaid.reshape(-1, *grid.shape)[:, *(axis.last // 2 for axis in grid.dimensions)]
        import os  # DEBUG

        if os.environ.get("V"):
            jax.debug.print(
                "{} ch {:.1e} in {:.1e} sl {:.0e} st {} fin {} held {} esc {} wide {} rough {}",
                last.count,
                relative,
                last.inertia,
                last.slack,
                stable,
                jnp.isfinite(change).all(),
                held.sum(),
                escapes.where.sum(),
                last.wide,
                0 if roughness is None else roughness.sum(),
            )  # DEBUG
        return _Iterate(
            y,
            roughness,
            escapes,
            held,
            slack * (slack > _LEAST_SLACK),
            inertia * (inertia > _LEAST_INERTIA),
            sound,
            relative,
            last.count + 1,
            wide,
            settled,
            ends & (middle < 0.01).all(),
            inputs,
        )

    goes_on = lambda last: (
        ~last.settled & (last.count < _MOST_ITERATIONS) & jnp.isfinite(last.y).all()
    )
    return loops.while_loop(goes_on, improve, first)


def _live(grid: Grid) -> Array:
    index = np.indices(grid.shape).reshape(len(grid.shape), -1)
    return jnp.stack(
        [own <= axis.last for own, axis in zip(index, grid.dimensions, strict=True)]
    ).all(axis=0)


def _sizes(grid: Grid, final: Field) -> Callable[[Field], Field]:
    """What a change in Y is judged beside. Far out on a graded grid, Y may be vastly larger."""
    widths = sum(
        along(jnp.log(jnp.gradient(axis.nodes)), a, len(grid.shape))
        for a, axis in enumerate(grid.dimensions)
    ).ravel()
    fine = widths <= jnp.mean(widths, where=_live(grid)) + 0.1

    def size_of(y: Field) -> Field:
        usual = jnp.max(fine * (abs(y) + abs(final))) + epsilon() ** 2 * abs(y).max()
        return abs(y) + jnp.where(usual > 0, usual, 1)

    return size_of


@eqx.filter_custom_jvp
def _root(numbers: Any, end: _Iterate, setting: Any, *, program: Any) -> Field:
    return end.y


@_root.def_jvp
@entry_point
def _root_jvp(primals: Any, tangents: Any, *, program: Any) -> tuple[Field, Field]:
    """It moves so that the equation goes on holding."""
    (numbers, end, (grid, final)), y = primals, _root(*primals, program=program)

    def residual(numbers: Any, trial: Field) -> Field:
        return _rows(*program(numbers, trial, y, end.roughness, end.escapes)[0], end.held, 0, 1)

    change = eqx.filter_jvp(lambda numbers: residual(numbers, y), (numbers,), tangents[:1])[1]
    if change is None:
        return y, 0 * y
    operator = jax.linearize(lambda trial: residual(numbers, trial), y)[1]
    return y, -linear_solver(operator, grid, _sizes(grid, final)(end.y), epsilon() ** 0.75, True)(
        change
    )
