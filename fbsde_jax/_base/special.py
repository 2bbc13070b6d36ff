"""Pieces of closed forms that need care at a limit."""

import jax.numpy as jnp
from jax import Array


def exprel(z: Array) -> Array:
    """(exp(z) − 1) / z, with the right value and derivatives at 0."""
    small = abs(z) < 1e-3
    safe = jnp.where(small, 1, z)
    series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))
    # XLA keeps a quotient, where it would redo a selection in every kernel that reads it.
    return jnp.where(small, series, jnp.expm1(safe)) / safe


def where_finite(converges: Array, value: Array) -> Array:
    """`value`, or NaN where the integral that it stands for diverges."""
    return value + jnp.where(converges, 0, jnp.nan)


def exprel_and_excess(z: Array) -> tuple[Array, Array]:
    """exprel(z) and exprel(z) − 1, each to its own round-off."""
    small = abs(z) < 0.25  # Where 12 terms of the series reach double precision.
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = jnp.zeros_like(z)
    for n in range(13, 1, -1):
        series = near / n * (1 + series)
    whole = jnp.expm1(far) / far
    return jnp.where(small, 1 + series, whole), jnp.where(small, series, whole - 1)
