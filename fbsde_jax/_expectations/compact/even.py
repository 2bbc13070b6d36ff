"""An even axis beside a graded one, for the jumps' convolution. Their effect is smooth."""

import dataclasses
from typing import NamedTuple

from ..._base.arrays import xp
from ..._grid.grid import Axis
from ..._grid.interpolation import Stencil, stencil


class Even(NamedTuple):
    axis: Axis
    there: Stencil  # From the graded nodes to the even ones.
    back: Stencil


def beside(graded: Axis) -> Even:
    even = dataclasses.replace(graded, grading=None)
    at = lambda axis, other: stencil(axis, xp.minimum(other.nodes, other.upper), 3)
    return Even(even, at(graded, even), at(even, graded))
