"""One axis of a tuned grid: what it covers, how its nodes are spread, and how it may change."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base.arrays import xp
from .._base.checks import fresh
from .._grid.grid import Axis

_LAYER = 0.3  # The share of the nodes that a boundary layer gets.
SIDES: np.ndarray = np.array([-1, 1])
Pair = tuple[float, float]  # For the lower and the upper side.


@dataclasses.dataclass(frozen=True)
class Extent:
    region: Pair
    reach: Pair  # From the region to the edges.
    walls: Pair  # Where the state space itself ends.
    box: Pair  # Where X stops.
    spread: float  # Of X at the horizon.
    points: int
    graded: bool
    focus: float | None = None  # A wall at which the nodes crowd, rather than in the region.
    layers: Pair = (0.0, 0.0)  # The e-folds by which cells shrink towards an edge.
    tight: bool = False  # Whether the focus is rather a jump in Y, where they crowd far more.

    @property
    def is_closed(self) -> bool:
        return bool((self._edges(self._far, self.box) != self._far).all())

    @property
    def length(self) -> float:
        """The span, in a coordinate in which the nodes are even and that is x in the region."""
        edges = self._edges(self._far, self.box)
        if not self.graded or self.is_closed:
            return float(np.ptp(edges))
        return float(np.ptp(self._stretched(edges, 1)) * self._core(1))

    def axis(self, scale: Any = 1.0, box: Any = None) -> Axis:
        """For a problem whose X goes `scale` times as far on each side, and stops at this `box`."""
        reach = SIDES * (self._far - self.region)
        own = np.array(self.box)
        # Stencils next to an edge are inexact, so keep some room around the region.
        scale = xp.maximum(scale, np.minimum(np.ptp(self.region) / 4 / reach, 1))
        far = self._far + SIDES * reach * (scale - 1)
        shaping = edges = self._edges(far, own)
        if box is not None:
            # A side that the grid was made to end on takes the edge along when it moves out.
            follows = (SIDES * (self._far - own) > 0) & (abs(box) < np.inf)
            moved = xp.where(follows, box, 0) - xp.where(follows, own, 0)
            edges = self._edges(far + fresh(SIDES) * xp.maximum(fresh(SIDES) * moved, 0), box)
        lower, upper = (xp.asarray(edge) for edge in edges)
        if not self.graded or self.is_closed:
            return Axis(
                lower, upper, self.points, grading=self._shares if any(self.layers) else None
            )
        start, stop = self._stretched(shaping, xp.min(scale))
        nodes = xp.sinh(start + (stop - start) * self._shares)
        return Axis(lower, upper, self.points, grading=(nodes - nodes[0]) / (nodes[-1] - nodes[0]))

    def refined(self, factor: float) -> "Extent":
        return dataclasses.replace(self, points=round_points(self.points * factor))

    def widened(self, factor: float) -> "Extent":
        lower, upper = (factor * reach for reach in self.reach)
        return dataclasses.replace(self, reach=(lower, upper))

    @property
    def _far(self) -> np.ndarray:
        """The edges if nothing is in the way, rounded outwards to print in a few digits."""
        unit = 10.0 ** (1 - np.floor(np.log10(self.reach)))
        return SIDES * np.ceil((SIDES * np.array(self.region) + self.reach) * unit) / unit

    @property
    def _shares(self) -> np.ndarray:
        """From 0 to 1, evenly but for the layers."""
        if not any(self.layers):
            return np.linspace(0, 1, self.points)
        middles = (np.arange(self.points - 1) + 0.5) / (self.points - 1)
        depths = 1 - np.stack([middles, 1 - middles], axis=1) / _LAYER
        ends = np.cumsum(1 / np.prod(1 + np.exp(depths * self.layers), axis=1))
        return np.append(0, ends / ends[-1])

    def _edges(self, far: Any, box: Any) -> Any:
        sides = fresh(SIDES)
        return sides * xp.minimum(xp.minimum(sides * far, sides * self.walls), sides * box)

    def _core(self, scale: Any) -> Any:
        width = (
            scale * self.spread / 30
            if self.tight
            else np.ptp(self.region) / 2 + scale * self.spread
        )
        return xp.maximum(width, scale * max(self.reach) / (100 if self.focus is None else 1000))

    def _stretched(self, edges: Any, scale: Any) -> Any:
        centre = np.mean(self.region) if self.focus is None else self.focus
        return xp.arcsinh((edges - centre) / self._core(scale))


def round_points(points: float) -> int:
    """The next number of the form 4, 5 or 6 times a power of two: see `capacity_for`."""
    unit = 2 ** max(math.floor(math.log2(points)) - 2, 0)
    count = math.ceil(points / unit - 1e-9)
    return unit * (count + (count == 7))
