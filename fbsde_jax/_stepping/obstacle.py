"""An obstacle that applies at all times.

The rate at which it pushes Y up is integrated by the trapezoid rule, like the generator. That
cancels the first-order error of a plain maximum, which amounts to an obstacle set too low by a
multiple of h.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.model import Model
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper, remembering, with_later


class _Force(NamedTuple):
    rate: Array
    implicit_share: Array  # Of the next step: ½, but 1 at the start, where the rate is unknown.


def with_obstacle(inner: Stepper, model: Model) -> Stepper:
    if not model.american:
        return inner

    def start(y: Array, t: Array) -> State:
        return remembering(inner.start(y, t), force=_Force(jnp.zeros_like(y), jnp.ones(())))

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        rate, share = state.memory["force"]
        pushed = with_later(state, y=state.later.y + at.length / 2 * rate)
        state, root = inner.step(prepared, pushed, at, terms._replace(floor=model.obstacle))
        force = _Force(root.push / (at.length * share), jnp.full_like(share, 0.5))
        return remembering(state, force=force), root

    return inner._replace(start=start, step=step)
