"""QuantLib's finite differences for the Bates model, and its fixed point for American puts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

from .problems import AmericanTable, BatesPut

_TODAY = ql.Date(1, 1, 2025)
_DAY_COUNT = ql.Actual360()
ql.Settings.instance().evaluationDate = _TODAY


def build(
    problem: BatesPut,
    *,
    points: int,
    variances: int,
    steps: int,
    scheme: str = "Hundsdorfer",
    damping: int = 0,
) -> Callable[[BatesPut], list[float]]:
    """`scheme` names an `FdmSchemeDesc`, and `damping` counts implicit steps at the start."""
    description = getattr(ql.FdmSchemeDesc, scheme)()
    engine = lambda m: ql.FdBatesVanillaEngine(m, steps, points, variances, damping, description)
    return lambda problem: [price(problem, spot, engine) for spot in problem.spots]


def price(
    problem: BatesPut, spot: float, engine: Callable[[ql.BatesModel], ql.PricingEngine]
) -> float:
    curve = lambda rate: ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAY_COUNT))
    process = ql.BatesProcess(
        curve(problem.rate),
        curve(0.0),
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        problem.variance,
        problem.kappa,
        problem.theta,
        problem.xi,
        problem.rho,
        problem.intensity,
        problem.jump_mean,
        problem.jump_std,
    )
    expiry = _TODAY + round(360 * problem.horizon)
    american = problem.american
    exercise = ql.AmericanExercise(_TODAY, expiry) if american else ql.EuropeanExercise(expiry)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, problem.strike), exercise)
    option.setPricingEngine(engine(ql.BatesModel(process)))
    return option.NPV()


def build_table(
    problem: AmericanTable, *, nodes: int, iterations: int, boundary: int, tail: int
) -> Callable[[AmericanTable], np.ndarray]:
    """`QdFpAmericanEngine` on Gauss–Legendre rules. Its own "fast" scheme is 7, 2, 7, 27."""
    return table(problem, ql.QdFpLegendreScheme(nodes, iterations, boundary, tail))


def table(problem: AmericanTable, scheme: Any) -> Callable[[AmericanTable], np.ndarray]:
    """The options are built once, and follow three quotes."""
    quotes = sigma, rate, dividend = [ql.SimpleQuote(0.0) for _ in range(3)]
    flat = lambda quote: ql.FlatForward(_TODAY, ql.QuoteHandle(quote), _DAY_COUNT)
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), ql.QuoteHandle(sigma), _DAY_COUNT)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        *(ql.YieldTermStructureHandle(flat(quote)) for quote in (dividend, rate)),
        ql.BlackVolTermStructureHandle(volatility),
    )
    engine = ql.QdFpAmericanEngine(process, scheme)
    exercises = [ql.AmericanExercise(_TODAY, _TODAY + int(days)) for days in problem.days]
    payoffs = [ql.PlainVanillaPayoff(ql.Option.Put, strike) for strike in problem.strikes]
    options = [ql.VanillaOption(payoff, exercise) for exercise in exercises for payoff in payoffs]
    for option in options:
        option.setPricingEngine(engine)

    def solve(problem: AmericanTable) -> np.ndarray:
        sigma.setValue(0.0)  # Or a repeated call would return what the options remember.
        for quote, value in zip(quotes, vars(problem).values(), strict=True):
            quote.setValue(value)
        return np.reshape([option.NPV() for option in options], (len(exercises), -1))

    return solve
