"""A tridiagonal system whose solution may not fall below a floor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Rule = Callable[..., Array]  # From the last result and a node's entries to the next result.


class Tie(NamedTuple):
    """Where it applies, a node is at least `level` + `weight` times its neighbour on one side."""

    applies: Array
    level: Array
    weight: Array


def factor(below: Array, above: Array, live: Any, floored: bool) -> Callable[..., Array]:
    """The solver for rows that sum to 1, on the first `live` nodes.

    It takes values, a floor, and ties to the node below and to that above, if any. Their last axis
    runs over the nodes.

    Brennan and Schwartz apply the floor while substituting back, which is exact if it binds at the
    end where that starts. The larger result from the two ends is exact if it binds in one interval.
    Otherwise it misses only the paths that could stop in either of two within one step.
    """
    ways = [(below, above), (above, below)][: 1 + floored]
    onward = _sweep(lambda last, low, high: high / (1 - high - low - low * last), ways, live)
    # Each way's pivots, from the node before.
    pivots = [
        1 / (1 - below - above - low * jnp.roll(each, by))
        for (low, _), each, by in zip(ways, onward, (1, -1), strict=False)
    ]

    def carry(last: Array, low: Array, pivot: Array, value: Array) -> Array:
        return pivot * value - pivot * low * last

    def substitute(last: Array, high: Array, value: Array, *floor: Array) -> Array:
        value -= high * last
        return lax.select(floor[0] > value, floor[0], value) if floor else value

    def solve(values: Array, floor: Any, ties: Sequence[Tie] = ()) -> Array:
        rows = [(low, pivot, values) for (low, _), pivot in zip(ways, pivots, strict=True)]
        carried, floors = _sweep(carry, rows, live), [(floor,) * floored] * len(ways)
        for way, (applies, level, weight) in enumerate(ties):
            # Elimination has left the neighbour as a function of the node.
            high, value = (jnp.roll(each[way], 1 - 2 * way, -1) for each in (onward, carried))
            least = (level + weight * value) / (1 + weight * high)
            floors[way] = (jnp.where(applies & (least > floor), least, floor),)
        back = [(a, b, *c) for a, b, c in zip(onward, carried, floors, strict=True)]
        first, *second = _sweep(substitute, back, live, back=True)
        return jnp.where(second[0] > first, second[0], first) if second else first

    return solve


def _sweep(rule: Rule, ways: Sequence[Any], live: Any, back: bool = False) -> list[Array]:
    """Up the nodes for the first of `ways` and down them for the second, or the reverse."""
    shape, falls = ways[0][-1].shape, [back, not back][: len(ways)]
    zeros = [jnp.zeros(shape[:-1])] * len(ways)
    if live is None:
        turned = lambda fields, fall: [field.T[::-1] if fall else field.T for field in fields]
        both = lambda lasts, rows: 2 * ([rule(a, *b) for a, b in zip(lasts, rows, strict=True)],)
        results = lax.scan(both, zeros, list(map(turned, ways, falls)))[1]
        return [(each[::-1] if fall else each).T for each, fall in zip(results, falls, strict=True)]

    def visit(i: Array, states: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        news = []
        for (last, results), fields, fall in zip(states, ways, falls, strict=True):
            at = {"index": live - 1 - i if fall else i, "axis": -1, "allow_negative_indices": False}
            last = rule(last, *(lax.dynamic_index_in_dim(x, keepdims=False, **at) for x in fields))
            news.append((last, lax.dynamic_update_index_in_dim(results, last, **at)))
        return news

    # A count that is data rules out reverse mode.
    states = lax.fori_loop(0, live, visit, [(zero, jnp.zeros(shape)) for zero in zeros])
    return [results for _, results in states]
