"""The right answers. None of them comes from this library."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
from scipy import stats

from . import imex, quantlib
from .bumping import bumped
from .problems import (
    AmericanBatesPut,
    BatesPut,
    Manufactured,
    Merton,
    SpreadGradient,
    StrikeStrip,
    family,
)

# For each member of the family, good to about 3e-5. Bermudan prices with 64, 128 and 256 dates,
# extrapolated, each from a Fourier series of 2,048 points in log-price and the matrix exponential
# of fourth-order differences on 48 variances. For the first at a spot of 100, 72 variances give
# 5.18030, `foureng.cos_ctmc_american_price` 5.1803 to 5.1804, and QuantLib about 5.1802.
_AMERICAN_BATES_PUTS = [
    [10.89539, 5.18029, 2.28866],
    [10.89860, 5.16073, 2.27075],
    [10.89160, 5.19662, 2.30348],
]


def exact(problem: Manufactured) -> np.ndarray:
    return problem.solution(np, 0.0, problem.probes)


def fine_imex(problem: Merton, build: Callable[..., Any] = imex.build) -> np.ndarray:
    """The IMEX peer on 2,000 and 4,000 points, extrapolated.

    Halving both grids moves the call spread by 3e-7 and its gradient by 7e-5. The American put is
    within 1e-5 of the values published by d'Halluin, Forsyth and Labahn.
    """
    coarse, fine = (
        build(problem, points=n, steps=n // 4, jump_points=n // 2)(problem) for n in (2000, 4000)
    )
    return fine + (fine - coarse) / 3


def spread_gradient(problem: SpreadGradient) -> np.ndarray:
    return fine_imex(problem, bumped(imex.build))


def bates_put(problem: BatesPut) -> np.ndarray:
    """QuantLib's Fourier integral, to a relative 1e-12."""
    engine = lambda model: ql.BatesEngine(model, 1e-12, 100_000)
    return np.array([quantlib.price(problem, spot, engine) for spot in problem.spots])


def american_bates_put(problem: AmericanBatesPut) -> np.ndarray:
    return np.array(_AMERICAN_BATES_PUTS[family(AmericanBatesPut()).index(problem)])


def merton_calls(problem: StrikeStrip) -> np.ndarray:
    """Merton's series: given the number of jumps, the stock is lognormal."""
    count, horizon = np.arange(40)[:, None], problem.horizon
    mean = problem.drift * horizon + count * problem.jump_mean
    std = np.sqrt(problem.sigma**2 * horizon + count * problem.jump_std**2)
    d = (problem.probes + mean) / std
    forward = 100 * np.exp(mean + std**2 / 2)
    calls = forward * stats.norm.cdf(d + std) - problem.strikes * stats.norm.cdf(d)
    weights = stats.poisson.pmf(count, problem.intensity * horizon)
    return np.exp(-problem.rate * horizon) * np.sum(weights * calls, axis=0)
