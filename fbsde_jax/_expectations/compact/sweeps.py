"""A tridiagonal system whose solution may not fall below a floor.

Brennan and Schwartz apply the floor while substituting back, which is exact if it binds at the end
where that starts. The larger result from the two ends is exact if it binds in one interval.
Otherwise it misses only the paths that could stop in either of two within one step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base import loops
from ..differences.derivatives import shifted


class Rows(NamedTuple):
    """After elimination each node is `value` − `onward` times the next, plus `pivot` × a source."""

    value: Array
    onward: Array
    pivot: Array


def both_ways(up: Array, down: Array | None = None) -> Array:
    """Fields of shape (p, N) as (N, 2, p): one up the nodes and one down, to be swept at once."""
    ways = up, (up if down is None else down)[..., ::-1]
    return jnp.stack([jnp.atleast_2d(way).T for way in ways], axis=1)


def behind(field: Array) -> Array:
    return shifted(field, 0, 1, periodic=False)[0]


def ahead(field: Array) -> Array:
    return shifted(field, 0, 1, periodic=False)[2]


def factor(low: Array, high: Array) -> Callable[..., Array]:
    """The solver for rows that sum to 1, with these weights on the nodes behind and ahead.

    It takes values, and may take a function from the `Rows` to the floor. All have a first axis
    for the nodes.
    """
    pivot = _sweep(
        lambda last, own, link: 1 / (own - link * last), 1 - low - high, low * behind(high)
    )
    inward, onward = pivot * low, pivot * high

    def solve(values: Array, floor: Callable[[Rows], Array] | None = None) -> Array:
        value = _sweep(_substituted, pivot * values, inward)
        least = () if floor is None else (floor(Rows(value, onward, pivot)),)
        return _sweep(_substituted, value, onward, *least, reverse=True)

    return solve


def larger(first: Array, second: Array) -> Array:
    """`jnp.maximum` takes longer, and would share the derivative at a tie."""
    return lax.select(second > first, second, first)


def _substituted(last: Array, value: Array, weight: Array, *floor: Array) -> Array:
    value -= weight * last
    return larger(value, *floor) if floor else value


def _sweep(rule: Callable[..., Array], *fields: Array, reverse: bool = False) -> Array:
    """`rule` gives each node's result from the last one and that node's entries."""
    visit: Any = lambda last, entries: 2 * (rule(last, *entries),)
    return loops.scan(visit, jnp.zeros_like(fields[0][0]), fields, reverse=reverse)[1]
