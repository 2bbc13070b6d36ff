"""Fitting a model to a table of quotes."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.arrays import xp
from .._base.boundary import entry_point, warn
from .._base.checks import as_floats, enforce, epsilon, optional_module, require_concrete
from .._base.columns import as_numbers, axes_of, name_missing, with_axes
from .._calibration.fit import Fit
from ._batches import Settings, missed_rows, priced
from ._columns import (
    FINITE,
    NON_NEGATIVE,
    in_every_row,
    lay_out,
    read_column,
    unchecked,
    within_limit,
)
from ._contracts import Contract
from ._implied import black_scholes_table, european_volatility, is_determined, needs_solves
from ._market import Curve
from ._models import Model
from ._pricing import tolerances
from ._table import Table, check_types, columns_of, tabulate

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
    table, observed, weights = _read_quotes(model, contract, spot, name, quotes, weights)
    layout, quotes = table.layout, table.layout.flat(observed)
    params = _free_fields(model, free)
    options = {"bounds": _box(model, params, bounds), "optimizer": optimizer}
    tol = np.maximum(tolerances(table, None)[0], 1e-6 * table.columns["spot"])
    market, tangent, around = None, None, np.nan_to_num(quotes, nan=0.3)
    if volatilities is not None:
        rates = {name: getattr(model, name) for name in _MARKET}
        market = black_scholes_table(contract, spot, layout, **rates)

    # Settings serve only models near their own, so the search resumes if its end needs others.
    found = priced(table, tol)
    weights = np.where(missed_rows(table, found, 3 * tol), 0, weights)
    quoted = weights > 0
    floor = _least_time_value() * table.columns["strike"]
    if market is not None and not needs_solves(market):
        weights = _if_determined(weights, is_determined(market, np.where(quoted, around, 1), floor))
    history: list[float] = []
    for _ in range(_MOST_ROUNDS):
        if market is not None and needs_solves(market):
            tangent = _tangent(market, around, tol)
            weights = _if_determined(weights, ~np.isnan(tangent.vega))
        predict = _Quotes(table, found.settings, market, tangent)
        result, doubts = Fit._with_doubts(
            predict, params, np.nan_to_num(quotes), weights, **options
        )
        params, history = jax.device_get(result.params), [*history, *result.history]
        used = priced(fitted := _with(table, params), tol, settings=found.settings, check=False)
        found = priced(fitted, tol)
        errors, gaps = found.error[0], abs(used.value - found.value)[0]
        settled = not (gaps > 3 * tol)[weights > 0].any()
        if tangent is not None:
            reached = np.where(weights > 0, result.predicted, around)
            settled &= abs(reached - around).max() < _NEAR
            around = np.clip(reached, around / 2, 2 * around)
        if settled:
            break
    predicted = jax.device_get(result.predicted)
    if market is not None and tangent is None:
        determined = is_determined(market, predicted, np.maximum(errors, floor))
        predicted = np.where(determined, predicted, np.nan)
    if (vague := quoted & (weights == 0)).any():
        remedy = "" if epsilon() < 1e-10 else ", or set `jax_enable_x64`"
        warn(
            f"The fit leaves out {layout.name(vague)}, where prices are not precise enough to "
            f"determine a volatility. Drop those quotes{remedy}."
        )
    for doubt in doubts:
        warn(doubt)
    if not settled or not (errors <= 3 * tol)[weights > 0].all():
        message = "The fitted model is hard to price accurately. Keep away from it with `bounds`."
        warn(message)
    fixed = jax.tree.map(lambda x: np.zeros_like(x) if eqx.is_array(x) else x, model)
    fields: dict[str, Any] = vars(result) | {
        "params": unchecked(model, **_as_fields(model, params)),
        "stderr": unchecked(fixed, **_as_fields(model, jax.device_get(result.stderr))),
        "history": np.array(history),
        "predicted": jax.device_put(layout.shaped(predicted)),
        "observed": jax.device_put(observed),
    }
    strike, maturity = (layout.shaped(table.columns[c]).ravel() for c in ("strike", "maturity"))
    return SmileFit(**fields, _text=repr(result), _where=(strike, maturity), _quoted=name)


def _least_time_value() -> float:
    """As a share of the strike: the model's prices do not resolve less."""
    return max(1e-12, 16 * epsilon())


def _if_determined(weights: np.ndarray, determined: np.ndarray) -> np.ndarray:
    """The weights, with 0 for the volatilities that the model's prices cannot determine."""
    weights = np.where(determined, weights, 0)
    if not weights.any():
        raise ValueError(
            "Prices are not precise enough to determine any of `volatilities`. Give quotes nearer "
            "the money, as fractions: 20% is 0.2."
        )
    return weights


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmileFit(Fit):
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
        for each in np.unique(maturity[~np.isnan(maturity)]):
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


def _tangent(market: Table, around: np.ndarray, tol: np.ndarray) -> _Tangent:
    price, up, down = (
        priced(market.changed(sigma=around * bump), tol).value[0] for bump in (1, 1.03, 0.97)
    )
    vega = (up - down) / (0.06 * around)
    return _Tangent(around, price, np.where(0.01 * vega > tol, vega, np.nan))


class _Quotes(eqx.Module):
    """The model's quotes as a function of its free fields. Fits of one layout share a program."""

    table: Table
    settings: tuple[Settings, ...]
    market: Table | None
    tangent: _Tangent | None

    def __call__(self, params: dict[str, Any]) -> Array:
        table = _with(self.table, params)
        prices = priced(table, 1.0, settings=self.settings, check=False).value[0]
        if self.tangent is not None:
            return self.tangent.volatility + (prices - self.tangent.price) / self.tangent.vega
        if self.market is not None:
            # A poor start may give a quote no time value, and must still give it a volatility.
            return european_volatility(self.market, prices, floor=_least_time_value())
        return prices


def _with(table: Table, params: dict[str, Any]) -> Table:
    fields = _as_fields(table.model, params)
    for name in fields.keys() & table.columns.keys():
        fields[name] = xp.broadcast_to(fields[name], table.columns[name].shape)
    return table.changed(**fields)


def _as_fields(model: Model, params: dict[str, Any]) -> dict[str, Any]:
    put = lambda old, new: unchecked(old, zero_rates=new) if isinstance(old, Curve) else new
    return {name: put(getattr(model, name), value) for name, value in params.items()}


def _read_quotes(
    model: Model, contract: Contract, spot: Any, name: str, quotes: Any, weights: Any
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table, the quotes in the user's shape, and the weight of each complete row."""
    message = "`fit` needs concrete values. Call it outside `jit`, `grad` and `vmap`."
    require_concrete((model, contract, spot, quotes, weights), message, outside_jit=True)
    weights = within_limit("weights", 1.0 if weights is None else weights)
    weights = with_axes(1.0 * as_numbers("weights", weights), axes_of(weights))  # Flags count.
    given = {name: read_column(name, quotes), "weights": read_column("weights", weights)}
    layout = lay_out(columns_of(model, contract, spot), **given)
    quotes, weights = (np.broadcast_to(column, layout.shape) for column in given.values())
    weights = np.where(np.isnan(quotes), 0, weights)
    if given["weights"].ndim and (found := name_missing({"weights": np.isnan(weights)})):
        warn(f"{found}. Such rows are left out.")
        weights = np.where(np.isnan(weights), 0, weights)
    least = -np.inf if name == "prices" else 0
    usable = (weights == 0) | ((quotes > least) & (quotes < np.inf))
    message = f"`{name}` must be finite{' and positive' * (least == 0)}, or NaN where missing"
    enforce([in_every_row(usable, message, quotes), NON_NEGATIVE.requirement("weights", weights)])
    if not (weights := layout.flat(weights)).any():
        raise ValueError(f"`{name}` holds no quote in a complete row whose `weights` is not 0.")
    return tabulate(model, contract, spot, layout=layout), quotes, weights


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
