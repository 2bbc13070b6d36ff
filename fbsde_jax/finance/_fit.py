"""Fitting a model to a table of quotes."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.boundary import entry_point, warn
from .._base.checks import as_floats, enforce, epsilon, is_eager, optional_module
from .._base.compiling import namespace
from .._base.errors import AccuracyWarning
from .._calibration.fit import Fit, calibrate
from ._columns import FINITE, common_shape, in_every_row, unchecked
from ._contracts import Contract
from ._desk import Desk, Plan, price_by_plan, unchecked_solvers
from ._implied import black_scholes_table, european_volatility, needs_solves
from ._market import Curve
from ._models import Model
from ._pricing import DEFAULT_TOL, tolerances
from ._table import Table, check_types, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKET = ("rate", "dividend", "discrete_dividends")
_MOST_ROUNDS = 6
_NEAR = 1e-3  # In volatility: how far a tangent is trusted.


@entry_point
def fit(
    model: Model,
    contract: Contract,
    spot: Any,
    *,
    prices: Any = None,
    volatilities: Any = None,
    free: Any = None,
    weights: Any = None,
    bounds: Any = None,
    optimizer: Any = None,
) -> Fit:
    """Fit a model to `prices`, or to implied `volatilities`, by least squares.

    Args:
        model: The start. Fields that are not `free` keep their values.
        contract, spot: The table of options.
        prices, volatilities: The quotes; give one of the two. NaN marks a missing quote.
        free: The names of the fields to fit. By default all but rates and dividends.
        weights: They multiply the errors, and broadcast against the quotes.
        bounds: `(lower, upper)`, each a model, a dict by field or None. The model's own limits
            always hold.
        optimizer: That of `calibrate`.

    Returns:
        A `Fit` whose `params` and `stderr` are models, and whose `plot` draws the smiles.
    """
    check_types(model, contract)
    if (prices is None) == (volatilities is None):
        raise ValueError("Give either `prices` or `volatilities`.")
    name, quotes = ("prices", prices) if volatilities is None else ("volatilities", volatilities)
    table, quotes, weights = _read_quotes(model, contract, spot, name, quotes, weights)
    params = _free_fields(model, free)
    options = {"bounds": _box(model, params, bounds), "optimizer": optimizer}
    tol = np.maximum(tolerances(table, DEFAULT_TOL)[0], 1e-6 * table.columns["spot"])
    market, tangent, around = None, None, np.nan_to_num(quotes, nan=0.3)
    if volatilities is not None:
        rates = {name: getattr(model, name) for name in _MARKET}
        market = black_scholes_table(contract, spot, np.zeros(table.shape), **rates)

    # Solvers serve only models near their own, so the search resumes if its end needs others.
    desk, tangents = Desk(), Desk()
    weights = np.where(desk.report(table, desk.price(table, tol), 3 * tol), 0, weights)
    history: list[float] = []
    for _ in range(_MOST_ROUNDS):
        solvers, plan = desk.plan(_with(table, params), tol)
        if market is not None and needs_solves(market):
            tangent = _tangent(tangents, market, around, tol)
            weights = np.where(np.isnan(tangent.vega), 0, weights)
        predict = _Quotes(table, solvers, plan, market, tangent)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", AccuracyWarning)
            result = calibrate(predict, params, np.nan_to_num(quotes), weights=weights, **options)
        params, history = jax.device_get(result.params), [*history, *result.history]
        desk = Desk([*solvers], [*plan.legs], plan.anchors, pinned=np.array(plan.chosen))
        errors = desk.price(_with(table, params), tol, slack=3.0).error[0]
        settled = np.array_equal(desk.chosen[0], plan.chosen[0]) and len(desk.legs) == len(solvers)
        if tangent is not None:
            reached = np.where(weights > 0, result.predicted, around)
            settled &= abs(reached - around).max() < _NEAR
            around = np.clip(reached, around / 2, 2 * around)
        if settled:
            break
        desk.pinned = None
    for doubt in doubts:
        warn(doubt.message)
    if not settled or not (errors <= 3 * tol)[weights > 0].all():
        message = "The fitted model is hard to price accurately. Keep away from it with `bounds`."
        warn(message)
    fixed = jax.tree.map(lambda x: np.zeros_like(x) if eqx.is_array(x) else x, model)
    fields: dict[str, Any] = vars(result) | {
        "params": unchecked(model, **_as_fields(model, params)),
        "stderr": unchecked(fixed, **_as_fields(model, jax.device_get(result.stderr))),
        "history": np.array(history),
        "predicted": jax.device_put(np.reshape(jax.device_get(result.predicted), table.shape)),
        "observed": jax.device_put(quotes.reshape(table.shape)),
    }
    where = table.columns["strike"], table.columns["maturity"]
    return _SmileFit(**fields, _text=repr(result), _where=where, _quoted=name)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _SmileFit(Fit):
    _text: str
    _where: tuple[np.ndarray, np.ndarray]
    _quoted: str

    def plot(self, ax: Any = None, *, history: bool = False) -> "Axes":
        """Draw the quotes and the fitted smiles, or with `history` the loss at each step."""
        if history:
            return super().plot(ax, history=True)
        ax = optional_module("matplotlib.pyplot").subplots()[1] if ax is None else ax
        strike, maturity = self._where
        observed, predicted = np.ravel(self.observed), np.ravel(self.predicted)
        for each in np.unique(maturity):
            rows = np.flatnonzero(maturity == each)
            rows = rows[np.argsort(strike[rows])]
            (line,) = ax.plot(strike[rows], np.asarray(predicted)[rows], label=f"{each:.3g}")
            ax.plot(strike[rows], np.asarray(observed)[rows], ".", color=line.get_color())
        ax.set(xlabel="strike", ylabel=self._quoted)
        ax.legend(title="maturity")
        return ax

    def __repr__(self) -> str:
        return self._text.replace("params['", "").replace("']", "")


class _Tangent(NamedTuple):
    """The Black-Scholes price near a volatility. It spares each trial a search by solves."""

    volatility: Any
    price: Any
    vega: Any


def _tangent(desk: Desk, market: Table, around: np.ndarray, tol: np.ndarray) -> _Tangent:
    price, up, down = (
        desk.price(market.changed(sigma=around * bump), tol).value[0] for bump in (1, 1.03, 0.97)
    )
    vega = (up - down) / (0.06 * around)
    return _Tangent(around, price, np.where(0.01 * vega > tol, vega, np.nan))


class _Quotes(eqx.Module):
    """The model's quotes as a function of its free fields. Fits of one layout share a program."""

    table: Table
    solvers: tuple[Any, ...]
    plan: Plan = eqx.field(static=True)
    market: Table | None
    tangent: _Tangent | None

    def __call__(self, params: dict[str, Any]) -> Array:
        solvers = unchecked_solvers(self.solvers)
        prices = price_by_plan(solvers, self.plan, _with(self.table, params)).value[0]
        if self.tangent is not None:
            return self.tangent.volatility + (prices - self.tangent.price) / self.tangent.vega
        if self.market is not None:
            # A poor start may give a quote no time value, and must still give it a volatility.
            return european_volatility(self.market, prices, floor=max(1e-12, 16 * epsilon()))
        return prices


def _with(table: Table, params: dict[str, Any]) -> Table:
    fields = _as_fields(table.model, params)
    for name in fields.keys() & table.columns.keys():
        fields[name] = namespace(fields[name]).broadcast_to(fields[name], table.columns[name].shape)
    return table.changed(**fields)


def _as_fields(model: Model, params: dict[str, Any]) -> dict[str, Any]:
    put = lambda old, new: unchecked(old, zero_rates=new) if isinstance(old, Curve) else new
    return {name: put(getattr(model, name), value) for name, value in params.items()}


def _read_quotes(
    model: Model, contract: Contract, spot: Any, name: str, quotes: Any, weights: Any
) -> tuple[Table, np.ndarray, np.ndarray]:
    masked = np.ma.getmask(quotes)
    given = {"spot": spot, name: quotes, "weights": 1.0 if weights is None else weights}
    given = {name: as_floats(name, value) for name, value in given.items()}
    if not is_eager((model, contract, given)):
        raise TypeError("`fit` needs concrete values. Call it outside `jit`, `grad` and `vmap`.")
    shape = common_shape(model._columns() | contract._columns() | given)
    quotes = np.broadcast_to(np.where(masked, np.nan, given[name]), shape)
    weights = np.where(missing := np.isnan(quotes), 0, given["weights"])
    least = -np.inf if name == "prices" else 0
    usable = missing | (weights == 0) | ((quotes > least) & (quotes < np.inf))
    message = f"`{name}` must be finite{' and positive' * (least == 0)}, or NaN where missing"
    enforce([in_every_row(usable, message, quotes)])
    if missing.all():
        raise ValueError(f"`{name}` holds no quote.")
    return tabulate(model, contract, spot, shape=shape), quotes.ravel(), weights.ravel()


def _free_fields(model: Model, free: Any) -> dict[str, Any]:
    values = {name: getattr(each, "zero_rates", each) for name, each in vars(model).items()}
    values.pop("discrete_dividends", None)
    values = {name: each for name, each in values.items() if jax.tree.leaves(each)}
    if free is None:
        free = [name for name in values if name not in (*_MARKET, "borrowing_rate")]
    free = [*map(str, free)] if np.iterable(free) and not isinstance(free, str) else [str(free)]
    if not free or any(name not in values for name in free):
        raise ValueError(f"`free` must name fields among {', '.join(values)}, not {free!r}.")
    for name in free:
        if np.ndim(model._columns().get(name, 0)):
            raise ValueError(f"`{name}` is `free`, so `model` must give it one value for all rows.")
    return {name: values[name] for name in free}


def _box(model: Model, params: dict[str, Any], bounds: Any) -> tuple[dict[str, Any], ...]:
    sides = (None, None) if bounds is None else bounds
    is_side = lambda side: isinstance(side, Mapping | Model | None)
    if not isinstance(sides, tuple | list) or len(sides) != 2 or not all(map(is_side, sides)):
        raise TypeError("`bounds` must be `(lower, upper)`, each a model, a dict by field or None.")
    lower, upper = (vars(side) if isinstance(side, Model) else side or {} for side in sides)
    if unknown := (lower.keys() | upper.keys()) - {f.name for f in dataclasses.fields(model)}:
        raise ValueError(f"`bounds` names {sorted(unknown)}, which `model` does not have.")
    box: tuple[dict[str, Any], ...] = {}, {}
    for name, start in params.items():
        low, high = (
            getattr(side.get(name), "zero_rates", side.get(name)) for side in (lower, upper)
        )
        if name in model._columns():
            limits = model._limits.get(name, FINITE)
            low = np.maximum(limits.low, -np.inf if low is None else as_floats("bounds", low))
            high = np.minimum(limits.high, np.inf if high is None else as_floats("bounds", high))
            enforce([((low <= start) & (start <= high), f"`model.{name}` lies outside `bounds`.")])
        box[0][name], box[1][name] = low, high
    return box
