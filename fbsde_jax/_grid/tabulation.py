"""The interpolant as a table of its polynomials, for values that are read at very many points.

A read is then a look-up and Horner's rule, and needs no Lagrange weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.precision import full_precision
from .grid import Axis, Grid
from .interpolation import interpolate, off_centre, stencil


class _Pieces(NamedTuple):
    """The intervals of an axis on each of which the interpolant is one polynomial.

    The first and the last lie beyond the edges. On a periodic axis they go unused.
    """

    axis: Axis
    terms: int

    @property
    def per_cell(self) -> int:
        """An odd number of even nodes is centred on a node, and so changes in mid-cell."""
        return 2 if self.terms % 2 and self.axis.grading is None else 1

    @property
    def ends(self) -> Array:
        edges = jnp.asarray(self.axis.edges)
        if self.per_cell == 2:
            edges = jnp.linspace(edges[0], edges[-1], 2 * len(edges) - 1)
        return jnp.pad(edges, 1, "reflect", reflect_type="odd")

    def coefficients(self, values: Array) -> Array:
        """From values along a last axis to (pieces, powers) of the place, from −½ to ½, in each."""
        ends, powers = self.ends, np.arange(self.terms)
        places = np.cos(np.pi * (powers + 0.5) / self.terms) / 2
        samples = ends[:-1, None] + jnp.diff(ends)[:, None] * (places + 0.5)
        sampled = interpolate(values, [stencil(self.axis, samples, self.terms - 1)])
        inverse = np.linalg.inv(places[:, None] ** powers)
        found = jnp.tensordot(sampled, inverse, (-1, 1), precision=full_precision())
        # The lines beyond the edges reach far, and would magnify any round-off in higher powers.
        beyond = np.isin(np.arange(len(samples)), [0, len(samples) - 1])
        return found * ~(beyond[:, None] & (powers > 1))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The piece of each x, and its place there."""
        axis, count = self.axis, self.per_cell * self.axis.cells
        position = self.per_cell * axis.position(x)
        piece = jnp.floor(lax.stop_gradient(position) + off_centre())
        if axis.periodic:
            return (piece % count + 1).astype(np.int32), position - piece - 0.5
        piece = jnp.clip(piece, -1, count)
        index = (piece + 1).astype(np.int32)
        if axis.grading is None:
            return index, position - piece - 0.5
        start, stop = (self.ends.at[index + side].get(mode="clip") for side in (0, 1))
        return index, (x - start) / (stop - start) - 0.5


def tabulated(values: Array, grid: Grid, degree: int) -> Callable[[Array], Array]:
    """`interpolate` with stencils of this degree, as a function of points along a last axis."""
    axes = grid.dimensions
    if any(axis.periodic and axis.size <= degree + 1 for axis in axes):  # It is trigonometric.
        stencils = lambda x: [stencil(axis, x[..., a], degree) for a, axis in enumerate(axes)]
        return lambda x: interpolate(values, stencils(x))
    pieces, table = [_Pieces(axis, min(degree + 1, axis.size)) for axis in axes], values
    for each in pieces:  # Each axis goes to the back, and its powers to the front.
        table = jnp.moveaxis(each.coefficients(jnp.moveaxis(table, -len(axes), -1)), -1, 0)

    def at(x: Array) -> Array:
        indices, places = zip(*(p.locate(x[..., a]) for a, p in enumerate(pieces)), strict=True)
        value = table.at[..., *indices].get(mode="clip", wrap_negative_indices=False)
        for place in places[::-1]:
            value, *lower = list(value)[::-1]
            for term in lower:
                value = value * place + term
        return value

    return at
