"""QuantLib on American options with their own numbers, on one core.

A row has the columns of `gpu.puts`, and then perhaps a strike and 1 for a call. Each `build`
makes the options once, and returns a call that gives all their results.
"""

import itertools

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq

from ..gpu.puts import STRIKE

_TODAY, _DAY_COUNT = ql.Date(1, 1, 2025), ql.Actual360()
ql.Settings.instance().evaluationDate = _TODAY


def fixed_point(process, nodes, iterations, boundary, tail, equation):
    """`equation` is 0 for A, 1 for B, and 2 for the engine's own choice."""
    scheme = ql.QdFpLegendreScheme(nodes, iterations, boundary, tail)
    return ql.QdFpAmericanEngine(process, scheme, equation)


def high_precision(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())


def differences(process, points, steps):
    return ql.FdBlackScholesVanillaEngine(process, steps, points)


def fixed_point_settings():
    """In order of the integrands' evaluations. The first guess costs about ten for each node."""
    counts = [*range(3, 12), *range(12, 26, 2), 29, 33, 41]
    tails = [7, 11, 15, 21, 27, 35, 45, 61, 81, 121, 161]
    settings = itertools.product(counts, range(1, 11), counts[:13], tails, range(3))
    return sorted(settings, key=lambda s: s[2] * (s[0] * s[1] + 10) + s[3])


def _option(row, engine, setting):
    """The option, and the quote of its volatility."""
    spot, sigma, rate, dividend, maturity, strike, call = (*row, STRIKE, 0)[:7]
    flat = lambda rate: ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAY_COUNT))
    quote = ql.SimpleQuote(sigma)
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), ql.QuoteHandle(quote), _DAY_COUNT)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        flat(dividend),
        flat(rate),
        ql.BlackVolTermStructureHandle(volatility),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + round(360 * maturity)))
    option.setPricingEngine(engine(process, *setting))
    return option, quote


def build_prices(engine, rows, *setting):
    options = [_option(row, engine, setting)[0] for row in rows.tolist()]

    def price(option):
        option.recalculate()  # Or a repeated call would return what the option remembers.
        return option.NPV()

    return lambda: np.array([price(option) for option in options])


def build_volatilities(rows, quotes, slack, *setting):
    """The European volatility of a quote is an upper bound, and gives a tight bracket.

    The search stops as soon as a price is within `slack` of its quote.
    """
    options = [_option(row, fixed_point, setting) for row in rows.tolist()]

    def implied(row, quote, option, sigma):
        spot, _, rate, dividend, maturity, strike, call = row
        forward, discount = spot * np.exp((rate - dividend) * maturity), np.exp(-rate * maturity)
        kind = ql.Option.Call if call else ql.Option.Put
        most = ql.blackFormulaImpliedStdDev(kind, strike, forward, quote, discount, 0, 0.2, 1e-9)
        most /= maturity**0.5

        def excess(trial):
            sigma.setValue(trial)
            return 0.0 if abs(by := option.NPV() - quote) <= slack else by

        return most if excess(most) <= 0 else brentq(excess, most, 0.6 * most)

    every = list(zip(rows.tolist(), quotes.tolist(), options, strict=True))
    return lambda: np.array([implied(row, quote, *option) for row, quote, option in every])
