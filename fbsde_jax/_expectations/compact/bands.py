"""The local part of L on three points, as (1 + mass)⁻¹·local: of order 4 on a smooth grid."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..differences.derivatives import shifted


class Band(NamedTuple):
    """An operator on the differences from each node to its neighbours."""

    below: Array
    above: Array

    def __call__(self, field: Array) -> Array:
        behind, _, ahead = shifted(field, 1, 1, periodic=False)
        return self.below * (behind - field) + self.above * (ahead - field)


def compact(left: Array, right: Array, drift: Array, variance: Array) -> tuple[Band, Band]:
    """The mass and the local operator, given the cells on each side. Scalars stand for all nodes.

    Where the drift dominates a cell, there is no mass, and as much diffusion as monotony needs.
    """
    unit = (left + right) / 2
    left, right, scale = left / unit, right / unit, variance / unit**2 + abs(drift) / unit + 1e-15
    three = lambda c: jnp.stack(shifted(c, 0, 1, periodic=False) if c.ndim else [c[None]] * 3)
    a, b = three(variance) / (2 * unit**2 * scale), three(drift) / (unit * scale)
    x = jnp.stack([-left, 0 * left, right]).reshape(3, -1)
    # The local operator cannot see a cubic that vanishes at the nodes, nor x times that cubic.
    slope, bend = (3 * x + 2 * (left - right)) * x - left * right, 6 * x + 2 * (left - right)
    weights = jnp.cross(a * bend + b * slope, a * (2 * slope + x * bend) + b * x * slope, axis=0)
    total = weights.sum(axis=0)
    regular = (abs(b[1]) < 2 * a[1]) & (abs(weights[::2]).max(axis=0) < abs(total) / 5)
    low, high = jnp.where(regular, weights[::2] / jnp.where(regular, total, 1), 0)
    mean = lambda c: c[1] + low * (c[0] - c[1]) + high * (c[2] - c[1])
    spread, carry = 2 * mean(a + b * x), mean(b)
    spread = jnp.maximum(spread, jnp.maximum(carry * right, -carry * left))
    below, above = (spread - carry * right) / left, (spread + carry * left) / right
    return Band(low, high), Band(scale / 2 * below, scale / 2 * above)
