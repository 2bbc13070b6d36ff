"""Jumps on a grid: quadrature over the marks, and interpolation where each one lands."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import loops
from ..._base.precision import full_precision
from ..._grid.grid import Grid, along, mesh
from ..._grid.interpolation import Stencil, interpolate, resample, stencil
from ..._problem.model import Box, JumpModel, T, Term, X
from ..mark_rules import MarkRule
from .sides import land_inside

# Numbers held at once while summing over nodes, and kept from step to step.
CHUNK, KEPT = 2**22, 2**24
LARGEST_MATRIX = 2048


class Nodes(NamedTuple):
    """Some of the quadrature's nodes, along a first axis."""

    marks: Array
    weights: Array  # (nodes, 2)
    widths: Array  # Of the interval of marks that each node stands for.
    tails: Array  # The mass of a Lévy measure's marks that are at least as large; else 1.


class _Landed(NamedTuple):
    sizes: Array  # (nodes, q, N or 1)
    stencils: list[Stencil | None]
    inside: list[Array]  # For each axis, the share that lands between its absorbing sides.


class Landings:
    """The jumps at one time, for unit intensity. Marks are taken in chunks of bounded size.

    Without a `rule` they are those of `jumps.listed`.
    """

    def __init__(
        self,
        jumps: JumpModel,
        box: Box | None,
        grid: Grid,
        rule: MarkRule | None,
        degree: int,
        t: Any,
    ) -> None:
        self.jumps, self.box, self.grid, self.degree, self.t = jumps, box, grid, degree, t
        self.points, self.moving = mesh(grid), jumps.moving_axes
        # Whether each coordinate of the landing point follows from the same one at the start.
        self.separable = len(grid.shape) == 1 or not jumps.size.degree(X)
        self.chunks = self.kept = None
        if rule is None:
            self.nodes, self.chunks, self.matrices = jumps.listed
            self.mass = self.nodes.weights.sum(axis=(0, 1))
            return
        count, size = len(rule.marks), grid.shape[self.moving[0]]
        entries = (degree + 1) * (
            sum(grid.shape) if self.separable else grid.size * len(self.moving)
        )
        reused = len(grid.shape) > 1 or not jumps.size.degree(T)
        as_matrix = self.separable and len(self.moving) == 1 and reused
        as_matrix &= size <= min(LARGEST_MATRIX, 4 * count * (degree + 1))
        reads = degree + 1 if self.separable else (degree + 1) ** len(self.moving)
        self.nodes = _in_chunks(describe(jumps, rule), max(CHUNK // (grid.size * reads), 1))
        self.mass = rule.weights.sum(axis=1)
        self.kept = loops.map(self._land, self.nodes) if count * entries <= KEPT else None
        self.matrices = self._total(self._matrices) if as_matrix else None

    def change(self, field: Array, weighted: bool) -> Array:
        """∫ (u(x + c) − u(x)) ν(de), with η if `weighted`, and with u = 0 outside the box."""
        which = int(weighted)
        if self.matrices is not None:
            axis = self.moving[0] + 1
            # Two rows make it a library's product, which is as quick in a hasty program.
            rows = field if self.chunks is None else jnp.concatenate([field, -field])
            product = jnp.tensordot(
                self.matrices[which], rows, (1, axis), precision=full_precision()
            )
            return jnp.moveaxis(product, 0, axis)[: len(field)] - self.mass[which] * field

        def term(nodes: Nodes, landed: _Landed) -> Array:
            values = jax.vmap(self._read, (None, 0))(field, landed.stencils)
            return _sum(nodes.weights[:, which], values - field)

        return self._total(term)

    def mean(self) -> Array:
        """∫ c ν(de), of shape (q, N or 1)."""
        return self._total(lambda nodes, landed: _sum(nodes.weights[:, 0], landed.sizes))

    def frequent_moments(self, exposure: Array) -> Array:
        """∫ (c, |c|, c²) ν(de) over the jumps that occur more than once in `exposure` = λ·h."""

        def term(nodes: Nodes, landed: _Landed) -> Array:
            frequent = 1 - 1 / (1 + (exposure * nodes.tails) ** 4)
            powers = jnp.stack([landed.sizes, abs(landed.sizes), landed.sizes**2], axis=1)
            return _sum(frequent * nodes.weights[:, 0], powers)

        return self._total(term)

    def stopped(self, box: Box, t: Any) -> Array:
        """What `change` leaves out: ∫ value(t, x + c) ν(de) outside the box, without η and with."""

        def term(nodes: Nodes, landed: _Landed) -> Array:
            values = jax.vmap(box.value.on, (None, 0))(t, self.points + landed.sizes)
            inside = math.prod(self._on_grid(share, a) for a, share in enumerate(landed.inside))
            outside = jnp.where(inside < 1, values, 0) * (1 - inside)  # type: ignore[operator]
            return jax.vmap(_sum, (1, None))(nodes.weights, outside)

        return self._total(term)

    def _total(self, term: Callable[[Nodes, _Landed], Array]) -> Array:
        @jax.checkpoint
        def chunk(item: tuple[Nodes, _Landed | None]) -> Array:
            nodes, kept = item
            return term(nodes, kept or self._land(nodes))

        items = self.nodes, self.kept
        first = jax.tree.map(lambda leaf: leaf[0], items)
        if len(self.nodes.marks) == 1:
            return chunk(first)
        zero = jnp.zeros_like(jax.eval_shape(chunk, first))
        if self.chunks is not None:
            add = lambda i, total: total + chunk(jax.tree.map(lambda leaf: leaf[i], items))
            return loops.fori_loop(0, self.chunks, add, zero)
        return loops.scan(lambda total, item: (total + chunk(item), None), zero, items)[0]

    def _land(self, nodes: Nodes) -> _Landed:
        sizes, widths = sizes_of(self.jumps.size, self.t, self.points, nodes)
        stencils: list[Stencil | None] = []
        inside = []
        for a, axis in enumerate(self.grid.dimensions):
            landing = (axis.nodes if self.separable else self.points[a]) + sizes[:, a]
            share = jnp.ones_like(landing)
            if self.box and a in self.moving:
                sides = self.box.lower[a], self.box.upper[a]
                landing, share = land_inside(landing, abs(widths[:, a]), *sides)
            if a in self.moving:
                indices, weights = stencil(axis, landing, self.degree)
                stencils.append(Stencil(indices, weights * share[..., None]))
            else:
                stencils.append(None)
            inside.append(share)
        return _Landed(sizes, stencils, inside)

    def _read(self, field: Array, stencils: list[Stencil | None]) -> Array:
        if self.separable:
            return resample(field, stencils)
        own = jnp.indices(self.grid.shape).reshape(len(stencils), -1, 1)
        staying = (Stencil(index, jnp.ones(index.shape)) for index in own)
        full = [moved or stay for moved, stay in zip(stencils, staying, strict=True)]
        # Or else XLA works out an axis's indices again for each node of the other axes.
        full = [Stencil(lax.optimization_barrier(indices), weights) for indices, weights in full]
        return interpolate(field, full).reshape(field.shape)

    def _matrices(self, nodes: Nodes, landed: _Landed) -> Array:
        indices, weights = landed.stencils[self.moving[0]]  # type: ignore[misc]
        size = indices.shape[1]
        build = lambda w: (
            jnp.zeros((size, size))
            .at[np.arange(size)[:, None], indices]
            .add(along(w, 0, 3) * weights)
        )
        return jnp.stack([build(w) for w in nodes.weights.T])

    def _on_grid(self, share: Array, axis: int) -> Array:
        if self.separable:
            shape = self.grid.shape
            spread = lambda row: jnp.broadcast_to(along(row, axis, len(shape)), shape).ravel()
            share = jax.vmap(spread)(share)
        return share[:, None]


def describe(jumps: JumpModel, rule: MarkRule) -> Nodes:
    marks, weights = rule
    spread = jumps.marks.continuous and len(marks) > 1
    widths = jnp.gradient(marks) if spread else jnp.zeros_like(marks)
    tails = jnp.ones(len(marks))
    if jumps.infinite:
        tails = jnp.sum((abs(marks) >= abs(marks)[:, None]) * weights[0], axis=1)
    return Nodes(marks, weights.T, widths, tails)  # type: ignore[arg-type]


def sizes_of(size: Term, t: Any, points: Array, nodes: Nodes) -> tuple[Array, Array]:
    """The jumps from each point, and the widths that they stand for."""
    at_marks = jax.vmap(lambda mark: size.on(t, points, mark))
    return jax.jvp(at_marks, (nodes.marks,), (nodes.widths,))


def _in_chunks(nodes: Nodes, most: int) -> Nodes:
    chunks = -(-len(nodes.marks) // most)
    return laid_out(nodes, chunks, -(-len(nodes.marks) // chunks))


def laid_out(nodes: Nodes, chunks: int, size: int) -> Nodes:
    """In equal chunks, filled up with copies that have no weight."""
    count, index = len(nodes.marks), np.arange(chunks * size).reshape(chunks, size)
    nodes = jax.tree.map(lambda leaf: leaf[np.minimum(index, count - 1)], nodes)
    return nodes._replace(weights=nodes.weights * (index < count)[..., None])


def _sum(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights, values, 1, precision=full_precision())
