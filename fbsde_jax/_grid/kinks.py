"""Putting functions with kinks and jumps on a grid without losing order.

Samples of a kinked function misplace O(Δx²) of its mass, and O(Δx) at a jump, by an amount that
depends on where the kink falls between nodes. The routines here put that mass back.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.compiling import namespace
from .._base.quadrature import legendre
from .._problem.events import Piecewise
from .._problem.model import Model
from .cells import lagrange, neighbours, rows, split_rule, widths
from .grid import Axis, Grid, mesh

# By dimension: the degree of the basis, Gauss nodes per piece of a cell, kinks followed per cell.
_EFFORT = {1: (9, 5, 2), 2: (5, 3, 2)}
_LEAST_EFFORT = (5, 3, 1)
_CUBIC_EFFORT = (3, 3, 2)  # Enough for a scheme of order 4 in one dimension.
_VALUES_AT_ONCE = 2**20


def final_values(model: Model, grid: Grid, cubic: bool = False) -> Array:
    """Y at the horizon, of shape (p, N), so that sums over nodes match integrals of it."""
    if not model.kinked:
        return jax.vmap(model.final_value, -1, -1)(mesh(grid))
    varies = {*model.terminal.depends_on_axes(0)}
    varies.update(model.obstacle.depends_on_axes() if model.obstacle else ())
    return projected(model.final, grid, None if model.events else varies, cubic)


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


def projected(
    function: Piecewise, grid: Grid, varies: Collection[int] | None = None, cubic: bool = False
) -> Array:
    """Values of shape (p, N), such that sums over nodes match integrals of the function.

    It is taken to be constant along any axes that are not among those on which it `varies`.
    """
    axes = grid.dimensions
    varies = sorted(range(len(axes)) if varies is None else varies)

    def on_those(*x: Array) -> tuple[Array, Array]:
        given = dict(zip(varies, x, strict=True))
        return function(jnp.stack([given.get(a, axis.lower) for a, axis in enumerate(axes)]))

    effort = _CUBIC_EFFORT if cubic else _EFFORT.get(len(axes), _LEAST_EFFORT)
    values = _project(on_those, [axes[a] for a in varies], effort)
    values = values.reshape(-1, *(n if a in varies else 1 for a, n in enumerate(grid.shape)))
    return jnp.broadcast_to(values, (len(values), *grid.shape)).reshape(-1, grid.size)


def _project(function: Callable[..., Any], axes: list[Axis], effort: tuple[int, ...]) -> Array:
    """Samples, plus the moments of what their interpolant misses, along one axis after another."""
    if not axes:
        return function()[0]
    (axis, *later), (degree, order, kinks) = axes, effort

    def switches(x: Array) -> Array:
        if not later:
            return function(x)[1]
        # Later axes smooth every kink that crosses them. One that does not is on all their lines.
        lines = [each.lower + each.span * np.array([0.5, 0, 1]) for each in later]
        return jax.vmap(lambda *rest: function(x, *rest)[1])(*lines).ravel()

    rule = split_rule(switches, axis, order, kinks)
    rest = lambda x: _project(functools.partial(function, x), later, effort)
    everywhere = jnp.concatenate([axis.sampled(axis.nodes), rule.x.ravel()])
    per_point = math.prod(each.size * (order * (kinks + 1) + 1) for each in later)
    if per_point * everywhere.size <= _VALUES_AT_ONCE or not later:
        values = jax.vmap(rest)(everywhere)
    else:
        batch = max(_VALUES_AT_ONCE // per_point, 1)
        values = lax.map(jax.checkpoint(rest), everywhere, batch_size=batch)
    shape, values = values.shape[1:], values.reshape(everywhere.size, -1)
    samples, values = values[: axis.size], values[axis.size :].reshape(*rule.x.shape, -1)

    # Within a cell, functions are expanded in orthonormal Legendre polynomials.
    offsets = np.arange(degree + 1) - degree // 2
    basis, nodes = _basis(axis, offsets), np.arange(axis.cells)[:, None] + offsets
    moments = _contract(rule.weights[:, None] * _powers(2 * rule.places - 1, degree), 2, values)
    missed = jnp.matmul(_legendre(degree)[None], moments, precision="highest")
    missed -= _contract(basis, 1, rows(samples, nodes % axis.size))
    # The last column is the mass of each node's polynomial.
    shares = jnp.concatenate([_contract(basis, 2, missed), basis[..., :1]], axis=2)
    least: Any = 0.25
    if axis.grading is not None:  # Only on a very uneven grid can there be next to no mass.
        shares, least = shares * widths(axis)[..., None], jnp.gradient(axis.nodes)[:, None] / 4  # type: ignore[call-overload]
    totals = _to_nodes(shares, axis, offsets)
    values = samples + totals[:, :-1] / jnp.maximum(totals[:, -1:], least)
    return jnp.moveaxis(values.reshape(-1, *shape), 0, 1)


def _contract(matrices: Array, axis: int, columns: Array) -> Array:
    """For each cell, sum over an axis of its matrix and the rows of its columns."""
    return lax.dot_general(matrices, columns, (((axis,), (1,)), ((0,), (0,))), "highest")


def _to_nodes(shares: Array, axis: Axis, offsets: np.ndarray) -> Array:
    """Add up what each cell has for the nodes at these offsets. A scatter would be a loop."""
    cells = np.arange(axis.size)[:, None] - offsets
    # Past either end there is no cell, and the first has nothing for the node furthest before it.
    exists = axis.periodic | ((cells >= 0) & (cells < axis.cells))
    indices = exists * (cells % axis.cells * len(offsets) + np.arange(len(offsets)))
    return rows(shares.reshape(-1, shares.shape[-1]), indices).sum(axis=1)


def _basis(axis: Axis, offsets: np.ndarray) -> Array:
    """For each cell, the expansions of the Lagrange polynomials of the nodes at these offsets.

    As in interpolation, their degree falls to 3 towards an edge or an abrupt change of spacing.
    """
    reach, cells, xp = offsets[-1], np.arange(axis.cells), namespace(axis.last)
    places, weights = legendre(len(offsets))
    tests = np.vander(2 * places - 1, increasing=True) @ _legendre(len(offsets) - 1).T
    tests *= weights[:, None]

    def usable(behind: Any, ahead: Any) -> Any:
        """Given the number of cells on either side, which is −1 ahead of a spare cell."""
        xp, behind, ahead = namespace(ahead), behind[:, None], ahead[:, None]
        first = 1 - xp.minimum(behind + 1, xp.maximum(ahead + 1, 3 - ahead))
        last = xp.minimum(ahead + 1, np.maximum(behind + 1, 3 - behind))
        return (offsets[None] >= first) & (offsets[None] <= last) & (ahead >= 0)

    if axis.grading is not None:
        room = jnp.minimum((clearance := axis.clearance)[:-1], clearance[1:])[:, None]
        used = usable(cells, axis.last - 1 - cells)
        used &= abs(2 * offsets[None] - 1) < 2 * jnp.maximum(room + 1, 2)
        values = lagrange(neighbours(axis, offsets), used, places[None])
        return jnp.matmul(values, tests[None], precision="highest")
    # On a uniform axis, cells differ only in how near they are to each edge.
    behind, ahead = np.indices((reach, reach + 1)).reshape(2, -1)
    table = lagrange(neighbours(axis, offsets), usable(behind, ahead - 1), places[None]) @ tests
    kinds = (reach + 1) * np.minimum(cells, reach - 1) + xp.clip(axis.last - cells, 0, reach)
    return rows(
        table, jnp.full(axis.cells, len(table) - 1) if axis.periodic else jnp.asarray(kinds)
    )


def _powers(x: Array, degree: int) -> Array:
    """x⁰ to x^degree, along a new second axis."""
    x = x[:, None]
    return jnp.concatenate([*itertools.accumulate([jnp.ones_like(x), *[x] * degree], lax.mul)], 1)


def _legendre(degree: int) -> np.ndarray:
    """Row k holds the power series of the k-th orthonormal polynomial on [−1, 1]."""
    rows = (np.polynomial.legendre.leg2poly(np.eye(degree + 1)[k]) for k in range(degree + 1))
    return np.array(
        [np.sqrt(2 * k + 1) * np.pad(row, (0, degree - k)) for k, row in enumerate(rows)]
    )
