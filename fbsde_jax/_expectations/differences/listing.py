"""Concrete jumps on one axis, set up on the host so that one program serves any count of marks."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._base.compiling import Program, to_host
from ..._base.quadrature import legendre
from ..._grid.grid import Axis, Grid, mesh
from ..._grid.interpolation import stencil
from ..._problem.model import Box, JumpModel
from ..mark_rules import resolution, rule_at
from .landings import Nodes, describe, laid_out, sizes_of
from .sides import land_inside

_ROOM, _CHUNK = 72, 64  # Chunks, and nodes in each.
_sizes_of = Program(sizes_of)


class _Listed(NamedTuple):
    nodes: Nodes  # In chunks.
    chunks: Any  # How many are in use.
    matrices: Any


def listed(jumps: JumpModel, box: Box | None, grid: Grid, count: int, degree: int) -> JumpModel:
    """The jumps with their nodes and matrices, in shapes that are the same for most counts."""
    box, grid = to_host((box, grid))
    nodes = to_host(_nodes_of(jumps, count, *resolution(jumps, grid)))
    chunks, (axis,) = -(-len(nodes.marks) // _CHUNK), grid.dimensions
    nodes, starts = laid_out(nodes, max(_ROOM, chunks), _CHUNK), axis.nodes[: axis.last + 1]
    points, chunk = mesh(grid), lambda i: jax.tree.map(lambda leaf: leaf[i], nodes)
    parts = to_host([_sizes_of(jumps.size, 0.0, points, chunk(i)) for i in range(chunks)])
    sizes, widths = np.concatenate(parts, axis=1)[:, :, 0, : len(starts)]
    landing = starts + sizes
    share: Any = 1.0
    if box is not None:
        landing, share = land_inside(landing, abs(widths), box.lower[0], box.upper[0])
    weights = nodes.weights[:chunks].reshape(-1, 2).T[..., None] * share
    matrices = _matrices(axis, landing, weights, degree).astype(sizes.dtype)
    return replace(jumps, listed=_Listed(nodes, np.asarray(chunks), matrices))


@Program
def _nodes_of(jumps: JumpModel, count: int, spacing: Array, span: Array) -> Nodes:
    return describe(jumps, rule_at(jumps, count, spacing, span))


def _matrices(axis: Axis, landing: Any, weights: np.ndarray, degree: int) -> np.ndarray:
    """For each set of weights, from values at the nodes to their sum where each node's jumps land.

    The interpolant is one polynomial in each cell, so only moments of the landings there matter.
    """
    starts = landing.shape[1]
    ends = np.r_[axis.lower - axis.span, axis.nodes[:starts], axis.upper + axis.span]
    cell = np.searchsorted(ends[1:-1], landing)
    place = 2 * (landing - ends[cell]) / np.diff(ends)[cell] - 1
    outside, bins = (cell == 0) | (cell == starts), (cell * starts + np.arange(starts)).ravel()
    moments, terms = [], weights * np.ones_like(place)
    for power in range(degree + 1):
        moments.append([np.bincount(bins, each.ravel(), starts * (starts + 1)) for each in terms])
        place = np.where(outside, 0, place) if power == 1 else place  # There it is a line.
        terms = terms * place
    unit = legendre(degree + 1)[0]
    indices, values = stencil(axis, ends[:-1, None] + np.diff(ends)[:, None] * unit, degree)
    series = np.linalg.solve(np.vander(2 * unit - 1, increasing=True), values)
    by_cell = np.reshape(moments, (degree + 1, 2, starts + 1, starts)).transpose(2, 1, 3, 0)
    matrices = np.zeros((axis.size, 2, axis.size))
    for columns, shares in zip(indices[:, 0], by_cell @ series[:, None], strict=True):
        matrices[columns, :, :starts] += np.moveaxis(shares, -1, 0)
    return np.ascontiguousarray(np.moveaxis(matrices, 0, -1))
