"""Kinks and jumps of the generator in x, which its samples at the nodes would misplace."""

from typing import Any

from jax import Array

from .._grid.grid import Grid
from .._grid.kinks import source_correction
from .._problem.model import Model
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper, with_later


def with_source_kinks(inner: Stepper, model: Model, grid: Grid) -> Stepper:
    if (missed := source_correction(model, grid)) is None:
        return inner

    def start(y: Array, t: Array) -> State:
        state = inner.start(y, t)
        return with_later(state, f=state.later.f + missed)

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        return inner.step(prepared, state, at, terms._replace(source=terms.source + missed))

    return inner._replace(start=start, step=step)
