"""Diagonally dominant tridiagonal systems along a first axis, factored once and solved often.

On the CPU, JAX's own solver can deadlock when two large batches of it run at once (jaxlib 0.10),
and cannot keep its factors. So there the Thomas algorithm runs, across all lines together.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import loops
from ..._grid.grid import along

Solve = Callable[[Array], Array]


def factor(below: Array, diagonal: Array, above: Array, periodic: bool) -> Solve:
    """The solver for rows below·x[i − 1] + diagonal·x[i] + above·x[i + 1].

    The coefficients broadcast against the right-hand side on all axes but the first.
    """
    if not periodic:
        return _factor(below, diagonal, above)
    # Take the last unknown as given, solve for the rest, then find it from the last row.
    row = along(np.arange(len(diagonal) - 1), 0, diagonal.ndim)
    first, final = row == 0, row == len(row) - 1
    solve_rest = _factor(below[:-1] * ~first, diagonal[:-1], above[:-1] * ~final)
    response = solve_rest(below[:-1] * first + above[:-1] * final)
    neighbours = lambda rest: above[-1] * rest[0] + below[-1] * rest[-1]

    def solve(values: Array) -> Array:
        rest = solve_rest(values[:-1])
        last = (values[-1] - neighbours(rest)) / (diagonal[-1] - neighbours(response))
        return jnp.concatenate([rest - response * last, last[None]])

    return solve


def _factor(below: Array, diagonal: Array, above: Array) -> Solve:
    def eliminate(reciprocal: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        reciprocal = 1 / (row[0] - row[1] * reciprocal)
        return reciprocal, reciprocal

    previous, following = (lambda x: jnp.roll(x, 1, 0)), (lambda x: jnp.roll(x, -1, 0))
    rows = lax.stop_gradient((diagonal, below * previous(above)))
    pivots = loops.scan(eliminate, jnp.zeros_like(diagonal[0]), rows)[1]  # Also the transpose's.

    def solver(below: Array, above: Array) -> Callable[[Solve, Array], Array]:
        def thomas(values: Array) -> Array:
            return _sweep(above * pivots, _sweep(below * pivots, values * pivots, False), True)

        def library(values: Array) -> Array:
            arrays = jnp.broadcast_arrays(below, diagonal, above, values)
            low, middle, high, column = (jnp.moveaxis(array, 0, -1) for array in arrays)
            solution = lax.linalg.tridiagonal_solve(low, middle, high, column[..., None])
            return jnp.moveaxis(solution[..., 0], -1, 0)

        return lambda _, values: lax.platform_dependent(values, cpu=thomas, default=library)

    product = lambda x: below * previous(x) + diagonal * x + above * following(x)
    solvers = solver(below, above), solver(previous(above), following(below))
    return lambda values: lax.custom_linear_solve(product, values, *solvers)


def _sweep(coupling: Array, values: Array, reverse: bool) -> Array:
    def substitute(neighbour: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        unknown = row[1] - row[0] * neighbour
        return unknown, unknown

    return loops.scan(substitute, jnp.zeros_like(values[0]), (coupling, values), reverse=reverse)[1]
