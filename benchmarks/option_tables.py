"""Seeded random tables of options, each priced in one call and held against QuantLib.

    python -m benchmarks.option_tables [TABLE ...] [--rows SHARE]

Every row has its own numbers, and `tol` is the default, 1e-4. Each first call runs in a fresh
process. The ratio is the table's first call, less its warm work, over the first call for one row.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import QuantLib as ql

from fbsde_jax import finance

TODAY, DAY_COUNT = ql.Date(1, 1, 2025), ql.Actual365Fixed()
CURVE_DAYS, ZERO_RATES = np.array([91, 182, 365, 1095]), np.array([0.05, 0.045, 0.04, 0.042])
DIVIDEND_DAYS, CASH = np.array([60, 242, 425]), np.array([1.5, 1.5, 2.0])
TABLES = {"europeans": 500, "barriers": 500, "double-barriers": 100, "americans": 100}


def draw(name, count):
    """Columns by name. The spot is 100."""
    random = np.random.default_rng(list(TABLES).index(name))
    uniform = lambda low, high: random.uniform(low, high, count)
    c = {
        "kind": random.choice(["call", "put"], count),
        "strike": uniform(75, 130),
        "days": random.integers(14, 730, count),
        "sigma": uniform(0.1, 0.6),
        "rate": uniform(-0.01, 0.08),
        "dividend": uniform(0, 0.05),
        "knock": random.choice(["in", "out"], count),
        "lower": uniform(65, 99),
        "upper": uniform(101, 145),
        "rebate": uniform(0, 3),
    }
    if name == "barriers":
        down = random.random(count) < 0.5
        c["lower"], c["upper"] = np.where(down, c["lower"], 0), np.where(down, np.inf, c["upper"])
    if name == "double-barriers":  # QuantLib's series needs the strike between the barriers.
        c["strike"], c["rebate"] = uniform(c["lower"], c["upper"]), np.zeros(count)
    return c


def ours(name, c):
    terms = c["kind"], c["strike"], c["days"] / 365
    model = finance.BlackScholes(c["sigma"], rate=c["rate"], dividend=c["dividend"])
    contract = finance.European(*terms)
    if name.endswith("barriers"):
        keywords = {key: c[key] for key in ("lower", "upper", "knock", "rebate")}
        contract = finance.Barrier(*terms, **keywords)
    if name == "americans":
        curve = finance.Curve(CURVE_DAYS / 365, ZERO_RATES)
        paid = finance.Dividends(DIVIDEND_DAYS / 365, CASH)
        model = finance.BlackScholes(c["sigma"], rate=curve, discrete_dividends=paid)
        contract = finance.American(*terms)
    return np.asarray(finance.price(model, contract, 100, progress=False))


def quantlib(name, row):
    ql.Settings.instance().evaluationDate = TODAY
    flat = lambda rate: ql.FlatForward(TODAY, rate, DAY_COUNT)
    dates = lambda days: [TODAY + int(each) for each in days]
    rates, yields = flat(row["rate"]), flat(row["dividend"])
    if name == "americans":
        discounts = [1, *np.exp(-ZERO_RATES * CURVE_DAYS / 365)]
        rates, yields = ql.DiscountCurve(dates([0, *CURVE_DAYS]), discounts, DAY_COUNT), flat(0.0)
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), row["sigma"], DAY_COUNT)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        *map(ql.YieldTermStructureHandle, (yields, rates)),
        ql.BlackVolTermStructureHandle(volatility),
    )
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, row["kind"].title()), row["strike"])
    exercise, knock = ql.EuropeanExercise(TODAY + row["days"]), row["knock"].title()

    def value(option, engine):
        option.setPricingEngine(engine)
        return option.NPV()

    if name == "europeans":
        return value(ql.VanillaOption(payoff, exercise), ql.AnalyticEuropeanEngine(process))
    if name == "barriers":
        side, level = ("Down", row["lower"]) if row["lower"] else ("Up", row["upper"])
        terms = getattr(ql.Barrier, side + knock), level, row["rebate"], payoff, exercise
        return value(ql.BarrierOption(*terms), ql.AnalyticBarrierEngine(process))
    if name == "double-barriers":
        terms = getattr(ql.DoubleBarrier, f"Knock{knock}"), row["lower"], row["upper"], 0.0
        option = ql.DoubleBarrierOption(*terms, payoff, exercise)
        spread = row["sigma"] * np.sqrt(row["days"] / 365) / np.log(row["upper"] / row["lower"])
        return value(option, ql.AnalyticDoubleBarrierEngine(process, 4 + int(5 * spread)))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + row["days"]))
    due = row["days"] >= DIVIDEND_DAYS
    paid = ql.DividendVector(dates(DIVIDEND_DAYS[due]), CASH[due].tolist())
    on = lambda *grid: value(option, ql.FdBlackScholesVanillaEngine(process, paid, *grid))
    # Its errors have order 1 in time and 2 in space, and are extrapolated away in turn.
    coarse = on(1000, 600)
    return coarse + 2 * (on(2000, 600) - coarse) + 4 / 3 * (on(1000, 1200) - coarse)


def timed_calls(name, columns, calls):
    jax.config.update("jax_enable_x64", True)
    seconds = []
    for _ in range(calls):
        start = time.perf_counter()
        prices = ours(name, columns)
        seconds.append(time.perf_counter() - start)
    return prices, seconds


def afresh(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed_calls, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--rows", type=float, default=1.0, help="the share of the rows to price")
    args = parser.parse_args()
    print("| Table | Rows | Refused | Worst error | One row, s | First, s | Warm, s | Ratio |")
    print("|---" * 8 + "|")
    for name in args.tables:
        count = round(args.rows * TABLES[name])
        columns = draw(name, count)
        rows = [{key: each[i].item() for key, each in columns.items()} for i in range(count)]
        _, (single,) = afresh(name, rows[0], 1)
        prices, (first, warm) = afresh(name, columns, 2)
        worst = np.nanmax(abs(prices - [quantlib(name, row) for row in rows]))
        print(
            f"| {name} | {count} | {np.isnan(prices).sum()} | {worst:.1e} "
            f"| {single:.1f} | {first:.1f} | {warm:.1f} | {(first - warm) / single:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
