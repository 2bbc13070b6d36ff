"""What an obstacle asks of each stage of a step: at the nodes, and between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.checks import epsilon
from ..._grid.cells import sloped, split_rule
from ..._grid.grid import Axis, Grid, mesh
from ..._problem.model import T, Term, X
from ..interface import once_unless
from .bands import Band, around
from .sweeps import Rows, ahead, behind, both_ways, larger


class _Tie(NamedTuple):
    """Where it applies, a node is at least `level` + `weight` times the one behind."""

    applies: Array
    level: Array
    weight: Array


class Contact(NamedTuple):
    """What the free boundary needs of the local operator. The last two go `both_ways`."""

    rate: Array  # Of the obstacle under it.
    mixing: Array  # The rate at which X moves by a cell.
    coupling: Array  # And by the cell ahead.
    height: Array  # Of Y above the obstacle, that cell away from the boundary, for a push of 1.


class Floors:
    def __init__(self, obstacle: Term, grid: Grid, peaked: bool) -> None:
        (axis,), points, index = grid.dimensions, mesh(grid), np.arange(grid.size)
        self.moves, self.inner = bool(obstacle.degree(T)), (index > 0) & (index < axis.last)
        self.leaps = obstacle.branches(T)
        self.samples = once_unless(self.moves, lambda t: obstacle.on(t, points))
        self.tie = once_unless(self.moves, lambda t: _tie(obstacle, axis, t) if peaked else None)

    def contact(self, t: Any, local: Band, cells: tuple[Array, Array]) -> Contact:
        # At a peak the rate is a spike, and says nothing of the push beside it.
        beside = jnp.maximum(*around(rate := local(self.samples(t))))
        rate, mixing = jnp.maximum(rate, beside - abs(beside) / 2), local.below + local.above
        diffuses = (4 * jnp.minimum(*local) > mixing) & (not self.leaps)
        height, ratio = diffuses / jnp.where(diffuses, mixing, 1), cells[1] / cells[0]
        coupling = both_ways(local.above, local.below)
        return Contact(rate, mixing, coupling, both_ways(height * ratio, height / ratio))

    def over(self, start: Array, contact: Contact, t: Array, h: Array) -> Callable[..., Any]:
        """From a stage to its floor, and to that on its change from `start` given the `Rows`."""
        below = start < (later := self.samples(t + h))
        # A kink on the grid dips below the floor. Lifting that would add mass, so steps too short
        # to smooth it leave it.
        unsmoothed = jnp.maximum(1 - h * contact.mixing / 2, 0) * self.inner
        floor = self.samples(t) - unsmoothed * jnp.where(below, later - start, 0)
        rise = (self.samples(t) - later) / h if self.moves else 0
        if tie := self.tie(t):
            tie = tie._replace(level=tie.level + tie.weight * behind(own := both_ways(start)) - own)

        def at(left: Array, implicit: Array, source: Array) -> tuple[Array, Any]:
            """The stage is `implicit` for so long, and leaves the share `left` of the step."""
            own = floor + left * (jnp.where(below, start, later) - floor)
            height = both_ways(rise - contact.rate - source) * contact.height

            def least(rows: Rows) -> Array:
                pasted = _pasted(rows, both_ways(own - start), height, implicit * contact.coupling)
                # The second stage carries on as the first began, so a sudden rise is spread.
                return larger(pasted, _tied(rows, tie, 1 - left * self.moves)) if tie else pasted

            return own, least

        return at


def _pasted(rows: Rows, floor: Array, height: Array, coupling: Array) -> Array:
    """A node's value if the free boundary lies in the cell ahead, a share θ of it away.

    Y leaves the obstacle as a parabola, whose curvature the push gives. So the node is height·θ²
    above it, and its equation sees the parabola go on to height·(1 − θ)² across the cell.
    """
    pushes, coupling = height > jnp.finfo(height.dtype).tiny ** 0.25, coupling * rows.pivot
    # In a short step `onward` changes sign, and a neighbour that is not held would lift the node.
    excess = rows.value + abs(rows.onward) * ahead(floor) - floor
    room = jnp.clip(excess / jnp.where(pushes, height, 1) + coupling, 0, 1 + coupling)
    root = jnp.sqrt(jnp.where(pushes, coupling**2 + (1 - coupling) * room, 1))
    return floor + jnp.where(pushes, height * (room / (coupling + root)) ** 2, 0)


def _tied(rows: Rows, tie: _Tie, share_of_rise: Array) -> Array:
    """Elimination has left the node behind as a function of this one."""
    level = jnp.where(tie.level > 0, share_of_rise * tie.level, tie.level)
    least = (level + tie.weight * behind(rows.value)) / (1 + tie.weight * behind(rows.onward))
    return jnp.where(tie.applies, least, -np.inf)


def _tie(obstacle: Term, axis: Axis, t: Any) -> _Tie | None:
    """On each side of a peak, a node is no lower than the chord from there to the next node."""
    rule = split_rule(sloped(lambda x: obstacle.switches(t, x[None])), axis, 1, 1)
    if not (rule.roots.size and obstacle.degree(X)):
        return None
    nodes, share, cell = axis.nodes, rule.roots[:, 0], jnp.arange(axis.cells)
    widths, samples = jnp.diff(nodes), obstacle.on(t, axis.sampled(nodes)[None])
    beside = lambda by: obstacle.on(t, axis.sampled(nodes[:-1] + (share + by) * widths)[None])
    peak = jnp.maximum(*jax.vmap(beside)(epsilon() ** 0.5 * jnp.array([-1, 1])))
    missed = peak > samples[:, :-1] + share * jnp.diff(samples)
    applies = missed & rule.found[:, 0] & (cell > 0) & (cell < axis.last - 1)

    def one_way(gap: Array, outwards: int) -> _Tie:
        weight = gap / (gap + jnp.roll(widths, -outwards))
        parts = jnp.broadcast_arrays(applies, (1 - weight) * peak, weight)
        return _Tie(*(jnp.pad(part, ((0, 0), (0, 1)[::-outwards])) for part in parts))

    return _Tie(*map(both_ways, one_way(share * widths, -1), one_way((1 - share) * widths, 1)))
