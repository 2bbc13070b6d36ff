"""Random laws of jumps, with the judge's own formulas for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import fbsde_jax as fj

from .draw import Draw

_ATOMS = 40_000  # Points that stand for each smooth piece of a density.


class Law(NamedTuple):
    """A measure ν on marks, which may be the sum of several sources."""

    measures: tuple[Any, ...]  # As the library is given them.
    cumulant: Callable  # ∫ (exp(se) − 1 − se) ν(de), for complex s.
    scale: float  # The length of a typical jump. If tails are light, |Re s| may be 0.5 / scale.
    atoms: tuple[np.ndarray, np.ndarray] | None = None  # Marks and masses, if ν is finite.
    light_tails: bool = True

    @property
    def finite(self) -> bool:
        return self.atoms is not None

    @property
    def mean(self) -> float:
        """∫ e ν(de), if ν is finite."""
        return float(np.dot(*self.atoms))

    def exponent(self, s: Any, compensated: bool) -> Any:
        """What the jumps' part of the generator multiplies exp(sx) by, at unit intensity."""
        return self.cumulant(s) + (0 if compensated else s * self.mean)


def draw_law(draw: Draw, scale: float, infinite: bool) -> Law:
    """One source, or at times two. `infinite` allows infinite activity."""
    if draw.has("infinite activity", 0.35, infinite):
        return draw.pick(INFINITE)(draw, scale)
    first = draw.pick(FINITE)(draw, scale)
    if not draw.chance(0.15):
        return first
    second = draw.pick(FINITE)(draw, scale / 2)
    atoms = tuple(np.concatenate(pair) for pair in zip(first.atoms, second.atoms, strict=True))
    cumulant = lambda s: first.cumulant(s) + second.cumulant(s)
    return Law(first.measures + second.measures, cumulant, scale, atoms)


def _finite(measure: Any, scale: float, moment: Callable, atoms: tuple) -> Law:
    """From a law's moment generating function."""
    mean = np.dot(*atoms)
    return Law((measure,), lambda s: moment(s) - 1 - s * mean, scale, atoms)


def _gauss_atoms(density: Callable, *edges: float) -> tuple[np.ndarray, np.ndarray]:
    """Two Gauss points in each of many cells. The density is smooth between the edges."""
    cuts = np.linspace(edges[:-1], edges[1:], _ATOMS // 2).T
    middle, width = (cuts[:, 1:] + cuts[:, :-1]).ravel() / 2, np.diff(cuts).ravel()
    marks = np.concatenate([middle - width / 12**0.5, middle + width / 12**0.5])
    masses = density(marks) * np.tile(width, 2)
    return marks, masses / masses.sum()


def _normal(draw: Draw, scale: float) -> Law:
    mean, std = scale * draw.uniform(-0.8, 0.4), scale * draw.uniform(0.3, 0.9)
    density = lambda e: np.exp(-(((e - mean) / std) ** 2) / 2)
    moment = lambda s: np.exp(s * mean + (s * std) ** 2 / 2)
    atoms = _gauss_atoms(density, mean - 8 * std, mean + 8 * std)
    return _finite(fj.Normal(mean, std), scale, moment, atoms)


def _ends(draw: Draw, scale: float) -> tuple[float, float]:
    return -scale * draw.uniform(0.5, 1.5), scale * draw.uniform(0.3, 1.2)


def _integral_of_exp(s: Any, low: float, high: float) -> Any:
    return np.exp(s * low) * np.expm1(s * (high - low)) / s


def _uniform(draw: Draw, scale: float) -> Law:
    low, high = _ends(draw, scale)
    moment = lambda s: _integral_of_exp(s, low, high) / (high - low)
    return _finite(fj.Uniform(low, high), scale, moment, _gauss_atoms(np.ones_like, low, high))


def _density(draw: Draw, scale: float) -> Law:
    low, high = _ends(draw, scale)
    tilt = draw.uniform(0.7, 2) / scale
    moment = lambda s: _integral_of_exp(s + tilt, low, high) / _integral_of_exp(tilt, low, high)
    atoms = _gauss_atoms(lambda e: np.exp(tilt * e), low, high)
    return _finite(fj.Density(lambda e: jnp.exp(tilt * e), low, high), scale, moment, atoms)


def _exponentials(measure: Any, scale: float, p_up: float, up: float, down: float) -> Law:
    """Exponential marks with mean `up`, or with probability 1 − `p_up`, with mean −`down`."""
    density = lambda e: np.where(
        e > 0, p_up / up * np.exp(-abs(e) / up), (1 - p_up) / down * np.exp(-abs(e) / down)
    )
    moment = lambda s: p_up / (1 - s * up) + (1 - p_up) / (1 + s * down)
    return _finite(measure, scale, moment, _gauss_atoms(density, -32 * down, 0, 32 * up))


def _claims(draw: Draw, scale: float) -> Law:
    mean = 0.7 * scale
    if draw.chance(0.3):
        return _exponentials(fj.Exponential(1 / mean), scale, 1.0, mean, mean)
    return _exponentials(fj.DoubleExponential(0.0, 1 / mean, 1 / mean), scale, 0.0, mean, mean)


def _double_exponential(draw: Draw, scale: float) -> Law:
    p_up = draw.uniform(0.2, 0.8)
    up, down = scale * draw.uniform(0.3, 0.8), scale * draw.uniform(0.3, 0.8)
    return _exponentials(fj.DoubleExponential(p_up, 1 / up, 1 / down), scale, p_up, up, down)


def _discrete(scale: float, marks: list[float], masses: list[float]) -> Law:
    moment = lambda s: sum(mass * np.exp(s * e) for e, mass in zip(marks, masses, strict=True))
    return _finite(fj.Discrete(marks, masses), scale, moment, (np.array(marks), np.array(masses)))


def _two_marks(draw: Draw, scale: float) -> Law:
    share = draw.uniform(0.2, 0.8)
    return _discrete(scale, list(_ends(draw, scale)), [share, 1 - share])


def _counter(draw: Draw, scale: float) -> Law:
    return _discrete(scale, [draw.pick([-scale, scale])], [1.0])


def _variance_gamma(draw: Draw, scale: float) -> Law:
    sigma, nu, theta = 0.9 * scale, draw.uniform(0.2, 1), scale * draw.uniform(-0.4, 0.2)
    cumulant = lambda s: -np.log(1 - nu * (theta * s + (sigma * s) ** 2 / 2)) / nu - theta * s
    return Law((fj.VarianceGamma(sigma, nu, theta),), cumulant, scale)


def _cgmy(draw: Draw, scale: float) -> Law:
    G, M = draw.uniform(1, 2) / scale, draw.uniform(1, 3) / scale
    Y = draw.pick([0.2, 1.2]) + draw.uniform(0, 0.6)
    C = scale**2 / (special.gamma(2 - Y) * (G ** (Y - 2) + M ** (Y - 2)))
    tail = lambda rate, s: (rate - s) ** Y - rate**Y + s * Y * rate ** (Y - 1)
    cumulant = lambda s: C * special.gamma(-Y) * (tail(M, s) + tail(G, -s))
    return Law((fj.CGMY(C, G, M, Y),), cumulant, scale)


def _nig(draw: Draw, scale: float) -> Law:
    alpha = draw.uniform(1.5, 3) / scale
    beta, delta = alpha * draw.uniform(-0.4, 0.2), alpha * scale**2
    root = lambda s: np.sqrt(alpha**2 - (beta + s) ** 2)
    cumulant = lambda s: delta * (root(0) - root(s) - s * beta / root(0))
    return Law((fj.NIG(alpha, beta, delta),), cumulant, scale)


def _stable(draw: Draw, scale: float) -> Law:
    alpha = draw.uniform(1.1, 1.9)
    cumulant = lambda s: -((scale * abs(s) / 2) ** alpha)
    return Law((fj.Stable(alpha, scale / 2),), cumulant, scale, light_tails=False)


FINITE = _normal, _uniform, _claims, _double_exponential, _density, _two_marks, _counter
INFINITE = _variance_gamma, _cgmy, _nig, _stable
