"""Quadrature from one node at a time, for sizes of any form, controls, and nonlinear integrands.

A field becomes a polynomial in each cell, which is cheap to read wherever jumps land.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import take
from ..._base.quadrature import legendre
from ..._base.trees import pytree
from ..._grid.grid import Axis, Grid, mesh
from ..._grid.interpolation import Stencil, interpolate, off_centre, resample, stencil
from ..._problem.model import JumpModel, Model
from ..interface import Field
from ..sides import land_inside
from .quadrature import Chunks, MarkNodes, Quadrature, Sums, chunks_of


class Node(NamedTuple):
    """One node of the grid. For all of them, a last axis runs over the nodes."""

    x: Array
    indices: Array  # On each axis.
    u: Array


def nodes_of(grid: Grid, u: Field) -> Node:
    index: Any = np.indices(grid.shape).reshape(len(grid.shape), -1)
    return Node(mesh(grid), index, u)


@pytree
class Pointwise:
    chunks: Chunks

    collects: ClassVar[bool] = True

    def integral(self, model: Model, source: int, grid: Grid) -> Callable[..., "PointwiseIntegral"]:
        jumps = model.jumps[source]
        expansions = [
            _expansion(axis, _terms(jumps)) if a in jumps.moving_axes else None
            for a, axis in enumerate(grid.dimensions)
        ]
        return lambda *when: PointwiseIntegral(expansions, self.chunks, model, source, grid, *when)


def pointwise(model: Model, source: int, grid: Grid, count: int, shared: bool = False) -> Pointwise:
    """If `shared`, the result has the same shapes for most counts of nodes."""
    jumps = model.jumps[source]
    reads = _terms(jumps) ** len(jumps.moving_axes) * model.terminal.shape[0]
    return Pointwise(chunks_of(jumps, grid, count, None if shared else grid.size * reads))


class PointwiseIntegral(Quadrature):
    def __init__(self, expansions: list[Stencil | None], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.expansions = expansions

    def change(self, u: Field, weighted: bool) -> Field:
        """Where Γ has an integrand, η is 0."""
        if weighted and self.jumps.integrand:
            return jnp.zeros_like(u)
        sums = self.sums(u)
        return sums.gamma if weighted else sums.change

    def sums(self, u: Field) -> Sums:
        """At every node, under its control."""
        return jax.vmap(self.reader(u), -1, -1)(nodes_of(self.grid, u), self.control)

    def reader(self, u: Field) -> Callable[[Node, Array | None], Sums]:
        """The sums at one node, under any control."""
        table = resample(u.reshape(-1, *self.grid.shape), self.expansions)

        def sums(node: Node, control: Array | None) -> Sums:
            jumps = self.under(control)

            def term(nodes: MarkNodes) -> Sums:
                at_mark = lambda mark, width: self._at_mark(table, jumps, node, mark, width)
                terms = jax.vmap(at_mark)(nodes.marks, nodes.widths)
                return Sums(*(jnp.sum(nodes.weights[:, :1] * each, axis=0) for each in terms))

            return self.chunks.total(term)

        return sums

    def _at_mark(
        self, table: Array, jumps: JumpModel, node: Node, mark: Array, width: Array
    ) -> Sums:
        t, x = self.t, node.x
        size, spread = jax.jvp(lambda mark: jumps.size(t, x, mark), (mark,), (width,))

        landed, start = self.model.pushed(x + size), node.u
        if self.model.reflecting:
            start -= self.model.reward(t, x + size)

        def from_value(value: Array) -> Array:
            change = value - start
            if jumps.integrand is None:
                return jnp.append(change, jumps.weight(mark) * change)
            return jnp.append(change, jumps.integrand(t, x, mark, change))

        if (box := self.model.box) is None:
            both = from_value(self._read(table, landed, node.indices))
        else:
            destination, shares = land_inside(landed, abs(spread), box.lower, box.upper)
            inside = shares[np.array(jumps.moving_axes)].prod()
            within = self._read(table, destination, node.indices)
            beyond = jnp.where(inside < 1, box.value(t, landed), within)
            both = inside * from_value(within) + (1 - inside) * from_value(beyond)
        return Sums(both[: len(node.u)], both[len(node.u) :], -size * jumps.compensated)

    def _read(self, table: Array, x: Array, index: Array) -> Array:
        if len(axes := self.grid.dimensions) == 1:  # A cell's series is then one row, read at once.
            cells, powers = _powers(axes[0], x[0], terms := _terms(self.jumps))
            rows = take(table.T.reshape(-1, terms, len(table)), cells[0] // terms)
            return sum((rows[k] * powers[k] for k in range(1, terms)), rows[0] * powers[0])
        stencils = [
            _powers(axis, x[a], _terms(self.jumps))
            if a in self.jumps.moving_axes
            else Stencil(index[a, None], jnp.ones(1))
            for a, axis in enumerate(self.grid.dimensions)
        ]
        return interpolate(table, stencils)


def _terms(jumps: JumpModel) -> int:
    """Of a cell's polynomial along each axis. A read takes this to the power of the axes."""
    return 8 if len(jumps.moving_axes) < 3 else 4


def _expansion(axis: Axis, terms: int) -> Stencil:
    """From values at the nodes to the power series about the middle of each cell, end to end."""
    unit = legendre(terms)[0]
    edges = jnp.asarray(axis.edges)
    indices, values = stencil(axis, edges[:-1, None] + jnp.diff(edges)[:, None] * unit, terms - 1)
    fit = np.linalg.inv(np.vander(2 * unit - 1, increasing=True))
    weights = jnp.einsum("kp,cpj->ckj", fit, values)
    return Stencil(jnp.repeat(indices[:, 0], terms, axis=0), weights.reshape(-1, values.shape[-1]))


def _powers(axis: Axis, x: Array, terms: int) -> Stencil:
    """Where a cell's series is and its weights. Beyond an edge, the last cell's chord goes on."""
    position = axis.position(x)
    cell = jnp.floor(lax.stop_gradient(position) + off_centre()).astype(int)
    inside = cell if axis.periodic else jnp.clip(cell, 0, axis.last - 1)
    share = position - inside
    if axis.grading is not None:
        edges = jnp.asarray(axis.edges)
        share = (x - edges[inside]) / (edges[inside + 1] - edges[inside])
    s, k = 2 * share - 1, np.arange(terms)
    powers = jnp.where(k & 1, s, 1)
    for bit in (2, 4):
        powers *= jnp.where((k & bit > 0) & (cell == inside), s**bit, 1)
    return Stencil(inside % axis.cells * terms + k, powers)
