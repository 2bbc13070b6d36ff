"""Arrays whose first axis runs over the samples. Every fourth is fitted; the rest check the fit."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import loops
from .._base.devices import on_cpu

BLOCK = 1024  # The samples come in whole blocks.
STRIDE = 4
_CHUNK = 256


def is_fitted(count: int) -> Array:
    return jnp.arange(count) % STRIDE == 0


def fitted(values: Array) -> Array:
    return values[::STRIDE]


def held_out(values: Array) -> Array:
    return values.reshape(-1, STRIDE, *values.shape[1:])[:, 1:].reshape(-1, *values.shape[1:])


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap`, on a CPU in chunks that fit its cache. A chunk takes samples from every device."""
    count = len(jax.tree.leaves(arrays)[0])
    size = math.gcd(count, _CHUNK) if on_cpu() else count
    split = lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]).swapaxes(0, 1)
    join = lambda leaf: leaf.swapaxes(0, 1).reshape(count, *leaf.shape[2:])
    chunks = jax.tree.map(split, arrays)
    return jax.tree.map(join, loops.map(lambda chunk: jax.vmap(function)(*chunk), chunks))
