"""All that happens at a date: Y changes, and the march starts afresh from it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .folding import only_if
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper

# Y at the nodes just before a time, from Y just after it and the time.
Change = Callable[[Array, Array], Array]


def with_events(inner: Stepper, change: Change | None) -> Stepper:
    """The step's `Root` keeps Y as it is just after the date."""
    if change is None:
        return inner

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        @jax.checkpoint  # Otherwise a gradient keeps room for the change's fields at every step.
        def restart(state: State) -> State:
            fresh = inner.start(change(state.later.y, at.time), at.time)
            return fresh._replace(memory=state.memory | fresh.memory)

        state, root = inner.step(prepared, state, at, terms)
        return only_if(at.dated, restart, state), root

    return inner._replace(step=step)
