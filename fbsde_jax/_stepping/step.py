"""The backward step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expectations.interface import Expectation, Later, Operator
from .._grid.grid import Grid, mesh
from .._grid.kinks import corner_correction, source_correction
from .._problem.model import GAMMA, Model, X, Y, Z
from .edge_guard import Guard, edge_layer, idle_guard, updated

# Next to an edge Y is inexact anyway, so Newton's residual counts for less there.
_EDGE_LENIENCE = 1e-4


class Force(NamedTuple):
    """The rate at which an obstacle pushes Y up.

    It is integrated by the trapezoid rule, like the generator. That cancels the first-order error
    of a plain maximum, which amounts to an obstacle set too low by a multiple of h.
    """

    rate: Array
    implicit_share: Array  # Of the next step: ½, but 1 at the horizon, where the rate is unknown.


class State(NamedTuple):
    """The solution at one time. The last axis of every field runs over the grid's nodes."""

    later: Later  # All that the next step's expectations need.
    z: Array
    gamma: Array
    residual: Array  # The worst that Newton's iteration has left, relative to the values.
    correction: Array  # The last step's second-order term: small if the steps are short enough.
    guard: Guard | None
    force: Force | None


class _Tangent(NamedTuple):
    """The generator at one point, linearised about y."""

    y: Array
    f: Array
    slopes: Array


class _Root(NamedTuple):
    y: Array
    f: Array
    push: Array  # By the obstacle.
    slope: Array  # ∂f/∂y, or the largest entry on its diagonal.
    residual: Array


class Stepper:
    """One problem on one grid, with its way of taking expectations."""

    def __init__(self, model: Model, grid: Grid, operator: Operator, iterations: int) -> None:
        self.model, self.grid, self.operator, self.iterations = model, grid, operator, iterations
        self.points, self.layer = mesh(grid), edge_layer(model, grid)
        self.missed = source_correction(model, grid)

    def start(self, y: Array, t: Array) -> State:
        """The state that goes with given values of Y."""
        z, gamma = self.operator.fluxes(y, t)
        f = jax.vmap(self.model.generator, (None, -1, -1, -1, -1), -1)(t, self.points, y, z, gamma)
        zero = jnp.zeros_like(y)
        guard = None if self.layer is None else idle_guard(self.grid)
        force = Force(zero, jnp.ones(())) if self.model.american else None
        return State(Later(y, f + self.missed), z, gamma, zero, zero, guard, force)

    def step(self, expect: Expectation, state: State, t: Array, h: Array, shown: Array) -> State:
        """From time t + h back to t: Z and Γ are explicit, and Y is implicit point by point.

        If the generator ignores Z and Γ, they are brought up to date only where `shown`.
        """
        later, force = state.later, state.force
        if force is not None:
            later = later._replace(y=later.y + h / 2 * force.rate)
        known, weight, fluxes = expect(later, t)
        needed = self.model.generator.degree(Z, GAMMA)
        z, gamma = fluxes() if needed else lax.cond(shown, fluxes, lambda: (state.z, state.gamma))
        scale = 1 if state.guard is None else state.guard.scale
        weights = jnp.broadcast_to(scale * weight, self.points.shape[1:])
        newton = jax.vmap(self._newton, (None, -1, -1, -1, -1, -1, -1), -1)
        known, guess = known + weights * self.missed, later.f - self.missed
        y, f, push, slope, residual = newton(t, self.points, known, weights, z, gamma, guess)
        f += self.missed
        guard = None
        if state.guard is not None and self.layer is not None:
            guard = updated(state.guard, self.layer, slope, self.model.horizon)
            f, residual = guard.scale * f, jnp.where(self.layer, _EDGE_LENIENCE, 1) * residual
        if force is not None:
            force = Force(push / (h * force.implicit_share), jnp.full((), 0.5))
        residual = jnp.maximum(state.residual, residual)
        return State(Later(y, f), z, gamma, residual, weight * (f - later.f), guard, force)

    def exercise(self, state: State, t: Array) -> State:
        """The state just before an exercise time, ready to be stepped from."""
        assert self.model.obstacle is not None
        gain = self.model.obstacle.on(t, self.points) - state.later.y
        y = state.later.y + jnp.maximum(gain, 0) + corner_correction(gain, self.grid)
        return self.start(y, t)._replace(residual=state.residual, guard=state.guard)

    def _newton(
        self, t: Array, x: Array, known: Array, weight: Array, z: Array, gamma: Array, f: Array
    ) -> _Root:
        """Solve y = known + weight·f(y) + push at one point, from a guess at f.

        Only the obstacle can push. Each iteration finds the root of the last tangent.
        """
        model = self.model
        generator = model.generator.staged(Y, t, x, known, z, gamma)
        floor = model.obstacle(t, x) if model.obstacle and model.american else None
        mismatch = lambda y, f: y - known - weight * f

        def root(tangent: _Tangent) -> Array:
            y, f, slopes = tangent
            jacobian, target = jnp.eye(y.size) - weight * slopes, mismatch(y, f)
            if floor is not None and y.size > 1:
                held = y - floor < target
                jacobian = jnp.where(held[:, None], jnp.eye(y.size), jacobian)
                target = jnp.where(held, y - floor, target)
            y -= _eliminate(jacobian, target)
            return y if floor is None else jnp.where(y > floor, y, floor)

        def iterate(tangent: _Tangent, _: None) -> tuple[_Tangent, None]:
            y = root(tangent)
            slopes, f = jax.jacfwd(lambda y: (generator(y),) * 2, has_aux=True)(y)
            return _Tangent(y, f, slopes), None

        # One iteration solves an affine equation, unless an obstacle holds part of a system. But
        # a real loop keeps XLA from redoing a source term in every kernel that needs f.
        exact = model.generator.degree(Y) <= 1 and (known.size == 1 or floor is None)
        iterations = 1 + bool(model.generator.degree(X)) if exact else self.iterations
        first = _Tangent(known, f, jnp.zeros(2 * known.shape))
        last = lax.scan(iterate, first, length=iterations, unroll=iterations == 1)[0]
        y, slopes = root(last), jnp.diagonal(last.slopes)
        f = last.f + jnp.sum(last.slopes * (y - last.y), axis=1)

        # The last correction leaves a residual smaller by at least its share of all corrections.
        change, tiny = abs(y - last.y), jnp.finfo(y.dtype).eps ** 0.5
        corrections = jnp.maximum(change, abs(weight * (f - first.f))) + tiny**2
        left = abs(1 - weight * slopes) * change * (change / corrections)
        residual = 0 if exact else left / (abs(y) + abs(weight * f) + tiny)
        # Past a singular Jacobian lies a root, but not the one that continues the solution.
        residual = jnp.where(weight * slopes < 1, residual, jnp.inf)
        push = jnp.zeros_like(y) if floor is None else jnp.maximum(mismatch(y, f), 0)
        return _Root(y, f, push, slopes.max(), residual)


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Gauss–Jordan without pivoting, for a small matrix near the identity.

    Mapped over a grid this is plain arithmetic, where `jnp.linalg.solve` is a call for each point.
    """
    if vector.size == 1:
        return vector / matrix[0]
    rows = jnp.column_stack([matrix, vector])
    for j, is_pivot in enumerate(np.eye(len(vector), dtype=bool)):
        pivot = rows[j] / rows[j, j]
        rows = jnp.where(is_pivot[:, None], pivot, rows - rows[:, j, None] * pivot)
    return rows[:, -1]
