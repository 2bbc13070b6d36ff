"""European calls and puts as one exact Fourier step, from the law of the log price at maturity."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import epsilon
from .._base.compiling import Program, namespace
from .._grid.grid import Grid
from .._problem.fbsde import FBSDE, Jumps
from .._problem.marks import MarkLaw
from .._solve.entry import solve
from ._columns import unchecked
from ._market import accrued
from ._models import Model

_POWERS = np.geomspace(1e-2, 1e7, 96)  # Of the price, for Chernoff's bound on its tails.
_NEGLIGIBLE = 1e-13  # Of the strike.
_WORK = 8  # The step and its set-up, in steps.


class OneStep(eqx.Module):
    """A solver on this many points, which neglects time values below `tail` times the strike."""

    points: int = eqx.field(static=True)
    tail: float = eqx.field(static=True)

    def prices(self, model: Model, maturity: Any, rows: dict[str, Any], spot: Any) -> Any:
        """The prices and their errors. Only rates, strike, spot and kind differ among `rows`."""
        bare, tail = unchecked(model, rate=None, dividend=None), np.float64(self.tail)
        # The check is wider, and so coarser.
        (fine, (below, above), cell), (check, *_) = (
            _unit_put(bare, maturity, tail, width, self.points, work=_WORK * self.points)
            for width in np.array([1, 1.5])
        )
        xp = namespace(fine, rows, spot, model)
        below, above, cell = map(xp.asarray, (below, above, cell))
        rate, dividend = (
            accrued(rows.get(name, getattr(model, name)), maturity) for name in ("rate", "dividend")
        )
        x = xp.log(spot / rows["strike"]) + rate - dividend
        inside = (x > below) & (x < above) & (maturity > 0)
        # The two may cross at x by chance, so they are compared on either side too.
        around = xp.add.outer(xp.where(inside, x, 0), cell * np.array([0, -0.7, 0.7]))
        puts, coarser = (xp.asarray(solution.y(around)) for solution in (fine, check))
        forward = xp.expm1(x)
        value = xp.where(inside, puts[..., 0], xp.maximum(-forward, 0))
        value += xp.where(rows["kind"] > 0, forward, 0)
        error = xp.where(inside, 2 * abs(puts - coarser).max(axis=-1), 0) + self.tail
        cash = rows["strike"] * xp.exp(-rate)
        return cash * xp.where(value < 0, 0, value), cash * error


def one_steps(tol: float) -> list[OneStep]:
    """The solvers to try in turn, for an error of `tol` times the strike."""
    tail = max(10.0 ** np.floor(np.log10(tol / 4)), epsilon())
    finer = [OneStep(points, float(tail)) for points in (2**11, 2**16, 2**20)]
    return [OneStep(2**11, _NEGLIGIBLE), *(finer if tol > 4 * epsilon() else [])]


class _Tabulated(MarkLaw):
    """A Lévy measure that is known by its exponent at the multiples of one wavenumber."""

    exponents: Array
    wavenumber: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def exponent(self, k: Array) -> Array:
        return self.exponents[jnp.round(k.real / self.wavenumber).astype(int)]

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """It has none, so any scheme but Fourier's fails."""
        return jnp.zeros(1), jnp.full(1, np.nan)


@Program
def _unit_put(model: Model, maturity: Any, tail: Any, width: Any, points: int) -> Any:
    """A put of strike 1 over the log forward, where it has a time value, and the grid's spacing."""
    below, above = _reach(*lax.stop_gradient((model, maturity)), tail)
    edge = width * (above - below) / (1 - 2 * 40 / points)
    cell = 2 * edge / points
    step = lambda x: lax.erfc(-x / (cell * math.sqrt(2))) / 2

    def blurred(x: Array) -> Array:
        # The payoff, averaged over a normal of one cell: there is no kink for the solver to seek.
        price = jnp.exp(x * step(20 * cell - x) + cell**2 / 2)
        taper = step((x + edge) / 2.5 - 8 * cell)  # So that it repeats smoothly.
        return (step(-x) - price * step(-x - cell**2)) * taper

    angles = 2 * np.pi * jnp.arange(points // 2 + 1.0) / points
    exponents = model._exponent(
        jnp.append(lax.complex(angles / cell, 0 * angles), -1j * (1 - epsilon())), maturity
    )
    # Take the blur back, and damp the shortest waves, so that an unresolved kink does not ring.
    sharpened = exponents[:-1] + lax.complex(
        angles**2 / 2 - 36 * (angles / np.pi) ** 16, 0 * angles
    )
    jumps = Jumps(1.0, _Tabulated(sharpened, np.pi / edge), compensated=False)
    problem = FBSDE(terminal=blurred, horizon=1.0, drift=-exponents[-1].real, jumps=jumps)
    return solve(problem, Grid(-edge, edge, points, periodic=True), 1), (below, above), cell


def _reach(model: Model, maturity: Any, tail: float) -> tuple[Array, Array]:
    """The log forwards beyond which the time value is below `tail`, by Chernoff's bound."""
    powers = np.concatenate([-_POWERS, 1 + _POWERS, [1 - epsilon()]])
    cumulants = model._exponent(jnp.asarray(-1j * powers), maturity).real
    reach = (cumulants - powers * cumulants[-1] - jnp.log(tail)) / abs(powers)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    return -reach[len(_POWERS) :].min(), reach[: len(_POWERS)].min()
