"""Kinks and jumps of an operation that cannot be read, found from its values alone.

The line is cut into tiles, and bisection finds the strongest kink or jump in each. Its derivatives
in the function's other inputs come from finding it again after small changes in them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from .._base import loops
from .._base.checks import epsilon

# Of a place on the line and the other inputs: all the results of the operation, as one vector.
Opaque = Callable[[Array, Sequence[Array]], Array]
_Line = Callable[[Array], Array]  # The same at given inputs, for several places.

_SLOTS = 3  # A point's own tile and its two neighbours.
# Over this many halvings a smooth bend falls by 2⁸, a kink's by about 2⁴ and a jump's not at all.
_HALVINGS, _LEAST_KEPT = 4, 2.0**-6
_FOLLOWED = 1 / 16  # Of a tile: how far a kink is followed as an input changes.
_MOST_SHRINKINGS = 16  # Of a change in an input, by 8 each time, until the kink stays that near.


class Tiles(NamedTuple):
    """Where to search, along each entry of an argument."""

    lower: Array
    upper: Array
    width: Array


class _Bracket(NamedTuple):
    places: Float[Array, " places"]  # Its ends and its middle.
    values: Float[Array, "places results"]

    @property
    def bend(self) -> Array:
        return _bends(self.values)[0]


def searched_switches(function: Opaque, x: Array, inputs: Sequence[Array], tiles: Tiles) -> Array:
    """A vector with an entry that passes through 0 at each kink within a tile's width of x.

    Entries for tiles without a kink are infinite.
    """
    lower, upper, width = lax.stop_gradient(tiles)
    previous, line = jnp.floor((lax.stop_gradient(x) - lower) / width) - 1, _line(function, inputs)

    def switch(slot: Array) -> Array:
        tile = previous + (slot - previous) % _SLOTS
        low, high = jnp.clip(lower + width * (tile + np.arange(2)), lower, upper)
        wide = _halved(line, _bracket(line, low, high), _HALVINGS)
        narrow = _halved(line, wide, _HALVINGS)
        found = narrow.bend > _LEAST_KEPT * wide.bend
        root = _moving(function, _root(line, narrow), found, _FOLLOWED * width, inputs)
        # With alternate signs, an entry keeps its sign as it moves on to another tile.
        sign = 1 - 2 * (tile // _SLOTS % 2)
        return jnp.where(found, sign * (x - root), jnp.inf)

    return jax.vmap(switch)(jnp.arange(_SLOTS))


def _line(function: Opaque, inputs: Sequence[Array]) -> _Line:
    return jax.vmap(lambda x: function(x, lax.stop_gradient(inputs)))


def _bracket(line: _Line, low: Array, high: Array) -> _Bracket:
    places = jnp.stack([low, (low + high) / 2, high])
    return _Bracket(places, line(places))


def _bends(values: Array) -> Array:
    """Second differences, less what round-off could explain."""
    bends = abs(jnp.diff(values, 2, axis=0)) - 16 * epsilon() * abs(values).max(axis=0)
    return jnp.sum(bends, axis=1, where=bends > 0)


def _halved(line: _Line, bracket: _Bracket, times: int) -> _Bracket:
    """Keep the half that bends most. The middle half is one, so a kink stays well inside."""

    def halve(_: Array, bracket: _Bracket) -> _Bracket:
        quarters = (bracket.places[:-1] + bracket.places[1:]) / 2
        merged = lambda old, new: jnp.stack([old[0], new[0], old[1], new[1], old[2]])
        finer = jax.tree.map(merged, bracket, _Bracket(quarters, line(quarters)))
        best = jnp.argmax(_bends(finer.values))
        choose = lambda each: lax.select_n(best, each[:3], each[1:4], each[2:])
        return jax.tree.map(choose, finer)

    return loops.fori_loop(0, times, halve, bracket)


def _root(line: _Line, bracket: _Bracket) -> Array:
    digits = jnp.finfo(bracket.places.dtype).nmant
    return _halved(line, bracket, digits).places[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(function: Opaque, root: Array, found: Array, near: Array, inputs: Any) -> Array:
    """`root`, with its derivatives in `inputs`."""
    return root


@functools.partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(function: Opaque, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (root, found, near, inputs), change = primals, jnp.zeros_like(primals[0])
    for i, tangent in enumerate(tangents[-1]):
        if not isinstance(tangent, SymbolicZero) and tangent.size:
            slope = functools.partial(_slope, function, root, found, near, inputs, i)
            change += jnp.sum(loops.map(slope, jnp.arange(tangent.size)) * tangent.ravel())
    return _moving(function, *primals), change


def _slope(
    function: Opaque, root: Array, found: Array, near: Array, inputs: Any, i: int, entry: Array
) -> Array:
    """Of the root in one entry of input i, by a central difference. NaN if it gets lost."""
    chosen = (jnp.arange(inputs[i].size) == entry).reshape(inputs[i].shape)
    changed = lambda step: [*inputs[:i], inputs[i] + step * chosen, *inputs[i + 1 :]]
    around = lambda step: _bracket(_line(function, changed(step)), root - near, root + near)
    least, both_ways = around(0).bend / 2, np.array([-1, 1])

    def lost(step: Array) -> Array:
        return found & ~jax.vmap(lambda step: around(step).bend >= least)(step * both_ways).all()

    def moved(step: Array) -> Array:
        place = _root(_line(function, changed(step)), around(step))
        return _moving(function, place, found, near, changed(step))

    # An input that is 0 has no size of its own, and is most likely a place on the line.
    size = lax.stop_gradient(jnp.maximum(abs(inputs[i].ravel()[entry]), abs(root) + near))
    first = epsilon() ** (1 / 3) * size
    last = first / 8.0**_MOST_SHRINKINGS
    step = loops.while_loop(lambda step: lost(step) & (step > last), lambda step: step / 8, first)
    before, after = jax.vmap(moved)(step * both_ways)
    return jnp.where(step > last, (after - before) / (2 * step), jnp.nan)
