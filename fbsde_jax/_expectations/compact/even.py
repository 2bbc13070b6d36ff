"""An even axis beside a graded one, for the jumps' convolution. Their effect is smooth."""

from typing import Any, NamedTuple

from ..._base.compiling import namespace
from ..._grid.grid import Axis
from ..._grid.interpolation import Stencil, stencil

_THINNING = 4


class Even(NamedTuple):
    axis: Axis
    there: Stencil  # From the graded nodes to the even ones.
    back: Stencil


def beside(graded: Axis) -> Even:
    xp = namespace(graded)
    thinned: Any = lambda count: count // _THINNING + 4 * (count < 32)
    live = None if graded.live is None else xp.asarray(thinned(graded.live))
    even = Axis(graded.lower, graded.upper, thinned(graded.size), live=live)
    at = lambda axis, other: stencil(axis, xp.minimum(other.nodes, other.upper), 3)
    return Even(even, at(graded, even), at(even, graded))
