"""Linear differential equations with banded matrices, many at once.

The first axis runs over the rows. Loops go along it, and each pass works on all the equations.
Bands are kept as separate arrays: stacked, they make XLA redo the work of one for each of the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex
from numpy.polynomial import Polynomial

Fields = Complex[Array, "rows components equations"]


class Rational(NamedTuple):
    """exp(z) as r(z / parts)^parts, where r is a ratio of polynomials that damps every stiff z."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    parts: int = 1


def flow(
    bands: Sequence[Complex[Array, "rows equations"]], h: Array, rational: Rational
) -> Callable[[Fields, Fields | None], Fields]:
    """The map from v(0) and F to v(h), where dv/ds = A v + F and A has these diagonals.

    In partial fractions, r is a weighted mean of implicit Euler steps of complex lengths. Those
    go side by side, along a second axis.
    """
    numerator, denominator = map(Polynomial, rational[:2])
    poles = denominator.roots()[:, None, None]
    weights = -numerator(poles) / (poles * denominator.deriv()(poles))
    lengths = h / rational.parts / poles
    solve = _factor(bands, lengths)

    def advance(start: Fields, source: Fields | None) -> Fields:
        def part(v: Array, _: None = None) -> tuple[Any, None]:
            known = v[:, None] if source is None else v[:, None] + lengths * source[:, None]
            return sum(jnp.unstack(weights * solve(known), axis=1)), None

        return (
            part(start) if rational.parts == 1 else lax.scan(part, start, None, rational.parts)
        )[0]

    return advance


def _factor(bands: Sequence[Array], lengths: Array) -> Callable[[Array], Array]:
    """The solver for 1 − lengths·A. As A only damps, elimination needs no pivoting."""
    reach = len(bands) // 2

    def eliminate(earlier: Any, row: Sequence[Array]) -> tuple[Any, Any]:
        entries = [-lengths * entry for entry in row]
        for i, (scale, upper) in enumerate(earlier):
            entries[i] *= scale
            for j, entry in enumerate(upper, start=i + 1):
                entries[j] -= entries[i] * entry
        pivot = 1 + entries[reach]
        scale = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))  # Quicker than 1 / pivot.
        done = scale, entries[reach + 1 :]
        return [*earlier[1:], done], (entries[:reach], *done)

    zero = jnp.zeros_like(lengths * bands[0][0])
    lower, scale, upper = lax.scan(eliminate, [(zero, [zero] * reach)] * reach, bands)[1]
    return lambda values: _sweep(upper[::-1], _sweep(lower, values, None), scale)


def _sweep(couplings: list[Array], values: Array, scale: Array | None) -> Array:
    """Substitution, backwards if there is a `scale`. The last coupling is to the nearest row."""

    def substitute(latest: list[Array], row: Any) -> tuple[list[Array], Array]:
        couplings, value, scale = row
        value -= sum(c * unknown for c, unknown in zip(couplings, latest, strict=True))
        value = value if scale is None else scale * value
        return [*latest[1:], value], value

    zero = jnp.zeros(np.broadcast_shapes(couplings[0].shape, values.shape)[1:], values.dtype)
    rows = couplings, values, scale
    return lax.scan(substitute, [zero] * len(couplings), rows, reverse=scale is not None)[1]
