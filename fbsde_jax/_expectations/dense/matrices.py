"""A Lévy measure's jumps between the nodes of an axis, integrated cell by cell.

In each cell u is the polynomial through the nodes around it. Jumps into the two cells that touch a
node go by Taylor's series, and their first moment is left to join the drift.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import take, xp
from ..._base.quadrature import legendre
from ..._grid.cells import lagrange
from .density import Density

REACH = 3  # Nodes on each side of a cell.
_OFFSETS = np.arange(1 - REACH, REACH + 1)
_SAMPLES = np.sin(np.linspace(0, np.pi / 2, 2 * REACH)) ** 2  # Of a cell, with its ends.


class Matrices(NamedTuple):
    """Bands have axes for the cell below a node and that above, for nodes, and for neighbours."""

    jumps: Any  # ∫ (u(x + e) − u(x)) ν(de), but for `short_mean`·u′.
    short_mean: Any
    slopes: Any
    bends: Any
    mean: Any

    def padded(self, size: int, dtype: Any) -> "Matrices":
        spare, whole = (0, size - len(self.jumps)), (0, 0)
        widths: Any = spare, spare, (whole, spare, whole), (whole, spare, whole)
        arrays = [*map(np.pad, self, widths), self.mean]
        return Matrices(*(np.asarray(each, dtype) for each in arrays))


def matrices(density: Density, nodes: Any, open_sides: tuple[Any, Any]) -> Matrices:
    """u goes straight on beyond an open side, and is level beyond the others."""
    count = len(nodes)
    widths, unit = xp.diff(nodes), legendre(2 * REACH)[0]
    basis = _basis(nodes, unit)
    jumps, moment = _distant(density, nodes, basis)
    fit, series = np.linalg.inv(np.vander(unit, increasing=True)), []
    for side, is_open in zip((-1, 1), open_sides, strict=True):
        # Mirrored, the side is the upper one. Its last node has no cell, and takes the one before.
        own, width = basis[::side, ::side, ::side], xp.pad(widths[::side], (0, 1), "edge")
        taylor = xp.pad((own[:, :, None] * fit).sum(axis=-1), ((0, 0), (1, 0), (0, 0)))
        taylor = xp.concatenate([taylor, xp.roll(taylor[-1:], -1, axis=1)])
        near = (taylor[..., 2:] * density.within(side, width, 2 * REACH - 1)[:, None]).sum(axis=-1)
        depth = side * (nodes[::side][-1] - nodes[::side])
        mass, length = density.beyond(side, xp.maximum(depth, width))
        lever = is_open * (length - depth * mass) / width[-1]
        beyond = xp.pad(xp.stack([-lever, mass + lever], axis=1), ((0, 0), (count - 2, 0)))
        jumps += (_spread(near) + beyond)[::side, ::side]
        moment += side * length[::side]
        step = side * width[:, None]
        derivatives = taylor[..., 1] / step, 2 * taylor[..., 2] / step**2
        series.append(xp.stack(derivatives)[:, ::side, ::side])
    slopes, bends = xp.stack(series, axis=1)
    jumps -= xp.diag(jumps.sum(axis=1))
    return Matrices(jumps, density.mean - moment, slopes, bends, density.mean)


def _spread(band: Any) -> Any:
    """The square matrix that has these diagonals."""
    count, width = band.shape
    skewed = xp.pad(band, ((0, 0), (0, count + 1))).ravel()[: count * (count + width)]
    return skewed.reshape(count, -1)[:, REACH : REACH + count]


def _basis(nodes: Any, places: np.ndarray) -> Any:
    """Of shape (cells, nodes around, places). Near an edge the degree falls, to stay centred.

    Where cells grow quickly, polynomials in x lean downwind and are unstable. So x and u are both
    polynomials in the nodes' index, and only within the cell is one fitted to the other.
    """
    cell = np.arange(last := len(nodes) - 1)[:, None]
    used = abs(_OFFSETS - 0.5) < np.minimum(cell + 1, last - cell)
    by_index = lagrange(_OFFSETS[None], used, _SAMPLES[None])
    around = take(nodes, np.clip(cell + _OFFSETS, 0, last)) - nodes[:-1, None]
    x = (by_index * (around / around[:, REACH, None])[..., None]).sum(axis=1)
    by_place = lagrange(x, np.ones((1, len(_SAMPLES)), bool), places[None])
    return (by_index[..., None] * by_place[:, None]).sum(axis=2)


def _distant(density: Density, nodes: Any, basis: Any) -> tuple[Any, Any]:
    """The weights of u, and the first moment, for jumps into cells that do not touch their node."""
    count = len(nodes)
    unit, weights = legendre(2 * REACH)
    widths, apart = xp.diff(nodes)[:, None, None], np.arange(count - 1)[:, None] - np.arange(count)
    sizes = (nodes[:-1, None] - nodes)[:, None] + widths * unit[:, None]
    lengths = density.per_log(sizes) * (widths * weights[:, None]) * (abs(apart + 0.5) > 1)[:, None]
    by_cell = xp.matmul(basis, lengths / abs(sizes))
    columns = sum(xp.pad(by_cell[:, k], ((k, 2 * REACH - 1 - k), (0, 0))) for k in range(2 * REACH))
    moment = (lengths.sum(axis=1) * np.sign(apart + 0.5)).sum(axis=0)
    return columns[REACH - 1 : REACH - 1 + count].T, moment  # type: ignore[index]
