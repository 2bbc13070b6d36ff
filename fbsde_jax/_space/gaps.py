"""How far a stationary Y is outside a bound. On a line that counts between the nodes too."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._grid.grid import Grid, live_nodes, mesh
from .._problem.bounds import Bound
from .compact import behind, both_ways
from .free_boundary import peaks
from .interface import Field


class Gap:
    def __init__(self, bound: Bound, grid: Grid) -> None:
        self.signed, self.floor, self.live = (
            bound.signed,
            bound.on(0.0, mesh(grid)),
            live_nodes(grid),
        )
        self.on_a_line, self.nodes = len(grid.shape) == 1, grid.dimensions[0].nodes
        self.tie = peaks(bound, grid.dimensions[0], 0.0) if self.on_a_line else None

    def __call__(self, y: Field, held: Array) -> Field:
        y = self.signed(y)
        least = self.floor + self._ghosts(y, held)[0]
        if tie := self.tie:
            own, x = both_ways(y), both_ways(self.nodes)
            gap = lambda field: field - behind(field)
            # At a node that is held, the parabola through the next two takes the chord's place.
            first, second = (jnp.where(each == 0, 1, each) for each in (gap(x), behind(gap(x))))
            bend = both_ways(held) * gap(gap(own) / first) / (first + second)
            chords = tie.level + tie.weight * (behind(own) - bend * first**2 / (1 - tie.weight))
            chords = jnp.where(tie.applies, chords, -np.inf)
            least = jnp.maximum(least, _either_way(chords))
        return least - y

    def without_ghosts(self, y: Field, held: Array) -> Field:
        return y - self.signed(self._ghosts(self.signed(y), held)[1])

    def _ghosts(self, y: Field, held: Array) -> tuple[Array, Array]:
        """Y leaves the bound as a parabola, whose vertex lies between nodes.

        The last node that is held is raised onto that parabola, which gains an order. This is by
        how much, and how much of that is only a ghost, since the node lies past the vertex.
        """
        if not self.on_a_line:
            return jnp.zeros(()), jnp.zeros(())
        own, free = both_ways(y - self.floor), behind(both_ways(~held & self.live))
        third = behind(second := behind(first := behind(own)))
        bend = jnp.minimum(own - 2 * first + second, first - 2 * second + third)
        pastes = both_ways(held) & free & behind(free) & (bend > 0)
        bend = jnp.where(pastes, bend, 1)
        cells = jnp.clip((4 * first - 3 * own - second) / (2 * bend), -1, 1)  # From the vertex.
        height = pastes * bend * cells**2 / 2
        return _either_way(height), _either_way(height * (cells < 0))


def _either_way(both: Array) -> Array:
    return jnp.where(both[0] > both[1, :, ::-1], both[0], both[1, :, ::-1])
