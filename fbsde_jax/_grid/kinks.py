"""Putting functions with kinks and jumps on a grid without losing order.

Samples of a kinked function misplace O(Δx²) of its mass, and O(Δx) at a jump, by an amount that
depends on where the kink falls between nodes. The routines here put that mass back.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.compiling import namespace
from .._base.quadrature import legendre
from .._problem.events import Piecewise
from .._problem.model import GAMMA, Model, T, X, Y, Z
from .grid import Axis, Grid, along, mesh
from .interpolation import off_centre, stencil

# By dimension: the degree of the basis, Gauss nodes per piece of a cell, kinks followed per cell.
_EFFORT = {1: (9, 5, 2), 2: (5, 3, 2)}
_LEAST_EFFORT = (5, 3, 1)
_VALUES_AT_ONCE = 2**20


def final_values(model: Model, grid: Grid) -> Array:
    """Y at the horizon, of shape (p, N), so that sums over nodes match integrals of it."""
    if not model.kinked:
        return jax.vmap(model.final_value, -1, -1)(mesh(grid))
    return projected(model.final, grid)


def source_correction(model: Model, grid: Grid) -> Array | None:
    """What to add to the generator's samples for kinks that stay at one x, such as a cap's.

    It is complete for those in a term that is free of y, z and Γ.
    """
    generator = model.generator
    if not generator.branches(X) or generator.branches(Y, Z, GAMMA) or generator.degree(T):
        return None
    t, _, *rest = map(jnp.zeros, generator.argument_shapes)
    source = lambda x: (generator(t, x, *rest), generator.switches(t, x, *rest))
    missed = projected(source, grid) - generator.on(t, mesh(grid), *rest)
    return jnp.where(jnp.isfinite(missed), missed, 0)


def corner_correction(gain: Array, grid: Grid) -> Array:
    """What to add to the samples of max(gain, 0), where `gain` is smooth (Euler–Maclaurin)."""
    gain = gain.reshape(-1, *grid.shape)
    tiny = jnp.finfo(gain.dtype).tiny ** 0.25
    slopes: list[Any] = [jnp.gradient(gain, axis=axis) for axis in range(1, gain.ndim)]
    correction = jnp.zeros_like(gain)
    for axis, dimension in enumerate(grid.dimensions, start=1):
        following = jnp.roll(gain, -1, axis)
        rise = following - gain
        is_cell = lax.broadcasted_iota(int, gain.shape, axis) < dimension.last
        crosses = ((gain > 0) != (following > 0)) & is_cell & (abs(rise) > tiny)
        rise = jnp.where(crosses, rise, 1)
        root = jnp.where(crosses, -gain / rise, 0)
        # An oblique corner is seen along several axes, which share it by direction cosines.
        others = (s + jnp.roll(s, -1, axis) for a, s in enumerate(slopes, start=1) if a != axis)
        share = rise**2 / sum(((each / 2) ** 2 for each in others), start=rise**2)
        strength = jnp.where(crosses, share * abs(rise), 0)
        mass = strength * (root**2 - root + 1 / 6) / 2
        on_next = root * mass - strength * root * (root - 0.5) * (root - 1) / 3
        correction += mass - on_next + jnp.roll(on_next, 1, axis)
    return correction.reshape(-1, grid.size)


def projected(function: Piecewise, grid: Grid) -> Array:
    """Values of shape (p, N), such that sums over nodes match integrals of the function."""
    return _project(function, grid.dimensions, ()).reshape(-1, grid.size)


def _project(function: Piecewise, axes: tuple[Axis, ...], fixed: tuple[Array, ...]) -> Array:
    """Samples, plus the moments of what their interpolant misses, along the axes not `fixed`."""
    if len(fixed) == len(axes):
        return function(jnp.stack(fixed))[0]
    axis, later = axes[len(fixed)], axes[len(fixed) + 1 :]
    degree, order, kinks = _EFFORT.get(len(axes), _LEAST_EFFORT)

    def switches(x: Array) -> Array:
        # Later axes smooth every kink that crosses them. One that does not is on all their lines.
        lines = [
            [a.lower + part * a.span for a in later] for part in (0.5, 0, 1)[: 1 + 2 * bool(later)]
        ]
        return jnp.concatenate(
            [function(jnp.stack([*fixed, axis.sampled(x), *x_]))[1] for x_ in lines]
        )

    points, weights, sampled = _split_rule(switches, axis, order, kinks)
    rest = lambda x: _project(function, axes, (*fixed, x))
    everywhere = axis.sampled(jnp.concatenate([axis.nodes, sampled.ravel()]))
    per_point = np.prod([a.size * (order * (kinks + 1) + 1) for a in later], dtype=int)
    if per_point * everywhere.size <= _VALUES_AT_ONCE or not later:
        values = jax.vmap(rest)(everywhere)
    else:
        batch = max(_VALUES_AT_ONCE // int(per_point), 1)
        values = lax.map(jax.checkpoint(rest), everywhere, batch_size=batch)
    shape, values = values.shape[1:], values.reshape(everywhere.size, -1)
    samples, values = values[: axis.size], values[axis.size :].reshape(*points.shape, -1)

    # Within a cell, functions are expanded in orthonormal Legendre polynomials.
    indices, basis = _basis(axis, degree)
    if axis.live is not None:
        basis *= along(np.arange(axis.cells) < axis.last, 0, 3)
    widths = jnp.diff(axis.edges)[:, None]
    contract = functools.partial(jnp.einsum, precision="highest")
    local = 2 * (points - axis.edges[:-1, None]) / widths - 1
    powers = weights * _powers(local, degree)
    missed = contract("kn,cnv->ckv", _legendre(degree), contract("ncp,cpv->cnv", powers, values))
    missed -= widths[..., None] * contract("cjk,cjv->ckv", basis, samples[indices])
    moments = jnp.zeros_like(samples).at[indices].add(contract("cjk,ckv->cjv", basis, missed))
    mass = jnp.zeros(axis.size).at[indices].add(widths * basis[..., 0])
    # Only on a very uneven grid can a basis function have next to no mass.
    mass = jnp.maximum(mass, jnp.gradient(axis.nodes) / 4)  # type: ignore[operator]
    return jnp.moveaxis((samples + moments / mass[:, None]).reshape(-1, *shape), 0, 1)


def _basis(axis: Axis, degree: int) -> tuple[Array, Array]:
    """For each cell: the nodes whose Lagrange polynomials reach it, and their expansions there."""
    nodes, weights = legendre(degree + 1)
    tests = np.vander(2 * nodes - 1, increasing=True) @ _legendre(degree).T * weights[:, None]
    if axis.grading is not None:
        indices, values = stencil(
            axis, axis.edges[:-1, None] + jnp.diff(axis.edges)[:, None] * nodes, degree
        )
        return indices[:, 0], jnp.einsum("cpj,pk->cjk", values, tests, precision="highest")
    # On a uniform axis all cells away from the edges are alike, so a short axis has every kind.
    size = min(axis.size, 2 * degree + 2)
    short = Axis(np.zeros(()), np.asarray(size - 1.0 + axis.periodic), size, axis.periodic)
    indices, values = stencil(short, np.arange(short.cells)[:, None] + nodes, degree)
    xp = namespace(axis.last)
    cell = xp.minimum(np.arange(axis.cells), axis.last - 1)
    kind = xp.maximum(xp.minimum(cell, degree), cell - (axis.last - short.cells))
    offsets = indices[:, 0] - np.arange(short.cells)[:, None]
    offsets = (offsets + size // 2) % size - size // 2 if axis.periodic else offsets
    table = jnp.asarray(np.einsum("cpj,pk->cjk", values, tests))
    return jnp.asarray((xp.asarray(offsets)[kind] + cell[:, None]) % axis.size), table[kind]


def _powers(x: Array, degree: int) -> Array:
    """x⁰ to x^degree along a new first axis, by repeated squaring: one kernel, unlike a stack."""
    exponents = along(np.arange(degree + 1), 0, x.ndim + 1)
    bits = [1 << bit for bit in range(degree.bit_length())]
    return math.prod(jnp.where(exponents & bit, x**bit, 1) for bit in bits)  # type: ignore[return-value]


def _legendre(degree: int) -> np.ndarray:
    """Row k holds the power series of the k-th orthonormal polynomial on [−1, 1]."""
    rows = (np.polynomial.legendre.leg2poly(np.eye(degree + 1)[k]) for k in range(degree + 1))
    return np.array(
        [np.sqrt(2 * k + 1) * np.pad(row, (0, degree - k)) for k, row in enumerate(rows)]
    )


def _split_rule(
    switches: Callable[[Array], Array], axis: Axis, order: int, kinks: int
) -> tuple[Array, Array, Array]:
    """A Gauss rule in each piece into which the roots of `switches` cut each cell.

    The roots move with the problem's parameters, which is what gives a digital payoff its
    derivative in the strike. Returns points, weights, and where to sample: the same points,
    but pushed off the roots to their own side.
    """
    edges = axis.edges
    left, right = edges[:-1, None], edges[1:, None]
    roots, found = _roots(switches, edges, kinks)
    cuts = jnp.concatenate([left, jnp.where(found, roots, right), right], axis=1)[..., None]
    widths = jnp.diff(cuts, axis=1)
    nodes, weights = legendre(order)
    points = cuts[:, :-1] + widths * nodes
    nudge = 8 * jnp.finfo(edges.dtype).eps * lax.stop_gradient(abs(edges).max() + 1)
    real = jnp.pad(found, ((0, 0), (1, 1)))[..., None]
    lowest, highest = cuts[:, :-1] + nudge, cuts[:, 1:] - nudge
    inside = jnp.where(real[:, 1:] & (points > highest), highest, points)
    inside = jnp.where(real[:, :-1] & (inside < lowest), lowest, inside)
    flat = lambda array: array.reshape(axis.cells, -1)
    return flat(points), flat(widths * weights), flat(inside)


def _roots(switches: Callable[[Array], Array], edges: Array, most: int) -> tuple[Array, Array]:
    """Up to `most`, 1 or 2, increasing roots in each cell, and which of them exist."""
    edges = edges.at[1:-1].add(off_centre() * jnp.diff(edges)[1:])
    left, right = edges[:-1, None], edges[1:, None]
    values = lax.stop_gradient(jax.vmap(switches)(edges))
    before, after = values[:-1], values[1:]
    crosses = ((before > 0) != (after > 0)) & jnp.isfinite(after - before)
    rank = jnp.cumsum(crosses, axis=1)[:, None]
    chosen = crosses[:, None] & (rank == 1 + np.arange(min(most, values.shape[1]))[:, None])
    found = chosen.any(axis=2)
    pick = lambda every: jnp.sum(jnp.where(chosen, every, 0), axis=2)
    start, rise = pick(before[:, None]), pick((after - before)[:, None])
    rise = jnp.where(rise == 0, 1, rise)
    guess = lax.stop_gradient(left + jnp.clip(-start / rise, 0, 1) * (right - left))
    secant = lax.stop_gradient(rise / (right - left))

    def newton(root: Array, _: None) -> tuple[Array, None]:
        root = jnp.where(found, root, (left + right) / 2)
        chosen_switch = lambda x: pick(jax.vmap(jax.vmap(switches))(x))
        value, slope = jax.jvp(chosen_switch, (root,), (jnp.ones_like(root),))
        # A switch can itself have a kink, or a jump, in the cell.
        root = root - value / jnp.where(slope / secant > 0.1, slope, secant)
        return jnp.where(abs(2 * root - left - right) < 1.001 * (right - left), root, guess), None

    roots = lax.scan(newton, guess, length=3)[0]
    if roots.shape[1] > 1:
        first, second = jnp.where(found, roots, jnp.inf).T
        roots = jnp.stack([jnp.minimum(first, second), jnp.maximum(first, second)], axis=1)
    return roots, found
