"""What an obstacle asks of each stage of a step, at the nodes and at its peaks between them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.checks import epsilon
from ..._grid.cells import sloped, split_rule
from ..._grid.grid import Axis, Grid, mesh
from ..._problem.model import T, Term, X
from ..interface import once_unless
from .sweeps import Tie


class Floors:
    def __init__(self, obstacle: Term, grid: Grid, peaked: bool) -> None:
        (axis,), points, index = grid.dimensions, mesh(grid), jnp.arange(grid.size)
        self.moves, self.inner = bool(obstacle.degree(T)), (index > 0) & (index < axis.last)
        self.samples = once_unless(self.moves, lambda t: obstacle.on(t, points))
        self.ties = once_unless(self.moves, lambda t: _ties(obstacle, axis, t) if peaked else [])

    def over(self, start: Array, mixing: Array, t: Array, h: Array) -> Callable[[Array], Any]:
        """From the share of the step that a stage leaves to its floor, and the ties on its change.

        `mixing` is how often in the step X moves by a cell.
        """
        below = start < (later := self.samples(t + h))
        # A kink on the grid dips below the floor. Lifting that would add mass, so steps too short
        # to smooth it leave it.
        unsmoothed = jnp.maximum(1 - mixing / 2, 0) * self.inner
        floor = self.samples(t) - unsmoothed * jnp.where(below, later - start, 0)
        ties = [
            tie._replace(level=tie.level + tie.weight * jnp.roll(start, by, -1) - start)
            for tie, by in zip(self.ties(t), (1, -1), strict=False)
        ]

        def at(left: Array) -> tuple[Array, list[Tie]]:
            # The second stage carries on as the first began, so a sudden rise has to be spread.
            spread = lambda rise: jnp.where(self.moves & (rise > 0), (1 - left) * rise, rise)
            own = floor + left * (jnp.where(below, start, later) - floor)
            return own, [tie._replace(level=spread(tie.level)) for tie in ties]

        return at


def _ties(obstacle: Term, axis: Axis, t: Any) -> list[Tie]:
    """On each side of a peak, a node is no lower than the chord from there to the next node."""
    rule = split_rule(sloped(lambda x: obstacle.switches(t, x[None])), axis, 1, 1)
    if not (rule.roots.size and obstacle.degree(X)):
        return []
    nodes, share, cell = axis.nodes, rule.roots[:, 0], jnp.arange(axis.cells)
    widths, samples = jnp.diff(nodes), obstacle.on(t, axis.sampled(nodes)[None])
    beside = lambda by: obstacle.on(t, axis.sampled(nodes[:-1] + (share + by) * widths)[None])
    peak = jnp.maximum(*jax.vmap(beside)(epsilon() ** 0.5 * jnp.array([-1, 1])))
    missed = peak > samples[:, :-1] + share * jnp.diff(samples)
    applies = missed & rule.found[:, 0] & (cell > 0) & (cell < axis.last - 1)

    def tie(gap: Array, outwards: int) -> Tie:
        weight = gap / (gap + jnp.roll(widths, -outwards))
        parts = jnp.broadcast_arrays(applies, (1 - weight) * peak, weight)
        return Tie(*(jnp.pad(part, ((0, 0), (0, 1)[::-outwards])) for part in parts))

    return [tie(share * widths, -1), tie((1 - share) * widths, 1)]
