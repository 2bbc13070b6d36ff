"""Five tables of options and a family of nonlinear problems, of any length, with their answers.

Longer work begins with the rows of shorter work, so the same answers serve for a part of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance

from ..gpu import puts
from ..gpu.puts import RANGES, STRIKE
from ..judge.answers import Answer
from . import references
from .harness import CACHE, cached
from .references import CASH, CURVE_TIMES, DIVIDEND_TIMES, ZERO_RATES

_BLOCK = 50  # Rows whose answers are computed and kept together.


class Work(NamedTuple):
    """Calling it on a number of rows gives a table's `(model, contract, spot)`, or `params`."""

    title: str
    numbers: Callable  # From a number of rows to an array of them.
    pose: Callable  # Of that array's columns.
    reference: Callable  # Of that array.

    def __call__(self, rows):
        return self.pose(*self.numbers(rows).T)

    def answer(self, rows, cache=CACHE):
        return answer(self.reference, self.numbers(rows), cache)


def answer(reference, numbers, cache=CACHE):
    blocks = np.split(numbers, range(_BLOCK, len(numbers), _BLOCK))
    return Answer(*np.concatenate([cached(cache, reference, each) for each in blocks], axis=1))


def _uniform(seed, *ranges, coins=0):
    """Columns in these ranges, and then `coins` columns of 0 or 1."""
    lower, upper = np.transpose([*ranges, *[(0, 1)] * coins])

    def numbers(rows):
        drawn = np.random.default_rng(seed).uniform(lower, upper, (rows, len(lower)))
        drawn[:, len(ranges) :] = drawn[:, len(ranges) :].round()
        return drawn

    return numbers


def _kind(call):
    return np.where(call, "call", "put")


def _americans(spot, sigma, rate, dividend, maturity):
    model = finance.BlackScholes(sigma, rate=rate, dividend=dividend)
    return model, finance.American("put", STRIKE, maturity), spot


def _dividends(spot, sigma, maturity, call):
    curve, paid = finance.Curve(CURVE_TIMES, ZERO_RATES), finance.Dividends(DIVIDEND_TIMES, CASH)
    model = finance.BlackScholes(sigma, rate=curve, discrete_dividends=paid)
    return model, finance.American(_kind(call), STRIKE, maturity), spot


def _merton(spot, sigma, rate, dividend, maturity, *jumps):
    model = finance.Merton(sigma, *jumps, rate=rate, dividend=dividend)
    return model, finance.American("put", STRIKE, maturity), spot


def _barriers(spot, sigma, rate, dividend, maturity, distance, rebate, call, up, knock_in):
    contract = finance.Barrier(
        _kind(call),
        STRIKE,
        maturity,
        lower=np.where(up, 0, spot * np.exp(-distance)),
        upper=np.where(up, spot * np.exp(distance), np.inf),
        knock=np.where(knock_in, "in", "out"),
        rebate=rebate,
    )
    return finance.BlackScholes(sigma, rate=rate, dividend=dividend), contract, spot


def _europeans(spot, sigma, rate, dividend, maturity, call):
    model = finance.BlackScholes(sigma, rate=rate, dividend=dividend)
    return model, finance.European(_kind(call), STRIKE, maturity), spot


_MARKET = tuple(RANGES.values())
TABLES = {
    "americans": Work("Black–Scholes Americans", puts.table, _americans, references.american_puts),
    "dividends": Work(
        "The same with a curve and cash dividends",
        _uniform(1, RANGES["spot"], RANGES["sigma"], RANGES["maturity"], coins=1),
        _dividends,
        references.americans_with_dividends,
    ),
    "merton": Work(
        "Merton Americans",
        _uniform(2, *_MARKET, (0.1, 1.0), (-0.2, 0.0), (0.1, 0.25)),
        _merton,
        references.merton_puts,
    ),
    "barriers": Work(
        "Barriers",
        _uniform(3, *_MARKET, (0.02, 0.4), (0.0, 3.0), coins=3),
        _barriers,
        references.barriers,
    ),
    "europeans": Work(
        "Europeans", _uniform(4, *_MARKET, coins=1), _europeans, references.europeans
    ),
}


def family(p):
    """The README's equation, from a final value that is not periodic."""
    jumps = fj.Jumps(p["intensity"], fj.Normal(p["mean"], p["std"]))
    return fj.FBSDE(
        diffusion=p["sigma"], jumps=jumps, generator=_generator, terminal=jnp.tanh, horizon=1.0
    )


def _generator(t, x, y, z, gamma):
    return -0.05 * y + 0.1 * jnp.tanh(z) + 0.2 * gamma


def _members(rows):
    """The volatility is from 0.05 to 1.5, evenly in its logarithm, and the jumps scale with it."""
    power, intensity, mean, std = _uniform(5, (0, 1), (1, 3), (-0.5, 0), (0.4, 0.8))(rows).T
    sigma = 0.05 * 30**power
    return np.column_stack([sigma, intensity, sigma * mean, sigma * std])


def _params(sigma, intensity, mean, std):
    return {"sigma": sigma, "intensity": intensity, "mean": mean, "std": std}


# For `solve_batch(family, NONLINEAR(rows), references.POINTS, tol)`.
NONLINEAR = Work("Nonlinear problems with jumps", _members, _params, references.nonlinear)
