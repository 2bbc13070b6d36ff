"""Newton's iteration for Y, node by node."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import loops
from .._base.checks import epsilon, tiny
from .._problem.model import Term, X, Y


class Terms(NamedTuple):
    """What pieces may add to the equation y = known + weight·scale·(f(y) + source) + push."""

    scale: Any = 1.0
    source: Any = 0.0
    floor: Callable[[Array, Array], Array] | None = None  # Of (t, x). It pushes y up to itself.


class Root(NamedTuple):
    """The last axis of every field runs over the nodes."""

    y: Array
    f: Array  # With the source, without the scale.
    push: Array
    slope: Array  # ∂f/∂y, or the largest entry on its diagonal.
    residual: Array  # What the iteration has left, relative to the values.
    correction: Array  # The step's second-order term: small if the step is short enough.


class _Tangent(NamedTuple):
    """The generator at one node, linearised about y."""

    y: Array
    f: Array
    slopes: Array


class Newton(NamedTuple):
    generator: Term
    iterations: int

    def __call__(
        self, t: Array, nodes: Array, known: Array, weight: Array, *given: Array, terms: Terms
    ) -> Root:
        """`given` is Z, Γ and a guess at f."""
        z, gamma, guess = given
        weights = jnp.broadcast_to(terms.scale * weight, known.shape)

        def at_node(x: Array, *rest: Array) -> tuple[Array, ...]:
            floor = terms.floor and terms.floor(t, x)
            return _at_node(_Equation(self.generator, t, x, floor, *rest), self.iterations)

        known = known + weights * terms.source
        y, f, push, slope, left = jax.vmap(at_node, -1, -1)(
            nodes, known, weights, z, gamma, guess - terms.source
        )
        # Where Y passes through 0, the residual is judged beside its largest values.
        size = abs(y) + abs(weights * f)
        size += epsilon() ** 0.5 * size.max(axis=1, keepdims=True) + tiny()
        residual = left if _is_affine(self.generator, terms.floor) else left / size
        f += terms.source
        return Root(y, f, push, slope, residual, weight * (f - guess))


class _Equation(NamedTuple):
    """y = max(floor, known + weight·f), at one node."""

    generator: Term
    t: Array
    x: Array
    floor: Any
    known: Array
    weight: Array
    z: Array
    gamma: Array
    guess: Array


def _is_affine(generator: Term, floor: Any) -> bool:
    """Then one iteration solves the equation. A floor may hold only part of a system."""
    return generator.degree(Y) <= 1 and (generator.shape == (1,) or floor is None)


def _at_node(equation: _Equation, iterations: int) -> tuple[Array, ...]:
    if not _is_affine(equation.generator, equation.floor):
        return _converged(equation, iterations=iterations)
    # A real loop keeps XLA from redoing a source term in every kernel that needs f.
    return _iterated(equation, 1 + bool(equation.generator.degree(X)))


@eqx.filter_custom_jvp
def _converged(equation: _Equation, *, iterations: int) -> tuple[Array, ...]:
    return _iterated(equation, iterations)


@_converged.def_jvp
def _converged_jvp(primals: Any, tangents: Any, *, iterations: int) -> tuple[Any, Any]:
    """One more iteration from the root has the root's derivative, and needs no loop."""
    root = _converged(*primals, iterations=iterations)
    once_more = lambda equation: _iterated(equation, 1, root[0])
    return root, eqx.filter_jvp(once_more, primals, tangents)[1]


def _iterated(equation: _Equation, iterations: int, start: Any = None) -> tuple[Array, ...]:
    """Each iteration finds the root of the last tangent."""
    term, t, x, floor, known, weight, z, gamma, guess = equation
    generator = term.staged(Y, t, x, known, z, gamma)
    mismatch = lambda y, f: y - known - weight * f

    def root(tangent: _Tangent) -> Array:
        y, f, slopes = tangent
        jacobian, target = -weight[:, None] * slopes + np.eye(y.size), mismatch(y, f)
        if floor is not None and y.size > 1:
            held = y - floor < target
            jacobian = jnp.where(held[:, None], np.eye(y.size), jacobian)
            target = jnp.where(held, y - floor, target)
        y -= _eliminate(jacobian, target)
        return y if floor is None else jnp.where(y > floor, y, floor)

    def tangent_at(y: Array) -> _Tangent:
        along = lambda unit: jax.jvp(generator, (y,), (unit,))
        return _Tangent(y, *jax.vmap(along, out_axes=(None, 1))(np.eye(y.size, dtype=y.dtype)))

    last = _Tangent(known, guess, jnp.zeros(2 * known.shape))
    if iterations == 1:
        last = tangent_at(root(last) if start is None else start)
    else:
        iterate = lambda last, _: (tangent_at(root(last)), None)
        last = loops.scan(iterate, last, length=iterations)[0]
    y = root(last)
    slopes = last.slopes[0] if y.size == 1 else jnp.diagonal(last.slopes)
    f = last.f + jnp.sum(last.slopes * (y - last.y), axis=1)

    residual = 0.0 if _is_affine(term, floor) else _residual(y - last.y, weight, f, guess, slopes)
    # Past a singular Jacobian lies a root, but not the one that continues the solution.
    residual = jnp.where(weight * slopes < 1, residual, jnp.inf)
    push = jnp.zeros_like(y) if floor is None else jnp.maximum(mismatch(y, f), 0)
    return y, f, push, slopes.max(), residual


def _residual(last: Array, weight: Array, f: Array, guess: Array, slopes: Array) -> Array:
    """The `last` correction leaves a residual smaller by at least its share of all corrections."""
    change = abs(last)
    corrections = jnp.maximum(change, abs(weight * (f - guess))) + tiny()
    return abs(1 - weight * slopes) * change * (change / corrections)


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Gauss–Jordan without pivoting, for a small matrix near the identity.

    Mapped over a grid this is plain arithmetic, where `jnp.linalg.solve` is a call for each node.
    """
    if vector.size == 1:
        return vector / matrix[0]
    rows = jnp.column_stack([matrix, vector])
    for j, is_pivot in enumerate(np.eye(len(vector), dtype=bool)):
        pivot = rows[j] / rows[j, j]
        rows = jnp.where(is_pivot[:, None], pivot, rows - rows[:, j, None] * pivot)
    return rows[:, -1]
