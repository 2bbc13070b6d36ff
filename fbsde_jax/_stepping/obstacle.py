"""An obstacle that applies at all times.

The rate at which it pushes Y up is integrated by the trapezoid rule, like the generator. That
cancels the first-order error of a plain maximum, which amounts to an obstacle set too low by a
multiple of h.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._grid.grid import Grid, mesh
from .._problem.model import Model, T
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper, remembering, with_later


class _Force(NamedTuple):
    rate: Array
    implicit_share: Array  # Of the next step: ½, but 1 at the start, where the rate is unknown.


def with_obstacle(inner: Stepper, model: Model, grid: Grid) -> Stepper:
    if (obstacle := model.obstacle) is None or not model.american:
        return inner
    sudden = obstacle.branches(T)

    def leap(at: Step) -> Array:
        """The obstacle's rise over a step, beyond what its slope in time explains."""
        floor = lambda t: obstacle.on(t, mesh(grid))
        now, change = jax.jvp(floor, (at.time,), (at.length,))
        return now + change - floor(at.time + at.length)

    def start(y: Array, t: Array) -> State:
        force = _Force(jnp.zeros_like(y), jnp.ones(y.shape if sudden else ()))
        return remembering(inner.start(y, t), force=force)

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        rate, share = state.memory["force"]
        pushed = with_later(state, y=state.later.y + at.length / 2 * rate)
        state, root = inner.step(prepared, pushed, at, terms._replace(floor=obstacle))
        force = _Force(root.push / (at.length * share), jnp.full_like(share, 0.5))
        if sudden:  # One lift is no rate: carrying it on would lift Y twice.
            lifted = 2 * leap(at) > root.push
            force = _Force(jnp.where(lifted, 0, force.rate), jnp.where(lifted, 1.0, 0.5))
        return remembering(state, force=force), root

    return inner._replace(start=start, step=step)
