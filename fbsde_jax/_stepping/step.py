"""The backward step. With v and r from the expectations of the later Y and F:

Z = ∇v σ        Γ = B[v]        Y = r + h/2·f(t, x, Y, Z, Γ)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from .._expectations.interface import Expectation, Later, Operator
from .._problem.model import GAMMA, Z
from .newton import Newton, Root, Terms
from .schedule import Step


class State(NamedTuple):
    """The solution at one time."""

    later: Later  # All that the next step's expectations need.
    z: Array
    gamma: Array
    memory: dict[str, Any]  # What each piece keeps from step to step, under its name.


class Stepper(NamedTuple):
    """A piece takes one of these and returns another, so a problem pays only for those it has."""

    start: Callable[[Array, Array], State]  # From Y and the time.
    prepare: Callable[[Array], Any]  # What all steps of one length share.
    step: Callable[[Any, State, Step, Terms], tuple[State, Root]]


def plain_stepper(operator: Operator, nodes: Callable[[Array], Array], newton: Newton) -> Stepper:
    """`nodes(t)` has shape (q, N)."""
    generator = newton.generator

    def start(y: Array, t: Array) -> State:
        z, gamma = operator.fluxes(y, t)
        f = jax.vmap(generator, (None, -1, -1, -1, -1), -1)(t, nodes(t), y, z, gamma)
        return State(Later(y, f), z, gamma, {})

    def step(expect: Expectation, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        r, weight, fluxes = expect(state.later, at.time)
        if generator.degree(Z, GAMMA):
            z, gamma = fluxes()
        else:
            z, gamma = lax.cond(at.shown, fluxes, lambda: (state.z, state.gamma))
        root = newton(at.time, nodes(at.time), r, weight, z, gamma, state.later.f, terms=terms)
        return State(Later(root.y, root.f), z, gamma, state.memory), root

    return Stepper(start, operator.over, step)


def remembering(state: State, **memory: Any) -> State:
    return state._replace(memory=state.memory | memory)


def with_later(state: State, **fields: Array) -> State:
    return state._replace(later=state.later._replace(**fields))
