"""European calls and puts as one exact Fourier step, from the law of the log price at maturity."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import loops
from .._base.arrays import frozen, xp
from .._base.checks import epsilon, is_eager
from .._base.compiling import Program
from .._grid.grid import Grid
from .._problem.fbsde import FBSDE, Jumps
from .._problem.marks import MarkLaw, Normal
from .._solve.entry import solve
from ._columns import unchecked
from ._market import accrued
from ._models import Model

_POWERS = np.geomspace(1e-2, 1e7, 96)  # Of the price, for Chernoff's bound on its tails.
_NEGLIGIBLE = 1e-13  # Of the strike.
_MARGIN = 8.0  # Of a tilted domain: its error is below `tail` for forwards to e⁸ strikes.
_RARE = 1e-3  # Jumps a year. The slope in their intensity then neglects about `tail` over this.
_TOP_FREQUENCY = 0.3  # In cycles a cell, of the waves that a solve damps by less than 1%.
_SPARSE_HARMONICS = 3  # If more are resolved, some fall where a solve and its check differ.
_FINEST_LATTICE = 1e-3  # In cells. A finer one has no ripple to speak of.
_FEW_READS, _MANY_READS = 32, 2**13
_WIDTHS = 1.0, 1.5  # Of the solve, and of its check, which is coarser too.
_WORK = 16  # Of both and their set-up, in steps.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OneStep:
    """A solver on this many points, which neglects time values below `tail` times the strike."""

    points: int
    tail: float

    def prices(self, model: Model, maturity: Any, rows: dict[str, Any], spot: Any) -> Any:
        """The prices and their errors. Only rates, strike, spot and kind differ among `rows`."""
        rate, dividend = (
            accrued(rows.get(name, getattr(model, name)), maturity) for name in ("rate", "dividend")
        )
        x = xp.log(spot / rows["strike"]) + rate - dividend
        puts, coarser = self._puts(unchecked(model, rate=None, dividend=None), maturity, x)
        value = puts[0] + xp.where(rows["kind"] > 0, xp.expm1(x), 0)
        error = 2 * abs(puts[:3] - coarser[:3]).max(axis=0) + puts[3] + self.tail
        cash = rows["strike"] * xp.exp(-rate)
        # A price that round-off takes below 0 can still have a slope.
        deficit = xp.minimum(value, 0)
        value = value - frozen(deficit)
        return cash * value, cash * error

    def _puts(self, model: Model, maturity: Any, x: Any) -> Any:
        """The rows of `_unit_puts`, from the solve and from its check."""
        leaves, layout = jax.tree.flatten((model, maturity, self.tail))
        numbers = xp.stack(leaves)  # One argument is quicker to pass than many.
        work = _WORK * self.points
        at = lambda x, widths: _solves(numbers, x, layout, widths, self.points, work=work)
        if not is_eager((numbers, x)):  # Apart, so that `jit` can drop the check.
            return [at(x.ravel(), (width,)).reshape(-1, *x.shape) for width in _WIDTHS]
        # Tables of any size share a program.
        count = _FEW_READS if x.size <= 32 * _FEW_READS else _MANY_READS
        parts = [at(chunk, _WIDTHS) for chunk in np.resize(x, (-(-x.size // count), count))]
        return np.concatenate(parts, -1)[..., : x.size].reshape(2, -1, *x.shape)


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
def _solves(numbers: Array, x: Array, layout: Any, widths: tuple[float, ...], points: int) -> Array:
    model, maturity, tail = layout.unflatten(list(numbers))
    with loops.without_inner_jit(model):
        tail = lax.stop_gradient(tail)
        reach = _reach(*lax.stop_gradient((model, maturity)), tail)
        puts = lambda width: _unit_puts(model, maturity, tail, reach, width, x, points)
        return loops.map(puts, np.array(widths)) if widths[1:] else puts(widths[0])[None]


def _unit_puts(
    model: Model, maturity: Any, tail: Any, reach: Any, width: Any, x: Array, points: int
) -> Array:
    """Puts of strike 1 at the log forwards x, and just either side, lest two solves cross at x.
    A fourth row bounds the error that a coarser solve would share.

    A law that reaches far is tilted by √S. The put is then 1 − min(1, S), whose second term decays
    like exp(−|x|/2) under that tilt, whatever the law.
    """
    below, above = reach
    plain_edge, tilted_edge = (above - below) / (1 - 2 * 40 / points), _MARGIN - jnp.log(tail)
    tilted = plain_edge > tilted_edge
    edge = width * jnp.minimum(plain_edge, tilted_edge)
    cell = 2 * edge / points

    angles = 2 * np.pi * jnp.arange(points // 2 + 1.0) / points
    k = lax.complex(angles / cell, jnp.where(tilted, -0.5, 0 * angles))
    harmonic, ripple = _lattice(*lax.stop_gradient((model, maturity)), cell)
    exponents = model._exponent(jnp.append(k, jnp.stack([k[0] + harmonic, -1j])), maturity)
    log_mass, log_harmonic, log_mean = exponents[np.array([0, -2, -1])].real
    # Take the blur back, and damp the shortest waves, so that an unresolved kink does not ring.
    sharpened = exponents[:-2] + lax.complex(
        angles**2 / 2 - 36 * (angles / np.pi) ** 16 - log_mass, 0 * angles
    )
    jumps = Jumps(1.0, _Tabulated(sharpened, np.pi / edge), compensated=False)
    payoff = lambda x: _blurred(x, cell, edge, tilted)
    problem = FBSDE(terminal=payoff, horizon=1.0, drift=-log_mean, jumps=jumps)
    solution = solve(problem, Grid(-edge, edge, points, periodic=True), 1)

    inside = ((x > below) & (x < above) & (maturity > 0))[None]
    around = jnp.where(inside, x[None], 0) + cell / width * np.array([[0], [-0.7], [0.7]])
    y = solution.y(around)
    untilt = jnp.exp(jnp.where(tilted, log_mass + (around - log_mean) / 2, 0))
    puts = jnp.where(tilted, 1 - untilt * y, y)
    puts = jnp.where(inside, puts, -jnp.expm1(jnp.minimum(x, 0))[None])
    unseen = jnp.where(inside, ripple * jnp.exp(log_harmonic - log_mass), 0)
    return jnp.concatenate([puts, unseen])


def _lattice(model: Model, maturity: Any, cell: Array) -> tuple[Any, Any]:
    """Jumps of nearly one size put the price on a lattice, whose harmonics can fall either side of
    the waves that tell a solve from its check. This is the first harmonic that is lost, and the
    ripple that the lost ones put on a price if it has modulus 1.
    """
    intensity, marks = model.jump_measure() or (0, None)
    if not isinstance(marks, Normal):  # No other law of a model can be so narrow.
        return 0.0, 0.0
    spacing = jnp.maximum(abs(marks.mean), _FINEST_LATTICE * cell)
    order = jnp.ceil(_TOP_FREQUENCY * spacing / cell)
    # At a kink, the trapezoidal rule is off by spacing²/12 times the density, which is below this.
    density = 0.5 / (spacing * jnp.sqrt(1 + intensity * maturity))
    ripple = spacing**2 / 12 * density / order
    return 2 * np.pi * order / spacing, jnp.where(order <= _SPARSE_HARMONICS, ripple, 0)


def _blurred(x: Array, cell: Array, edge: Array, tilted: Array) -> Array:
    """The payoff, averaged over a normal of one cell: there is no kink for the solver to seek.

    It is (1 − exp(x))⁺, or exp(−|x|/2) if `tilted`. Either is two exponentials times two steps.
    """
    step = lambda x: lax.erfc(-x / (cell * math.sqrt(2))) / 2
    # The put fades in at the left edge as it fades out at the strike, so that it repeats smoothly.
    rising, on_left = (x + edge) / 2.5 - 8 * cell, lax.logistic(-(x + edge / 2) / cell)
    depth = on_left * (rising + x) - x
    log_price = x * lax.logistic(48 - x / cell) + cell**2 / 2
    price = jnp.exp(jnp.where(tilted, x / 2 + cell**2 / 8, log_price))
    first = step(jnp.where(tilted, x - cell**2 / 2, depth))
    second = step(jnp.where(tilted, -x - cell**2 / 2, depth - cell**2))
    return jnp.where(
        tilted, jnp.exp(cell**2 / 4) * first / price + price * second, first - price * second
    )


def _reach(model: Model, maturity: Any, tail: float) -> tuple[Array, Array]:
    """The log forwards beyond which the time value is below `tail`, by Chernoff's bound."""
    # The last power always has a moment, and so bounds the calls where no higher one does.
    powers = np.concatenate([-_POWERS, 1 + _POWERS, [1]])
    cumulants = _with_rare_jumps(model)._exponent(jnp.asarray(-1j * powers), maturity).real
    reach = (cumulants - powers * cumulants[-1] - jnp.log(tail)) / abs(powers)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    return -reach[len(_POWERS) :].min(), reach[: len(_POWERS)].min()


def _with_rare_jumps(model: Model) -> Model:
    """A price has a slope in jumps that do not happen, so the domain must hold them too."""
    fields = vars(model)
    if "intensity" not in fields:
        return model
    more = {"intensity": fields["intensity"] + _RARE}
    if "p_up" in fields:
        more["p_up"] = (fields["intensity"] * fields["p_up"] + _RARE / 2) / more["intensity"]
    return unchecked(model, **more)
