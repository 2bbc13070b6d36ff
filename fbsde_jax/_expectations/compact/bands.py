"""Differences of order 4 on a smooth grid: L's local part, as (1 + mass)⁻¹·local, and slopes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import take
from ..._base.checks import fresh, tiny
from ..._grid.grid import Axis
from ..._grid.interpolation import Stencil, interpolate
from ..differences.derivatives import shifted

# At each of five nodes, the slope of the polynomial through them all.
_POWERS = np.vander(np.arange(5.0), increasing=True)
_SLOPES = np.roll(_POWERS, 1, axis=1) * np.arange(5) @ np.linalg.inv(_POWERS)


class Band(NamedTuple):
    """An operator on the differences from each node to its neighbours."""

    below: Array
    above: Array

    def __call__(self, field: Array) -> Array:
        behind, ahead = around(field)
        return self.below * (behind - field) + self.above * (ahead - field)


def around(field: Array) -> list[Array]:
    """At each node, the value of the one below and of the one above, or 0."""
    return shifted(field, 1, 1, periodic=False)[::2]


def compact(left: Array, right: Array, drift: Array, variance: Array) -> tuple[Band, Band]:
    """The mass and the local operator, given the cells on each side. Scalars stand for all nodes.

    Where the drift dominates a cell, there is no mass, and as much diffusion as monotony needs.
    """
    unit = (left + right) / 2
    left, right, scale = left / unit, right / unit, variance / unit**2 + abs(drift) / unit + tiny()
    three = lambda c: jnp.stack(shifted(c, 0, 1, periodic=False) if c.ndim else [c[None]] * 3)
    a, b = three(variance) / (2 * unit**2 * scale), three(drift) / (unit * scale)
    x = jnp.stack([-left, 0 * left, right]).reshape(3, -1)
    # The local operator cannot see a cubic that vanishes at the nodes, nor x times that cubic.
    tilt, bend = (3 * x + 2 * (left - right)) * x - left * right, 6 * x + 2 * (left - right)
    weights = jnp.cross(a * bend + b * tilt, a * (2 * tilt + x * bend) + b * x * tilt, axis=0)
    total = weights.sum(axis=0)
    regular = (abs(b[1]) < 2 * a[1]) & (abs(weights[::2]).max(axis=0) < abs(total) / 5)
    low, high = jnp.where(regular, weights[::2] / jnp.where(regular, total, 1), 0)
    mean = lambda c: c[1] + low * (c[0] - c[1]) + high * (c[2] - c[1])
    spread, carry = 2 * mean(a + b * x), mean(b)
    spread = jnp.maximum(spread, jnp.maximum(carry * right, -carry * left))
    below, above = (spread - carry * right) / left, (spread + carry * left) / right
    return Band(low, high), Band(scale / 2 * below, scale / 2 * above)


def slope(field: Array, axis: Axis) -> Array:
    index = jnp.minimum(np.arange(axis.size), axis.last)
    first = jnp.clip(index - 2, 0, axis.last - 4)
    five = [Stencil(first[:, None] + np.arange(5), take(fresh(_SLOPES), index - first))]
    cell = axis.spacing if axis.grading is None else interpolate(jnp.asarray(axis.nodes), five)
    return interpolate(field, five) / cell
