"""Published and independently computed values, each with its origin and its own error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance as fin


class Case(NamedTuple):
    """`subject` is a (model, contract) pair with spots as `points`, or an FBSDE."""

    subject: Any
    points: Any
    values: Any
    own_error: float
    within: float
    origin: str
    quantity: str = "y"
    region: Any = None  # If it is more than the box around the points.
    entry: Any = ...  # Of a system.

    def solve(self):
        """Our values, through `tune`. It controls Y, so for Z it is asked for a digit more."""
        tol = self.within / (1 if self.quantity == "y" else 10)
        points = np.array(self.points, float)
        if isinstance(self.subject, tuple):
            return np.asarray(fin.price(*self.subject, points, tol=tol, progress=False))
        region = self.region or (points.min(0), points.max(0))
        solver = fj.tune(self.subject, region, tol, progress=False)
        return np.asarray(getattr(solver(self.subject), self.quantity)(points))[:, self.entry]

    def is_met(self, ours):
        return abs(ours - np.array(self.values)).max() <= self.within + self.own_error


def bergman():
    """A call spread with different rates, in log(S / 100) and under the real-world drift."""
    generator = lambda t, x, y, z, gamma: -0.01 * y - 0.2 * z - 0.05 * jnp.minimum(y - z / 0.2, 0)
    call = lambda x, strike: jnp.maximum(100 * jnp.exp(x) - strike, 0)
    terminal = lambda x: call(x, 95) - 2 * call(x, 105)
    return fj.FBSDE(drift=0.03, diffusion=0.2, generator=generator, terminal=terminal, horizon=0.25)


def quadratic(dimension):
    return fj.FBSDE(
        diffusion=np.sqrt(2) * np.eye(dimension),
        generator=lambda t, x, y, z, gamma: -z @ z / 2,
        terminal=lambda x: jnp.log((1 + x @ x) / 2),
        horizon=1,
    )


def two_assets(american):
    """A put on the minimum of two Merton assets that jump together, in log(S / 100)."""
    sigma, mean, std = np.array([[0.12, 0.15], [-0.1, 0.1], [0.17, 0.13]])
    correlation = lambda rho: np.array([[1, rho], [rho, 1]])
    marks = fj.MultivariateNormal(mean, np.outer(std, std) * correlation(-0.2))
    payoff = lambda x: 100 * jnp.maximum(1 - jnp.exp(jnp.min(x)), 0)
    return fj.FBSDE(
        drift=0.05 - sigma**2 / 2 - 0.6 * np.expm1(mean + std**2 / 2),
        diffusion=sigma[:, None] * np.linalg.cholesky(correlation(0.3)),
        jumps=fj.Jumps(0.6, marks, compensated=False),
        generator=lambda t, x, y, z, gamma: -0.05 * y,
        terminal=payoff,
        obstacle=(lambda t, x: payoff(x)) if american else None,
        horizon=1,
    )


def stable_exit():
    """By the horizon the process has all but surely left, so Y is the mean exit time."""
    return fj.FBSDE(
        jumps=fj.Stable(1.5),
        generator=lambda t, x, y, z, gamma: 1,
        terminal=lambda x: 0,
        absorbing=fj.Absorbing(-1, 1),
        horizon=10,
    )


_SPOTS = [90, 100, 110]
_PAIRS = np.log([[a / 100, b / 100] for a in _SPOTS for b in _SPOTS])
_TENTHS = np.arange(1, 11) / 10
_HALLUIN = fin.Merton(0.15, 0.1, -0.9, 0.45, rate=0.05)
_BENCHOP = fin.BlackScholes(0.15, rate=0.03)
_VG = fin.VarianceGamma(0.12, 0.2, -0.14, rate=0.1)
_cgmy = lambda y: fin.CGMY(1, 5, 5, y, rate=0.1)
_call = lambda strike, maturity: fin.European("call", strike, maturity)
_LEWIS, _FANG_08, _FANG_09 = "Lewis's integral", "Fang, Oosterlee 2008", "Fang, Oosterlee 2009"

# Published values are quoted second-hand, and each agrees with an independent computation.
# fmt: off
CASES = {
    "Merton put": Case(
        (_HALLUIN, fin.European("put", 100, 0.25)),
        _SPOTS, [9.28541807415, 3.14902573859, 1.40118588278],
        1e-06, 1e-06, _LEWIS),
    "Merton call, short": Case(
        (_HALLUIN, _call(100, 0.25)),
        [100], [4.391243],
        1e-05, 1e-06, "Surkov 2009"),
    "Merton call": Case(
        (fin.Merton(0.15, 0.4, -0.5, 0.4, rate=0.03), _call(100, 1)),
        _SPOTS, [7.542526012669795, 14.33625088531066, 22.35996956518987],
        1e-09, 1e-06, "BENCHOP 2015"),
    "Kou call": Case(
        (fin.Kou(0.16, 1, 0.4, 10, 5, rate=0.05), _call(98, 0.5)),
        [100], [9.14732],
        1e-05, 1e-06, "Kou 2002"),
    "Kou call, wide jumps": Case(
        (fin.Kou(0.15, 0.1, 0.3445, 3.0465, 3.0775, rate=0.05), _call(100, 0.25)),
        _SPOTS, [0.672677, 3.973479, 11.794583],
        1e-06, 1e-06, "d'Halluin, Forsyth, Vetzal 2005"),
    "VG call, T = 0.1": Case(
        (_VG, _call(90, 0.1)),
        [100], [10.993703187],
        1e-07, 1e-05, _FANG_08),
    "VG call, T = 1": Case(
        (_VG, _call(90, 1)),
        [100], [19.099354724],
        1e-08, 1e-05, _FANG_08),
    "CGMY call, Y = 0.5": Case(
        (_cgmy(0.5), _call(100, 1)),
        [100], [19.812948843],
        1e-08, 1e-05, _FANG_08),
    "CGMY call, Y = 1.5": Case(
        (_cgmy(1.5), _call(100, 1)),
        [100], [49.790905469],
        1e-08, 1e-05, _FANG_08),
    "NIG call": Case(
        (fin.NIG(15, -5, 0.5, rate=0.05, dividend=0.01), _call(100, 1)),
        [100], [9.63000693130414],
        1e-08, 1e-05, "fypy (Kirkby)"),
    "CGMY Bermudan put": Case(
        (_cgmy(1.5), fin.Bermudan("put", 80, 1, _TENTHS)),
        [100], [28.829781986],
        1e-07, 1e-05, _FANG_09),
    "Black-Scholes Bermudan put": Case(
        (fin.BlackScholes(0.2, rate=0.1), fin.Bermudan("put", 110, 1, _TENTHS)),
        [100], [10.479520123],
        1e-08, 1e-05, _FANG_09),
    "Different rates": Case(
        bergman(),
        [0], [2.95845361857],
        2e-06, 1e-05, "Crank-Nicolson with policy iteration"),
    "Different rates, Z": Case(
        bergman(),
        [0], [0.55326],
        0, 0.0001, "Quoted to five digits", "z"),
    "Merton American put": Case(
        (_HALLUIN, fin.American("put", 100, 0.25)),
        _SPOTS, [10.003822, 3.241251, 1.419803],
        1e-05, 0.0001, "d'Halluin, Forsyth et al."),
    "Black-Scholes American put": Case(
        (_BENCHOP, fin.American("put", 100, 1)),
        _SPOTS, [10.72648671009451, 4.820608184813253, 1.828207584020458],
        0.0001, 0.0001, "BENCHOP 2015"),
    "Up-and-out call": Case(
        (_BENCHOP, fin.Barrier("call", 100, 1, upper=125)),
        _SPOTS, [1.822512255945242, 3.294086516281595, 3.221591131246868],
        1e-10, 0.0001, "BENCHOP 2015"),
    "Kou up-and-in call": Case(
        (fin.Kou(0.2, 3, 0.3, 50, 25, rate=0.05),
         fin.Barrier("call", 100, 1, upper=120, knock="in")),
        [100], [10.0530660275],
        2e-05, 0.001, "Fourier vanilla less finite differences"),
    "Heston call": Case(
        (fin.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711), _call(100, 1)),
        [100], [5.78515545],
        1e-07, 0.001, _FANG_08),
    "Heston American put": Case(
        (fin.Heston(0.0625, 5, 0.16, 0.9, 0.1, rate=0.1), fin.American("put", 10, 0.25)),
        [8, 9, 10, 11, 12], [2.0, 1.10763, 0.520038, 0.213681, 0.082046],
        0.0002, 0.001, "Ikonen, Toivanen"),
    "Bates call": Case(
        (fin.Bates(0.04, 1, 0.05, 0.2, -0.7, 2, 0.01660262729617973, 0.08, rate=0.03,
                   dividend=0.02), _call(80, 183 / 365)),
        [80], [5.3484],
        0.0001, 0.001, "MathWorks' example"),
    "Bates put": Case(
        (fin.Bates(0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4, rate=0.03),
         fin.European("put", 100, 0.5)),
        _SPOTS, [11.3029316006, 6.58991097034, 4.19146119564],
        0.0001, 0.001, _LEWIS),
    "Two-asset European": Case(
        two_assets(american=False),
        _PAIRS, [15.69157802, 12.19176256, 10.3853434, 13.40733547, 9.13599634,
         6.72735798, 12.13051657, 7.51748116, 4.83370247],
        1e-06, 0.001, "Poisson series of Gaussian quadratures"),
    "Two-asset American": Case(
        two_assets(american=True),
        _PAIRS, [16.391, 13.021, 11.443, 13.999, 9.62, 7.227, 12.758, 7.877, 5.132],
        0.003, 0.001, "Boen, in 't Hout 2020"),
    "Quadratic, q = 1": Case(
        quadratic(1),
        [[0]], [-0.087353813087616],
        1e-09, 0.0001, "Cole-Hopf transform"),
    "Quadratic, q = 2": Case(
        quadratic(2),
        [[0, 0]], [0.39981700509100304],
        1e-09, 0.0001, "Cole-Hopf transform"),
    "Quadratic, q = 3": Case(
        quadratic(3),
        [[0, 0, 0]], [0.7888684385284254],
        1e-09, 0.0001, "Cole-Hopf transform"),
    "Stable exit time": Case(
        stable_exit(),
        [0, 0.5], [0.7522527780636752, 0.606261162328465],
        2e-07, 1e-05, "Getoor's closed form"),
}
# fmt: on
