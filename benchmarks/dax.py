"""Fit Bates's model to a surface of implied volatilities, beside QuantLib's own calibration.

    python -m benchmarks.dax QUOTES.csv

The file has one quote a row, in the columns spot, days, zero_rate, dividend_yield, strike and
implied_vol. Rates are continuous. QuantLib prices both sets of parameters for the sums of squares.
"""

import argparse
import time

import jax
import numpy as np
import QuantLib as ql

from fbsde_jax import finance

TODAY, DAY_COUNT = ql.Date(5, 7, 2002), ql.Actual365Fixed()
START = {"v0": 0.0433, "kappa": 1.0, "theta": 0.0433, "xi": 1.0, "rho": 0.0}
START |= {"intensity": 1.1098, "mean": -0.1285, "std": 0.1702}
QUANTLIB_ORDER = "theta", "kappa", "xi", "rho", "v0", "mean", "std", "intensity"


def our_fit(quotes):
    model = finance.Bates(**START, rate=quotes["zero_rate"], dividend=quotes["dividend_yield"])
    calls = finance.European("call", quotes["strike"], quotes["days"] / 365)
    fit = finance.fit(model, calls, quotes["spot"], volatilities=quotes["implied_vol"])
    return {name: float(getattr(fit.params, name)) for name in START}


def quantlib_market(quotes, params, nodes):
    """The model, and for each quote a helper that gives its error in volatility."""
    ql.Settings.instance().evaluationDate = TODAY
    days, first = np.unique(quotes["days"], return_index=True)
    dates = [TODAY + int(each) for each in (0, *days)]
    curve = lambda name: ql.ZeroCurve(dates, quotes[name][[first[0], *first]].tolist(), DAY_COUNT)
    curves = [ql.YieldTermStructureHandle(curve(name)) for name in ("zero_rate", "dividend_yield")]
    quote, spot = lambda value: ql.QuoteHandle(ql.SimpleQuote(value)), quotes["spot"][0]
    model = ql.BatesModel(ql.BatesProcess(*curves, quote(spot), *(params[name] for name in START)))
    engine, helpers = ql.BatesEngine(model, nodes), []
    for row in quotes:
        terms = ql.Period(int(row["days"]), ql.Days), ql.NullCalendar(), spot, row["strike"]
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, quote(row["implied_vol"]), *curves, error))
        helpers[-1].setPricingEngine(engine)
    return model, helpers


def quantlib_fit(quotes):
    """With the settings of QuantLib's own test on these quotes."""
    model, helpers = quantlib_market(quotes, START, 64)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return dict(zip(QUANTLIB_ORDER, model.params(), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes", help="path of the quotes file")
    quotes = np.genfromtxt(parser.parse_args().quotes, delimiter=",", names=True)
    jax.config.update("jax_enable_x64", True)

    print(f"| Fit | {' | '.join(START)} | Σ (100 · error)² | First, s | Warm, s |")
    print("|---" * (len(START) + 4) + "|")
    seconds = {}
    for name, fit in {"QuantLib": quantlib_fit, "finance.fit": our_fit}.items():
        seconds[name] = []
        for _ in range(2):
            start = time.perf_counter()
            params = fit(quotes)
            seconds[name].append(time.perf_counter() - start)
        helpers = quantlib_market(quotes, params, 192)[1]
        squares = sum((100 * helper.calibrationError()) ** 2 for helper in helpers)
        cells = [f"{params[each]:.4f}" for each in START] + [f"{squares:.4f}"]
        print(f"| {name} |", " | ".join(cells + [f"{s:.2f}" for s in seconds[name]]), "|")
    first, warm = np.array(seconds["finance.fit"]) / min(seconds["QuantLib"])
    print(f"\n{len(quotes)} quotes. Over QuantLib's time: {first:.1f} at first, {warm:.2f} warm.")


if __name__ == "__main__":
    main()
