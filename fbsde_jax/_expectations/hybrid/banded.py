"""Linear differential equations with banded matrices, many at once.

The first axis runs over the rows. Loops go along it, and each pass works on all the equations.
A row's entries stay separate arrays: stacked, they make XLA redo the work of each for the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

from ..._base import loops

Fields = Complex[Array, "rows components equations"]


class Banded(NamedTuple):
    """The matrices plain + factor·first + diagonal. Offsets run from the lowest diagonal."""

    plain: Float[Array, "rows offsets"]
    factor: Complex[Array, "rows equations"]
    first: Float[Array, "rows offsets"]
    diagonal: Complex[Array, "rows equations"]


class Rational(NamedTuple):
    """exp(z) as r(z / parts)^parts, where r is a ratio of polynomials that damps every stiff z."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    parts: int = 1


def flow(
    bands: Banded,
    h: Array,
    rational: Rational,
    live: Array | None,
) -> Callable[[Fields, Fields | None], Fields]:
    """The map from v(0) and F to v(h), where dv/ds = A v + F.

    In partial fractions, r is a weighted mean of implicit Euler steps of complex lengths. Those
    go side by side, along a second axis. Rows past the first `live` are left at 0.
    """
    numerator, denominator = map(Polynomial, rational[:2])
    poles = denominator.roots()[:, None, None]
    weights = -numerator(poles) / (poles * denominator.deriv()(poles))
    lengths = h / rational.parts / poles
    solve = _factor(bands, lengths, live)

    def advance(start: Fields, source: Fields | None) -> Fields:
        def part(v: Array, _: None = None) -> tuple[Any, None]:
            known = v[:, None] if source is None else v[:, None] + lengths * source[:, None]
            return sum(jnp.unstack(weights * solve(known), axis=1)), None

        return (
            part(start) if rational.parts == 1 else loops.scan(part, start, None, rational.parts)
        )[0]

    return advance


def _factor(bands: Banded, lengths: Array, live: Array | None) -> Callable[[Array], Array]:
    """The solver for 1 − lengths·A. As A only damps, elimination needs no pivoting."""
    reach = bands.plain.shape[1] // 2

    def eliminate(earlier: Any, row: Any) -> tuple[Any, Any]:
        plain, factor, first, diagonal = row
        entries = [a + factor * b for a, b in zip(*map(jnp.unstack, (plain, first)), strict=True)]
        entries[reach] += diagonal
        entries = [-lengths * entry for entry in entries]
        for i, (scale, upper) in enumerate(earlier):
            entries[i] *= scale
            for j, entry in enumerate(upper, start=i + 1):
                entries[j] -= entries[i] * entry
        pivot = 1 + entries[reach]
        scale = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))  # Quicker than 1 / pivot.
        done = scale, entries[reach + 1 :]
        return [*earlier[1:], done], (entries[:reach], *done)

    @jax.checkpoint  # Otherwise a gradient keeps dozens of fields for every step.
    def factors(bands: Any) -> Any:
        zero = jnp.zeros_like(lengths * bands[1][0])
        return _scan(eliminate, [(zero, [zero] * reach)] * reach, bands, live)

    def sweep(couplings: list[Array], values: Array, scale: Array | None = None) -> Array:
        zero = jnp.zeros(np.broadcast_shapes(couplings[0].shape, values.shape)[1:], values.dtype)
        rows = couplings, values, scale
        return _scan(_substitute, [zero] * reach, rows, live, reverse=scale is not None)

    lower, scale, upper = factors(tuple(bands))
    return lambda values: sweep(upper[::-1], sweep(lower, values), scale)


def _substitute(latest: list[Array], row: Any) -> tuple[list[Array], Array]:
    couplings, value, scale = row
    value -= sum(each * unknown for each, unknown in zip(couplings, latest, strict=True))
    value = value if scale is None else scale * value
    return [*latest[1:], value], value


def _scan(body: Any, carry: Any, rows: Any, live: Array | None, reverse: bool = False) -> Any:
    """The results of `lax.scan`. A count that is data rules out reverse mode."""
    if live is None:
        return loops.scan(body, carry, rows, reverse=reverse)[1]
    body, count = jax.jit(body), len(jax.tree.leaves(rows)[0])
    blank = lambda x: jnp.zeros((count, *x.shape), x.dtype)
    plain = {"axis": 0, "allow_negative_indices": False}
    row = lambda i: jax.tree.map(
        partial(lax.dynamic_index_in_dim, index=i, keepdims=False, **plain), rows
    )

    def visit(i: Array, state: Any) -> Any:
        i = live - 1 - i if reverse else i
        carry, new = body(state[0], row(i))
        return carry, jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=i, **plain), state[1], new
        )

    results = jax.tree.map(blank, body.eval_shape(carry, row(0))[1])
    return loops.fori_loop(0, live, visit, (carry, results))[1]
