"""∂f/∂y at one node, for a system of equations: as a band where its program shows one.

It is held as its products with a few seed vectors, one in each column of `slopes`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base import loops
from .._base.arrays import take
from .._space.banded import banded_solver

_MOST_UNROLLED = 4  # Equations. Beyond them, XLA would redo each elimination in the later ones.


class _Dense:
    def __init__(self, size: int) -> None:
        self.seeds = np.eye(size)
        self.on_diagonal = np.eye(size, dtype=bool)

    def times(self, slopes: Array, vector: Array) -> Array:
        return jnp.sum(slopes * vector, axis=1)

    def solve(self, matrix: Array, vector: Array) -> Array:
        """Gauss–Jordan without pivoting, for a matrix near the identity.

        Mapped over a grid this is plain arithmetic, where `jnp.linalg.solve` would be a call.
        """

        def eliminate(rows: Array, j: Any) -> tuple[Array, None]:
            pivot = rows[j] / rows[j, j]
            is_pivot = (np.arange(len(vector)) == j)[:, None]
            return jnp.where(is_pivot, pivot, rows - rows[:, j, None] * pivot), None

        rows = jnp.column_stack([matrix, vector])
        if len(vector) > _MOST_UNROLLED:
            return loops.scan(eliminate, rows, np.arange(len(vector)))[0][:, -1]
        for j in range(len(vector)):
            rows = eliminate(rows, j)[0]
        return rows[:, -1]


class _Diagonal:
    def __init__(self, size: int) -> None:
        self.seeds = np.ones((1, size))
        self.on_diagonal = np.ones((size, 1), bool)

    def times(self, slopes: Array, vector: Array) -> Array:
        return slopes[:, 0] * vector

    def solve(self, matrix: Array, vector: Array) -> Array:
        return vector / matrix[:, 0]


class _Banded:
    """In this `order`, no equation reads another that is more than `radius` places away.

    So unknowns that are 2·radius + 1 places apart can share a seed (Curtis, Powell and Reid, 1974).
    """

    def __init__(self, order: np.ndarray, radius: int) -> None:
        self.order, self.place, width = order, np.argsort(order), 2 * radius + 1
        self.seeds = 1.0 * (self.place % width == np.arange(width)[:, None])
        self.on_diagonal = self.seeds.T > 0
        neighbours = np.arange(len(order))[:, None] + np.arange(-radius, radius + 1)
        self.band_entries = width * order[:, None] + neighbours % width
        self.unknowns = np.zeros(len(order) * width, int)  # That each entry multiplies.
        self.unknowns[self.band_entries] = order.take(neighbours, mode="clip")

    def times(self, slopes: Array, vector: Array) -> Array:
        return jnp.sum(slopes * take(vector, self.unknowns).reshape(slopes.shape), axis=1)

    def solve(self, matrix: Array, vector: Array) -> Array:
        bands = jnp.unstack(take(matrix.ravel(), self.band_entries.T))
        return take(banded_solver(bands)(take(vector, self.order)), self.place)


Jacobian = _Dense | _Diagonal | _Banded


def jacobian_for(pattern: np.ndarray) -> Jacobian:
    """`pattern` says which unknowns each equation may read."""
    size = len(pattern)
    order = reverse_cuthill_mckee(csr_array(pattern | pattern.T), symmetric_mode=True)
    rows, columns = np.nonzero(pattern[order][:, order])
    radius = int(abs(rows - columns).max(initial=0))
    if not radius:
        return _Diagonal(size)
    return _Banded(order, radius) if 2 * radius + 1 < size > _MOST_UNROLLED else _Dense(size)
