"""QuantLib's finite differences for the Bates model, and its fixed point for American puts."""

from collections.abc import Callable

import QuantLib as ql

from .problems import BatesPut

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
