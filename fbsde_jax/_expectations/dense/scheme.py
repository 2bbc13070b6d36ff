"""Expectations by one dense matrix, for a Lévy process in a box.

Next to a side Y goes as a fractional power of the depth, so cells there are tiny and jumps between
them stiff. With all of L implicit, a few long steps of high order do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb, factorial

from ..._base import loops
from ..._base.compiling import to_host
from ..._base.errors import Status
from ..._base.precision import full_precision
from ..._grid.box import open_sides
from ..._grid.grid import Grid, mesh
from ..._problem.model import Model, T, X
from ..differences.sides import Sides
from ..fourier.scheme import constant_rate
from ..interface import Expectation, Expected, Later, LineScheme, Operator, Scheme, once_unless
from .density import tabulated
from .factors import factor
from .matrices import REACH, Matrices, matrices

_POLE = 0.185  # Six terms are L-stable from 0.184 to 0.334 (Hairer and Wanner, table IV.6.4).


def _weights() -> Any:
    """For exp(z) and for (exp(z) − 1) / z, on the powers 6 to 1 of 1 / (1 − _POLE·z)."""
    n = np.arange(5)
    series = comb(n + 1 + n[:, None], n[:, None])
    on_source = np.r_[_POLE, np.linalg.solve(series, 1 / factorial(n + 1) / _POLE**n - _POLE)]
    return np.stack([-np.diff(on_source, append=0) / _POLE, on_source], axis=1)[::-1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseScheme(LineScheme):
    """A matrix for all of the generator of X. `tune` picks it."""

    def unsupported(self, model: Model) -> str | None:
        if model.forward_depends_on(X) or model.american:
            return "coefficients that depend on x, or an obstacle at all times"
        if not model.box or model.box.value.degree(X):
            return "anything but `absorbing` with a value that is free of x"
        if [jumps.infinite and jumps.plain for jumps in model.jumps] != [True]:
            return "any `jumps` but one plain Lévy measure"
        return None

    def room(self, model: Model) -> tuple[int, int]:
        return 384, 2

    def floats(self, model: Model, grid: Grid) -> int:
        return 200 * grid.size**2

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        return _Dense(model, grid)

    def _sharing(self, model: Model, grid: Grid) -> tuple[Scheme, Model]:
        (jumps,), (axis,) = model.jumps, to_host(grid.dimensions)
        own = _matrices(model, grid, axis.nodes[: axis.last + 1].astype(float))
        listed = own.padded(axis.size, jnp.result_type(float))
        return self, dataclasses.replace(model, jumps=(dataclasses.replace(jumps, listed=listed),))


def _matrices(model: Model, grid: Grid, nodes: Any) -> Matrices:
    density = to_host(tabulated(model.jumps[0], grid.dimensions[0].span))
    return matrices(density, nodes, *to_host(open_sides(model, grid)))


class _Dense:
    def __init__(self, model: Model, grid: Grid) -> None:
        (self.jumps,), (axis,), self.model = model.jumps, grid.dimensions, model
        self.matrices = self.jumps.listed or _matrices(model, grid, axis.nodes)
        index, ((low, high),) = np.arange(grid.size), open_sides(model, grid)
        self.free = ((index > 0) | low) & (index < axis.last + high)
        self.around = np.clip(index[:, None] + np.arange(-REACH, REACH + 1), 0, grid.size - 1)
        self.sides, self.points = Sides(model, model.box, grid), mesh(grid)  # type: ignore[arg-type]
        self.rate = constant_rate(model)  # It joins L, to be integrated to high order.

    def over(self, h: Array) -> Expectation:
        prepared = once_unless(self.model.forward_depends_on(T), lambda t: self._solver(t, h))

        def expect(later: Later, t: Array) -> Expected:
            solve, rest = prepared(t + h / 2), later.f - self.rate * later.y
            start, source = self.sides.held(self.free, later.y, rest, t, h)
            term = lambda total, own: (solve(total + own[0] * start + own[1] * h * source), None)
            v = loops.scan(term, jnp.zeros_like(start), _weights())[0]
            weight = h / 2 * self.free
            return Expected(v - weight * (rest + self.rate * v), weight, lambda: self.fluxes(v, t))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        jumps, short_mean, slopes, *_ = self.matrices
        slope = jnp.sum(y[:, self.around] * slopes.mean(axis=0), axis=-1)
        rate = self.jumps.rate(t, self.points) * self.jumps.weight(np.zeros(()))
        z = slope[:, None] * self.model.diffusion.on(t, self.points)
        return z, rate * (jnp.matmul(y, jumps.T, precision=full_precision()) + short_mean * slope)

    def status(self, y: Array, longest_step: Array) -> Array:
        return jnp.asarray(Status.OK)

    def _solver(self, t: Any, h: Array) -> Callable[[Array], Array]:
        """The inverse of 1 − _POLE·h·L."""
        jumps, short_mean, (backward, forward), bends, mean = self.matrices
        rate, length = self.jumps.rate(t, self.points)[0], _POLE * h * self.free[:, None]
        drift = self.model.drift.on(t, self.points)[0, 0]
        drift += rate * (short_mean[:, None] - self.jumps.compensated * mean)
        variance = jnp.sum(self.model.diffusion.on(t, self.points) ** 2)
        band = drift * jnp.where(drift > 0, forward, backward) + variance / 2 * bends.mean(axis=0)
        band = (np.arange(-REACH, REACH + 1) == 0) * (1 - length * self.rate) - length * band
        index = np.arange(len(jumps))[:, None]
        return factor((-length * rate * jumps).at[index, self.around].add(band))
