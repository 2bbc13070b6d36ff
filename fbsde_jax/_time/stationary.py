"""The limit of long horizons, as the root of L u + f = 0 within the bounds.

Newton's iteration begins as implicit steps in time that soon grow infinite, so that it finds the
root which the flow would. A control is chosen anew for each iteration, which is policy iteration.
With control or bounds it first runs on monotone stencils, where that is sure to converge.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import loops
from .._base.arrays import frozen
from .._base.boundary import entry_point
from .._base.checks import epsilon
from .._grid.grid import Grid, along, live_nodes, mesh
from .._problem.feedback import Control
from .._problem.model import Model
from .._problem.term import GAMMA, Y, Z
from .._space.far_edges import Escapes, escaping, far_values, negligible_rate
from .._space.gaps import Gap
from .._space.interface import Field
from .._space.krylov import linear_solver
from .._space.limiter import beside_changes
from .._tracing.jaxprs import opened
from .engine import Engine
from .newton import Root
from .policy import Policy
from .source_kinks import with_source_kinks
from .step import State, Stepper

_MOST_ITERATIONS = 200
_FIRST_INERTIA, _LEAST_INERTIA = 64.0, 1e-3  # The horizon over the step.
_FIRST_SLACK, _SLIGHT_SLACK, _LEAST_SLACK = 1 / 16, 1e-6, 1e-11
_VISCOSITY = 64  # Over the slack. At 1, Y would diffuse across the grid within the horizon.
# After so many iterations on wide stencils, their roughness and the nodes on a bound are kept. Only
# then are free boundaries placed between nodes.
_ADAPTING = 2


class _Equation(NamedTuple):
    drive: Field  # (L u + f) × the horizon. At a node whose value is given, what u lacks of that.
    compact: Field  # The same on the stencils that `linear_solver` probes.
    gaps: Array  # How far u is outside each bound.

    def rows(self, held: Array, slack: Any = 0, signs: Any = 1) -> list[Field]:
        """What is to vanish at each node, for either drive."""
        pushes = jnp.sum(jnp.where(held, signs * self.gaps, 0), axis=0)
        return [jnp.where(held.any(axis=0), slack, 1) * drive + pushes for drive in self[:2]]


class _Iterate(NamedTuple):
    y: Field
    roughness: Any
    escapes: Escapes
    inputs: Any  # What a policy has frozen.
    held: Array  # By each bound.
    # A free boundary, or a switch of control, would move by one node in an iteration. So at first a
    # bound gives way, by this share of the horizon times its push, and a controlled Y is blurred.
    slack: Any
    sound: Field  # The last Y at which the equation was finite.
    inertia: Any = _FIRST_INERTIA
    change: Any = np.inf  # The last, relative to Y.
    count: Any = 0
    wide: Any = 0  # Iterations since the stencils were widened.
    settled: Any = False
    limited: Any = True  # False if what has settled is no limit.


def stationary_stepper(inner: Stepper, engine: Engine, policy: Policy | None) -> Stepper:
    """Its one step goes from the terminal value to the root."""
    model, grid, space, t = engine.model, engine.grid, cast(Any, engine.space), jnp.zeros(())
    gaps = [Gap(bound, grid) for bound in model.bounds.each] if model.bounds else []
    narrow, steered = jnp.ones((len(grid.shape), grid.size)), isinstance(model.feedback, Control)

    def equation(y: Field, last: _Iterate) -> tuple[_Equation, tuple[Any, ...]]:
        own, inputs = inner, None
        if policy is None:
            coefficients = engine.coefficients(t)._replace(roughness=last.roughness)
        else:
            chosen = policy.chosen_anew(y, last.y, last.roughness, last.inputs)
            own, inputs = with_source_kinks(policy.under(chosen), model, grid), chosen.inputs
            coefficients = policy.coefficients(chosen, t)
        generator, f = space.generator(coefficients), own.start(y, t).later.f
        fixed, value = last.escapes.where | ~live_nodes(grid), far_values(model, grid, last.escapes)
        if (free := generator.free) is not None:
            fixed, value = fixed | ~free, jnp.where(free, value, model.on_sides(t, mesh(grid)))
        blur = last.slack * _VISCOSITY * space.stencils.blurred(y) if steered else 0
        drive = lambda generator: jnp.where(
            fixed, value - y, model.horizon * (generator.apply(y) + f) + blur
        )
        exact = drive(generator)
        compact = (
            drive(space.generator(coefficients._replace(roughness=narrow)))
            if grid.shape[1:]
            else exact
        )
        outside = jnp.array(
            [
                gap(y, held)
                for gap, held in zip(gaps, last.held & (last.wide > _ADAPTING), strict=True)
            ]
        ).reshape(-1, *y.shape)
        return _Equation(exact, compact, outside), (fixed, f, inputs)

    def step(prepared: Any, state: State, at: Any, terms: Any) -> tuple[State, Root]:
        final, roughness = state.later.y, narrow if policy or gaps else None
        held = jnp.zeros((len(gaps), *final.shape), bool)
        blank = policy and policy.blank(final)
        first = _Iterate(
            final,
            roughness,
            Escapes.nowhere(grid),
            blank,
            held,
            _FIRST_SLACK * bool(gaps or steered),
            final,
        )
        program, numbers = opened(equation, final, first)
        end = _iterated(partial(program, frozen(numbers)), *frozen((model, grid, first)), space)
        y = _root(numbers, end._replace(inputs=blank), frozen((grid, final)), program=program)
        for gap, held in zip(gaps, end.held, strict=True):
            y = gap.without_ghosts(y, held)
        state = inner.start(y, at.time)._replace(memory=state.memory)
        residual = jnp.where(end.settled & end.limited, 0 * y, np.inf)
        return state, Root(y, state.later.f, 0 * y, 0 * y[0], residual, control=end.inputs)

    return Stepper(inner.start, lambda h: None, step)


def _iterated(equation: Any, model: Model, grid: Grid, first: _Iterate, space: Any) -> _Iterate:
    signs = np.reshape(
        [each.sign for each in model.bounds.each] if model.bounds else [], (-1, 1, 1)
    )
    nonlinear = model.feedback or model.generator.degree(Y, Z, GAMMA) > 1
    cooperative = math.prod(model.shapes.value[bool(model.switches) :]) == 1
    size_of = _sizes(grid, first.y)

    def improve(last: _Iterate) -> _Iterate:
        y, slack, inertia = last.y, last.slack, last.inertia
        now, linear, (fixed, f, inputs) = jax.linearize(
            lambda y: equation(y, last), y, has_aux=True
        )
        held = jnp.where(last.held, signs * now.drive < 0, now.gaps > 0)
        held = jnp.where(last.wide > _ADAPTING, last.held, held)
        free = ~fixed & ~held.any(axis=0)

        def operators(change: Field) -> list[Field]:
            resisted = inertia * ~fixed * jnp.where(free, 1, slack) * change
            return [resisted - rows for rows in linear(change).rows(held, slack, signs)]

        growth, escapes = escaping(
            lambda y: linear(y).drive, model, grid, last.escapes, last.count > 1
        )
        growing = free * jnp.where(growth > negligible_rate(), growth, 0)
        # What the generator pays at an edge where X leaves for good, and nothing discounts it.
        unpaid = last.escapes.for_good * abs(f) / jnp.where(f.any(), abs(f).max(), 1)
        sources = jnp.stack([now.rows(held, slack, signs)[0], growing, unpaid])
        change, gained, unpaid = loops.map(
            linear_solver(operators, grid, size_of(y), epsilon() ** 0.4), sources
        )

        # A step that is longer than some mode takes to grow turns that mode's sign.
        stable = (jnp.sum(growing * (gained + 0.1), axis=0) >= 0).all()
        if not cooperative:  # Then only the step itself tells, by going against the flow.
            stable &= (
                (jnp.sum(free * change * now.drive) >= 0)
                | (abs(change) < epsilon() ** 0.4 * size_of(y)).all()
                | bool(model.bounds)
            )
        finite = jnp.isfinite(now.drive).all()
        taken = stable & jnp.isfinite(change).all()
        sound = jnp.where(finite, y, last.sound * jnp.where(last.count > 0, 1, np.nan))
        y = jnp.where(taken, y + change, sound)
        relative = jnp.where(taken, jnp.max(abs(change) / size_of(y)), np.inf)
        steady = (held == last.held).all()
        final = taken & (inertia == 0) & (slack == 0) & (escapes.where == last.escapes.where).all()
        stalled = (relative < epsilon() ** 0.4) & (relative > last.change / 2)
        settled = final & ((relative < epsilon() ** 0.6) | stalled)

        inertia = jnp.where(
            taken,
            inertia / (32 if cooperative and not nonlinear else 4),
            8 * jnp.maximum(inertia, _LEAST_INERTIA),
        )
        slack /= jnp.where(steady & ((slack < _SLIGHT_SLACK) | (not model.feedback)), 64, 3)
        begins = (last.wide > 0) | (final & (relative < 1e-3))
        waits = (last.wide == _ADAPTING) & ~steady & (relative < last.change)
        wide, roughness = last.wide + (begins & ~waits), last.roughness
        if roughness is not None:
            adapted = jnp.maximum(
                space.stencils.roughness(y), beside_changes(held.any(axis=0), grid)
            )
            roughness = jnp.where((wide > 0) & (wide <= _ADAPTING), adapted, roughness)
            settled &= last.wide > _ADAPTING
        ends = (~free & live_nodes(grid)).any() | (abs(growth) > negligible_rate()).any()
        middle = unpaid.reshape(-1, *grid.shape)[:, *(axis.last // 2 for axis in grid.dimensions)]
        return _Iterate(
            y,
            roughness,
            escapes,
            None if last.inputs is None else inputs,
            held,
            slack * (slack > (_LEAST_SLACK if model.bounds else _SLIGHT_SLACK)),
            sound,
            inertia * (inertia > _LEAST_INERTIA),
            relative,
            last.count + 1,
            wide,
            settled,
            ends & (middle < 0.01).all(),
        )

    goes_on = lambda last: (
        ~last.settled & (last.count < _MOST_ITERATIONS) & jnp.isfinite(last.y).all()
    )
    return loops.while_loop(goes_on, improve, first)


def _sizes(grid: Grid, final: Field) -> Callable[[Field], Field]:
    """What a change in Y is judged beside. Far out on a graded grid, Y may be vastly larger."""
    widths = sum(
        along(jnp.log(jnp.gradient(axis.nodes)), a, len(grid.shape))
        for a, axis in enumerate(grid.dimensions)
    ).ravel()
    fine = widths <= jnp.mean(widths, where=live_nodes(grid)) + 0.1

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

    def rows(numbers: Any, trial: Field) -> list[Field]:
        return program(numbers, trial, end._replace(y=y))[0].rows(end.held)

    change = eqx.filter_jvp(lambda numbers: rows(numbers, y)[0], (numbers,), tangents[:1])[1]
    if change is None:
        return y, 0 * y
    operators, size = jax.linearize(partial(rows, numbers), y)[1], _sizes(grid, final)(frozen(y))
    return y, -linear_solver(operators, grid, size, epsilon() ** 0.75, differentiable=True)(change)
