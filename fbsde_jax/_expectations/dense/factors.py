"""A dense linear solve, one matrix at a time: batched LAPACK calls can deadlock on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ..._base.arrays import take
from ..._base.devices import on_cpu
from ..._base.precision import full_precision


def factor(matrix: Array) -> Callable[[Array], Array]:
    """The solver for each row of a field."""
    singly: Any = sequential_vmap if on_cpu() else lambda function: function
    factors, order = singly(lambda matrix: lax.linalg.lu(matrix)[::2])(lax.stop_gradient(matrix))
    ways: Any = [partial(singly(each), factors, order) for each in (_forwards, _transposed)]
    product = lambda y: jnp.matmul(y, matrix.T, precision=full_precision())
    return lambda y: lax.custom_linear_solve(product, y, *(lambda _, y, f=f: f(y) for f in ways))


def _forwards(factors: Array, order: Array, y: Array) -> Array:
    solve = partial(lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(take(y.T, order), lower=True, unit_diagonal=True)).T


def _transposed(factors: Array, order: Array, y: Array) -> Array:
    solve = partial(lax.linalg.triangular_solve, factors, left_side=True, transpose_a=True)
    return take(solve(solve(y.T), lower=True, unit_diagonal=True), jnp.argsort(order)).T
