"""Integrals over the jumps from one node at a time, where no linear operator gives them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import loops
from .._base.precision import full_precision
from .._base.quadrature import legendre
from .._grid.grid import Axis, Grid
from .._grid.interpolation import Stencil, interpolate, off_centre, resample, stencil
from .._problem.model import JumpModel, Model
from .interface import Scheme
from .mark_rules import default_nodes, mark_rule, share_of

_READS_AT_ONCE = 2**23


class Sums(NamedTuple):
    """For unit intensity, with U = u(x + c) − u(x)."""

    change: Array  # ∫ U ν(de)
    gamma: Array  # ∫ U η ν(de), or ∫ integrand ν(de)
    mean: Array  # ∫ c ν(de)


class JumpSums:
    """A field becomes a polynomial in each cell, which is cheap to read wherever jumps land."""

    def __init__(self, jumps: JumpModel, model: Model, grid: Grid, scheme: Scheme) -> None:
        self.box, self.grid, self.moving = model.box, grid, jumps.moving_axes
        nodes = share_of(getattr(scheme, "mark_nodes", None) or default_nodes(model), model, jumps)
        self.marks, (self.weights, _) = mark_rule(jumps, grid, nodes)
        self.terms = 8 if len(self.moving) < 3 else 4
        self.expansions = [
            _expansion(axis, self.terms) if a in self.moving else None
            for a, axis in enumerate(grid.dimensions)
        ]
        self.batch = max(_READS_AT_ONCE // (grid.size * self.terms ** len(self.moving)), 1)

    def of(self, field: Array, t: Array) -> Callable[[JumpModel, Array, Array, Array], Sums]:
        """The sums for a field of shape (p, N), from the jumps and a node's x, value and index."""
        table = resample(field.reshape(-1, *self.grid.shape), self.expansions)

        def sums(jumps: JumpModel, x: Array, y: Array, index: Array) -> Sums:
            def at_mark(mark: Array) -> Sums:
                size = jumps.size(t, x, mark)
                change = self._read(table, t, x + size, index) - y
                if jumps.integrand is None:
                    return Sums(change, jumps.weight(mark) * change, size)
                return Sums(change, jumps.integrand(t, x, mark, change), size)

            if self.batch >= len(self.marks):
                terms = jax.vmap(at_mark)(self.marks)
            else:
                terms = loops.map(jax.checkpoint(at_mark), self.marks, batch_size=self.batch)
            return Sums(*(jnp.sum(self.weights[:, None] * term, axis=0) for term in terms))

        return sums

    def frequent_moments(self, jumps: JumpModel, t: Array, x: Array, exposure: Array) -> Array:
        """∫ (c, |c|, c²) ν(de) over the jumps that occur more than once in `exposure` = λ·h."""
        if jumps.infinite:
            exposure *= jnp.sum((abs(self.marks) >= abs(self.marks)[:, None]) * self.weights, 1)
        weights = self.weights * (1 - 1 / (1 + exposure**4))
        sizes = jax.vmap(jumps.size, (None, None, 0))(t, x, self.marks)
        return jnp.sum(weights[:, None] * jnp.stack([sizes, abs(sizes), sizes**2]), axis=1)

    def _read(self, table: Array, t: Array, x: Array, index: Array) -> Array:
        stencils = [
            _powers(axis, x[a], self.terms)
            if a in self.moving
            else Stencil(index[a, None], jnp.ones(1))
            for a, axis in enumerate(self.grid.dimensions)
        ]
        value = interpolate(table, stencils)
        if (box := self.box) is None:
            return value
        return jnp.where(jnp.any((x < box.lower) | (x > box.upper)), box.value(t, x), value)


def _expansion(axis: Axis, terms: int) -> Stencil:
    """From values at the nodes to the power series about the middle of each cell, end to end."""
    unit = legendre(terms)[0]
    edges = jnp.asarray(axis.edges)
    indices, values = stencil(axis, edges[:-1, None] + jnp.diff(edges)[:, None] * unit, terms - 1)
    fit = np.linalg.inv(np.vander(2 * unit - 1, increasing=True))
    weights = jnp.einsum("kp,cpj->ckj", fit, values, precision=full_precision())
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
