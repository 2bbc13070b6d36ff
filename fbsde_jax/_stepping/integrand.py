"""Γ = ∫ integrand(U(e)) λρ(e) de. To the schemes, such jumps have the weight η = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._expectations.interface import Expectation, Expected, Later, Operator
from .._expectations.jump_sums import JumpSums
from .._grid.grid import Grid, mesh
from .._problem.model import GAMMA, Model
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper

Integral = Callable[[Array, Array], Array]  # Of Y and the time.


def with_integrands(
    stepper: Callable[[Operator], Stepper],
    operator: Operator,
    model: Model,
    grid: Grid,
    scheme: Any,
) -> Stepper:
    """A generator that uses Γ gets it within the step. Otherwise it is only shown."""
    nonlinear = [jumps for jumps in model.jumps if jumps.integrand]
    if not nonlinear:
        return stepper(operator)
    rules = [JumpSums(jumps, model, grid, scheme) for jumps in nonlinear]
    points = mesh(grid)
    index: Any = np.indices(grid.shape).reshape(-1, grid.size)

    @jax.checkpoint
    def integral(y: Array, t: Array) -> Array:
        total: Any = 0
        for jumps, rule in zip(nonlinear, rules, strict=True):
            sums = jax.vmap(rule.of(y, t), (None, -1, -1, -1), -1)(jumps, points, y, index)
            total += jumps.rate(t, points) * sums.gamma
        return total

    if model.generator.degree(GAMMA):
        return stepper(_Adding(operator, integral))  # type: ignore[arg-type]
    inner = stepper(operator)
    added = lambda state, t: state._replace(gamma=state.gamma + integral(state.later.y, t))

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        state, root = inner.step(prepared, state, at, terms)
        return lax.cond(at.shown, added, lambda state, _: state, state, at.time), root

    return inner._replace(start=lambda y, t: added(inner.start(y, t), t), step=step)


class _Adding(NamedTuple):
    inner: Operator
    integral: Integral

    def over(self, h: Array) -> Expectation:
        expectation = self.inner.over(h)

        def expect(later: Later, t: Array) -> Expected:
            expected = expectation(later, t)

            def fluxes() -> tuple[Array, Array]:
                z, gamma = expected.fluxes()
                return z, gamma + self.integral(expected.known + expected.weight * later.f, t)

            return expected._replace(fluxes=fluxes)

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        z, gamma = self.inner.fluxes(y, t)
        return z, gamma + self.integral(y, t)
