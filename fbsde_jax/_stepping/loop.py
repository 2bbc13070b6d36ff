"""The time loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.checks import epsilon
from .._base.errors import Status
from .extrapolation import Legs
from .schedule import Schedule, Steps
from .step import State, Stepper

# Above this many values × steps, a gradient recomputes states instead of keeping them all.
_STATES_KEPT = 2**19
# Up to this many values, a step's time goes on starting its kernels, so runs had better share them.
_MOST_SIDE_BY_SIDE = 1024


class Fields(NamedTuple):
    """Y, Z and Γ, with a first axis for the saved times."""

    y: Array
    z: Array
    gamma: Array


class Outcome(NamedTuple):
    fields: Fields
    status: Array
    time_term: Array  # At time 0, the size of the highest-order term in the step's length.


class Counts(NamedTuple):
    """How many of the steps and legs to take, as data. The loops then have no reverse mode."""

    steps: Any
    legs: Any


def march(
    stepper: Stepper, final: Array, schedule: Schedule, legs: Legs, counts: Counts | None
) -> Outcome:
    """Step back from Y = `final` along `legs`."""
    model, operator = stepper.model, stepper.operator
    count = schedule.count if counts is None else counts.steps
    initial = stepper.start(final, model.horizon)
    shown = lambda state: Fields(state.later.y, state.z, state.gamma)
    blank = jax.tree.map(lambda f: jnp.zeros((len(schedule.saved), *f.shape)), shown(initial))
    blocks = 1 if counts else _blocks(schedule.count, final.size * len(legs.split))

    def run_leg(carry: tuple[State, Fields], leg: Legs) -> tuple[State, Fields]:
        state, saved = carry
        if len(legs.split) > 1:
            fresh = initial._replace(residual=state.residual)
            state = jax.tree.map(lambda a, b: jnp.where(leg.part == 0, a, b), fresh, state)
        steps = schedule.steps(leg.split, leg.part * count)
        shared = operator.over(model.horizon / (count * leg.split)) if schedule.even else None

        def advance(carry: tuple[State, Fields], at: Steps) -> tuple[State, Fields]:
            state, saved = carry
            expect = shared or operator.over(at.length)
            state = stepper.step(expect, state, at.time, at.length, at.shown)
            held = state.later.y
            if at.exercise is not None:
                act = lambda state: stepper.exercise(state, at.time)
                state = lax.cond(at.exercise, act, lambda state: state, state)
            if at.slot is not None:
                add = lambda kept, new: kept.at[at.slot].add(leg.weight * new, mode="drop")
                saved = jax.tree.map(add, saved, shown(state)._replace(y=held))
            return state, saved

        state, saved = _loop(advance, (state, saved), steps, blocks, schedule.ragged, counts)
        if schedule.slots is None:
            add = lambda kept, new: kept + jnp.where(leg.part == leg.split - 1, leg.weight * new, 0)
            saved = jax.tree.map(add, saved, shown(state))
        return state, saved

    body = jax.checkpoint(run_leg) if blocks > 1 and len(legs.split) > 1 else run_leg
    run_legs = lambda legs: _repeat(body, (initial, blank), legs, counts and counts.legs)
    side_by_side = not counts and final.size <= _MOST_SIDE_BY_SIDE and legs.split[-1] > 2
    state, saved = _in_pairs(run_legs, legs) if side_by_side else run_legs(legs)
    if (slots := schedule.slots) is not None:  # No step arrives at the horizon.
        complete = lambda kept, first: kept.at[slots[0]].set(first, mode="drop")[schedule.sources]
        saved = jax.tree.map(complete, saved, shown(initial))
    longest_step = -jnp.diff(schedule.times).min() / legs.split.min()
    status = _status(state, operator.status(state.later.y, longest_step))
    time_term = jnp.maximum(abs(state.correction), abs(saved.y[0] - state.later.y))
    return Outcome(saved, status, time_term)


def _in_pairs(run_legs: Callable[[Legs], tuple[State, Fields]], legs: Legs) -> tuple[State, Fields]:
    """What `run_legs` gives, with all pairs of runs going side by side."""
    pairs = (legs.split[-1] + 1) // 2
    states, saved = jax.vmap(run_legs)(jax.tree.map(lambda leaf: leaf.reshape(pairs, -1), legs))
    finest = jax.tree.map(lambda leaf: leaf[-1], states)
    total = jax.tree.map(lambda field: field.sum(axis=0), saved)
    return finest._replace(residual=states.residual.max(axis=0)), total


def _blocks(count: int, size: int) -> int:
    """About √count, and a divisor of it if one is near, once a gradient's memory matters."""
    if count * size <= _STATES_KEPT:
        return 1
    root = math.isqrt(count)
    return next((n for n in range(root, root // 2, -1) if count % n == 0), root)


def _loop(
    advance: Callable[[Any, Steps], Any],
    carry: Any,
    steps: Steps,
    blocks: int,
    ragged: bool,
    counts: Counts | None,
) -> Any:
    """Go through the steps. With several blocks, a gradient keeps one state for each."""
    idle = -len(steps.time) % blocks

    def body(carry: Any, at: Steps) -> Any:
        if not (ragged or idle):
            return advance(carry, at)
        # Under vmap both branches run, so the skipped one must be harmless.
        safe = at._replace(length=jnp.where(at.length > 0, at.length, steps.length.max()))
        return lax.cond(at.length > 0, advance, lambda carry, _: carry, carry, safe)

    if blocks == 1:
        return _repeat(body, carry, steps, counts and counts.steps)
    split = lambda leaf: jnp.pad(leaf, (0, idle)).reshape(blocks, -1)
    block = jax.checkpoint(lambda carry, steps: _repeat(body, carry, steps), prevent_cse=False)
    return _repeat(block, carry, jax.tree.map(split, steps))


def _repeat(body: Callable[[Any, Any], Any], carry: Any, items: Any, count: Any = None) -> Any:
    """Fold `body` over all the items, or over the first `count`."""
    item = lambda i: jax.tree.map(lambda leaf: leaf[i], items)
    if count is not None:
        return lax.fori_loop(0, count, lambda i, carry: body(carry, item(i)), carry)
    if len(items[0]) == 1:
        return body(carry, item(0))
    return lax.scan(lambda carry, item: (body(carry, item), None), carry, items)[0]


def _status(state: State, of_operator: Array) -> Array:
    tolerance = max(1e-5, 1e3 * epsilon())
    finite = jnp.isfinite(state.later.y) & jnp.isfinite(state.later.f)
    status = jnp.where(state.residual <= tolerance, Status.OK, Status.NEWTON_NOT_CONVERGED)
    return jnp.where(of_operator, of_operator, jnp.where(finite, status, Status.NOT_FINITE).max())
