"""Jumps as a symbol, ∫ (exp(i k·c) − 1) ν(de), for sizes that are free of the transformed axes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ..._grid.grid import along
from ..._problem.model import JumpModel
from ..._problem.term import MARK
from .rules import MarkRule


class Modes(NamedTuple):
    """A tensor grid of wavenumbers."""

    axes: Sequence[int]  # Of x.
    wavenumbers: Sequence[Array]  # Along each of them.

    def dot(self, vectors: Array) -> Any:
        """k·c, for vectors c along a first axis. Their other axes come before those of k."""
        ndim = len(self.axes)
        return sum(
            along(vectors[a], 0, ndim + 1) * along(k, b, ndim)
            for b, (a, k) in enumerate(zip(*self, strict=True))
        )


class JumpSymbol(NamedTuple):
    """For unit intensity."""

    plain: Complex[Array, "..."]
    weighted: Complex[Array, "..."]  # With η.
    mean: Float[Array, "q ..."]  # ∫ c ν(de)


def has_closed_form(jumps: JumpModel) -> bool:
    """Whether the size is affine in the mark, whose law knows its exponent."""
    k = np.zeros(jumps.marks.shape, complex)
    return jumps.size.degree(MARK) <= 1 and jax.eval_shape(jumps.marks.exponent, k) is not None


def jump_symbol(
    jumps: JumpModel, rule: Callable[[], MarkRule], modes: Modes, t: Any, x: Float[Array, " q"]
) -> JumpSymbol:
    """`rule` is called only if there is no closed form."""
    closed = _closed_form(jumps, modes, t, x)
    if closed and not jumps.weight.degree(0):
        plain, mean = closed
        return JumpSymbol(plain, jumps.weight(np.zeros(jumps.marks.shape)) * plain, mean)
    marks, (weights, weighted) = rule()
    sizes = jax.vmap(lambda mark: jumps.size(t, x, mark), 0, 1)(marks)
    plain, mean = closed or (_summed(modes, sizes, weights), sizes @ weights)
    return JumpSymbol(plain, _summed(modes, sizes, weighted), mean)


def _closed_form(jumps: JumpModel, modes: Modes, t: Any, x: Array) -> tuple[Array, Array] | None:
    if jumps.size.degree(MARK) > 1:
        return None
    law = jumps.marks

    def size(mark: Array) -> Array:
        return jumps.size(t, x, mark.reshape(law.shape))

    zero = jnp.zeros(law.shape).ravel()
    slopes = jax.jacfwd(size)(zero)
    k = jnp.moveaxis(modes.dot(slopes), 0, -1)
    if (exponent := law.exponent(k.reshape(k.shape[:-1] + law.shape))) is None:
        return None
    if not jumps.size_is_mark:
        exponent += jnp.expm1(1j * modes.dot(size(zero))) * (1 + exponent)
    return exponent, size(zero) + jnp.sum(slopes * law._first_moment().ravel(), axis=1)


def _summed(modes: Modes, sizes: Float[Array, "q marks"], weights: Array) -> Array:
    # exp(a + b) − 1 = expm1(a)·exp(b) + expm1(b) makes the sum over the marks a matrix product, and
    # spares the small jumps of a Lévy measure any cancellation.
    (axis, *axes), (k, *others) = modes
    first = jnp.expm1(1j * k[:, None] * sizes[axis]) * weights
    if not others:
        return first.sum(axis=1)
    rest = jnp.expm1(1j * Modes(axes, others).dot(sizes))
    return jnp.tensordot(first, 1 + rest, 1) + jnp.tensordot(weights, rest, 1)
