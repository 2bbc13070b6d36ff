"""Banded systems along a first axis, many at once, by elimination without pivoting.

Each pass of a loop works on one row of all the systems. A row's entries stay separate arrays:
stacked, they make XLA redo the work of each for the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import loops
from .stencils import shifted


def banded_solver(bands: Sequence[Array], rows: Array | None = None) -> Callable[[Array], Array]:
    """`bands` are the diagonals from the lowest, of one shape, with an entry for each row.

    Given a count of `rows`, the others must be uncoupled from them, and are left at 0.
    """
    radius = len(bands) // 2
    zero = jnp.zeros_like(bands[0][0])
    start = [(zero, [zero] * radius)] * radius
    lower, scale, upper = _scan(_eliminate, start, lax.stop_gradient(list(bands)), rows)

    def substitute(couplings: list[Array], values: Array, scale: Any, reverse: bool) -> Array:
        """`couplings` run from the furthest of the rows that have been solved."""
        latest = [jnp.zeros_like(values[0])] * radius
        return _scan(_substitute, latest, (couplings, values, scale), rows, reverse)

    def solve(_: Any, values: Array) -> Array:
        return substitute(upper[::-1], substitute(lower, values, None, False), scale, True)

    def solve_transposed(_: Any, values: Array) -> Array:
        moved = lambda band, offset: shifted(band, 0, radius, periodic=False)[radius + offset]
        behind = [moved(band, k - radius) for k, band in enumerate(upper[::-1])]
        ahead = [moved(band, radius - k) for k, band in enumerate(lower)]
        return substitute(ahead, substitute(behind, values, scale, False), None, True)

    def product(x: Array) -> Any:
        neighbours = shifted(x, 0, radius, periodic=False)
        return sum(band * each for band, each in zip(bands, neighbours, strict=True))

    return lambda values: lax.custom_linear_solve(product, values, solve, solve_transposed)


def _eliminate(earlier: Any, row: list[Array]) -> tuple[Any, Any]:
    """`earlier` has the reciprocal pivot and the upper entries of each row within the radius."""
    entries, radius = list(row), len(earlier)
    for i, (scale, upper) in enumerate(earlier):
        entries[i] *= scale
        for j, entry in enumerate(upper, start=i + 1):
            entries[j] -= entries[i] * entry
    pivot = entries[radius]
    scale = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))  # Quicker than 1 / pivot.
    done = scale, entries[radius + 1 :]
    return [*earlier[1:], done], (entries[:radius], *done)


def _substitute(latest: list[Array], row: Any) -> tuple[list[Array], Array]:
    couplings, value, scale = row
    value -= sum(each * unknown for each, unknown in zip(couplings, latest, strict=True))
    value = value if scale is None else scale * value
    return [*latest[1:], value], value


def _scan(body: Any, carry: Any, rows: Any, count: Array | None, reverse: bool = False) -> Any:
    """The results of `lax.scan`, over the first `count` rows if that is given."""
    if count is None:
        return loops.scan(body, carry, rows, reverse=reverse)[1]
    unchecked = {"axis": 0, "allow_negative_indices": False}

    def row(i: Any) -> Any:
        read = partial(lax.dynamic_index_in_dim, index=i, keepdims=False, **unchecked)
        return jax.tree.map(read, rows)

    def visit(i: Array, state: Any) -> Any:
        i = count - 1 - i if reverse else i
        carry, new = body(state[0], row(i))
        write = partial(lax.dynamic_update_index_in_dim, index=i, **unchecked)
        return carry, jax.tree.map(write, state[1], new)

    size, one = len(jax.tree.leaves(rows)[0]), jax.eval_shape(body, carry, row(0))[1]
    results = jax.tree.map(lambda each: jnp.zeros((size, *each.shape), each.dtype), one)
    return loops.fori_loop(0, count, visit, (carry, results))[1]
