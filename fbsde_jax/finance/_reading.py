"""One group of rows: its problem, and its prices and their errors in money."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import frozen, xp
from .._base.checks import fresh
from .._base.compiling import to_host
from .._problem.fbsde import FBSDE
from ._columns import in_chunks
from ._contracts import Barrier, watched_always
from ._models import Model, in_row
from ._problems import log_levels, state_problem
from ._table import Leg, Table

HERE = np.zeros(1)  # As `shifts` of the log spot: none.


class Statement(NamedTuple):
    """A group's FBSDE, and where its rows are read: arrays with axes for shifts and rows."""

    problem: FBSDE
    model: Model
    x: Any
    t: Any
    saved: Any
    unit: Any


def centre(leg: Leg, rows: dict[str, Any]) -> Any:
    """The price, in strikes or in money, in the middle of the rows' spots."""
    spot = rows["spot"] / rows["strike"] if leg.relative else rows["spot"]
    spot = frozen(spot)
    return (xp.nanmin(spot) * xp.nanmax(spot)) ** 0.5


def state(table: Table, leg: Leg, rows: Any, dated: Any, anchor: Any, shifts: Any) -> Statement:
    """`anchor` is the price at x = 0, in strikes or in money. By default it is the `centre`."""
    first, rows, maturities = table.take(dated[0]), table.take(rows), table.take(dated)["maturity"]
    model = in_row(table.model, first)
    # A traced strike may be missing. Rows that share this solve only count their prices in it.
    first["strike"] = xp.nan_to_num(first["strike"], nan=1.0)
    anchor = centre(leg, rows) if anchor is None else anchor
    unit_of = lambda row: anchor * row["strike"] if leg.relative else anchor
    problem = state_problem(model, table.contract, first, unit_of(first), leg.vanilla)
    x = xp.add.outer(fresh(shifts), xp.log(rows["spot"] / unit_of(rows)))
    if problem.absorbing is not None:
        lower, upper = log_levels(first, unit_of(first))
        x = xp.where(x < lower, lower, xp.where(x > upper, upper, x))
    if len(dated) == 1:
        return Statement(problem, model, x, 0.0, None, unit_of(rows))
    t, saved = (first["maturity"] - each for each in (rows["maturity"], maturities[1:]))
    # Repeats only make up the count, so they move to times that pass for 0.
    repeats = dated[1:] == dated[:-1]
    saved = saved * xp.where(repeats, 1e-20 * np.arange(1, len(dated)), 1)
    return Statement(problem, model, x, t, saved, unit_of(rows))


def read(
    solver: Any, table: Table, leg: Leg, rows: Any, dated: Any, anchor: Any, shifts: Any
) -> tuple[Any, Any]:
    """The leg's share of each price, and its error, with axes for shifts and rows."""
    own = table.take(rows)
    spot = xp.multiply.outer(np.exp(shifts), own["spot"])
    if leg.one_step:
        first = table.take(dated[0])
        prices = functools.partial(solver.prices, in_row(table.model, first), first["maturity"])
        return in_chunks(prices, own, spot)
    problem, model, x, t, saved, unit = state(table, leg, rows, dated, anchor, shifts)
    solution = solver(problem, save=saved)

    def with_error(x: Any, t: Any) -> tuple[Any, Any]:
        points = model.state(x)
        value = to_host(solution._read("y", points, t))  # `y` would warn of what `error` tells.
        return value, 0 * value if solution.error is None else solution.estimate(points, t)

    value, error = in_chunks(with_error, x, t)
    value, error = unit * xp.asarray(value), unit * xp.asarray(error)
    if leg.vanilla or not isinstance(table.contract, Barrier):
        return value, error
    if watched_always(table.contract):
        knocked = (spot <= own["lower"]) | (spot >= own["upper"])
        value = xp.where(knocked, own["rebate"] * (1 - own["knock"]), value)
        error = xp.where(knocked, 0, error)
    return value * (1 - 2 * own["knock"]), error
