"""Prices and Greeks of tables of options."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.boundary import entry_point
from .._base.checks import as_scalar, enforce, is_eager, positive
from .._problem.fbsde import FBSDE
from ._columns import MOST_GREEKS, MOST_ROWS, common_shape
from ._contracts import Contract, exercised_at_will
from ._desk import Desk, Plan, Priced, price_by_plan
from ._greeks import SHIFTS, Greeks, differentiate
from ._models import Heston, Model
from ._problems import state_problem
from ._table import Table, check_types, tabulate

_SLACK = 3.0  # A `Pricer` keeps to its own solvers until they miss `tol` by this factor.


class _Default(float):
    """The `tol` that was not given, which follows the size of the prices."""


DEFAULT_TOL = _Default(1e-4)


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """The `tol` that a `Pricer` was given, or None."""

    value: float | None

    def of(self, table: Table) -> Any:
        return DEFAULT_TOL if self.value is None else self.value


@entry_point
def problem(model: Model, contract: Contract) -> FBSDE:
    """The FBSDE whose Y is the price, with x the log spot, or (log spot, variance)."""
    check_types(model, contract)
    row = contract._columns() | {"stretch": 1.0}
    if common_shape(model._columns() | row) or row.get("knock"):
        raise ValueError(
            "`model` and `contract` are more than one FBSDE. Give scalars, and no knock-in."
        )
    return state_problem(model, contract, row, 1.0)


class Pricer(eqx.Module):
    """Solvers tuned for a table of models, contracts and spots, to within `tol` in the price.

    Its methods take this table or others of its kind, and work under `jit`, `grad` and `vmap`.
    There `error` tells whether the solvers still serve. Outside them, others are tuned if need be.
    """

    _solvers: tuple[Any, ...]
    _plan: Plan = eqx.field(static=True)
    _tol: Tolerance = eqx.field(static=True)

    @entry_point
    def __init__(
        self,
        model: Model,
        contract: Contract,
        spot: Any,
        *,
        tol: float = DEFAULT_TOL,
        progress: bool | None = None,
    ) -> None:
        table, desk = _concrete(model, contract, spot), Desk(progress=progress, lasting=True)
        aim, limit = tolerances(table, tol)
        desk.report(table, desk.price(table, aim), limit)
        self._solvers, self._plan = desk.plan(table, aim)
        self._tol = Tolerance(None if isinstance(tol, _Default) else float(tol))

    @entry_point
    def price(self, model: Model, contract: Contract, spot: Any) -> Array:
        """The prices, shaped like all the numbers broadcast together."""
        return jax.device_put(self._priced(model, contract, spot, checked=False).value)

    @entry_point
    def error(self, model: Model, contract: Contract, spot: Any) -> Array:
        """The estimated absolute error of each price."""
        return jax.device_put(self._priced(model, contract, spot, checked=True).error)

    @entry_point
    def greeks(self, model: Model, contract: Contract, spot: Any) -> Greeks:
        """The prices and their derivatives."""
        table = tabulate(model, contract, spot, most=MOST_GREEKS)
        if is_eager((self, table)):
            return _greeks(self._desk(), table, self._tol.of(table))
        prices = lambda table, shifts: price_by_plan(self._solvers, self._plan, table, shifts)
        return differentiate(prices, table, prices(table, SHIFTS))

    def _priced(self, model: Model, contract: Contract, spot: Any, checked: bool) -> Priced:
        table = tabulate(model, contract, spot)
        if is_eager((self, table)):
            return _prices(self._desk(), table, self._tol.of(table), _SLACK)
        solvers = self._solvers if checked else unchecked_solvers(self._solvers)
        priced = price_by_plan(solvers, self._plan, table)
        return Priced(*(table.layout.shaped(each[0]) for each in priced))

    def _desk(self) -> Desk:
        return Desk([*self._solvers], [*self._plan.legs], self._plan.anchors)


@entry_point
def price(
    model: Model,
    contract: Contract,
    spot: Any,
    *,
    tol: float = DEFAULT_TOL,
    progress: bool | None = None,
) -> Array:
    """The prices, each to within `tol`, shaped like all the numbers broadcast together.

    If `tol` is not given, it is tighter for spots below 100, and may be looser above 1,000. A row
    that cannot be priced is NaN, with a warning. Under `jit`, `grad` and `vmap`, use a `Pricer`.
    """
    table = _concrete(model, contract, spot)
    return jax.device_put(_prices(Desk(progress=progress), table, tol).value)


@entry_point
def greeks(
    model: Model,
    contract: Contract,
    spot: Any,
    *,
    tol: float = DEFAULT_TOL,
    progress: bool | None = None,
) -> Greeks:
    """The prices and their derivatives. Each derivative times its usual move is within `tol`.

    The moves are 1% of the spot for delta, its square for gamma, a day for theta, and 0.01 for a
    field of the model.
    """
    return _greeks(Desk(progress=progress), _concrete(model, contract, spot, MOST_GREEKS), tol)


def tolerances(table: Table, tol: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each row the error to aim at, and the largest that is not refused."""
    spot = table.columns["spot"]
    if not isinstance(tol, _Default):
        enforce([positive("tol", tol := as_scalar("tol", tol))])
        return tol + 0 * spot, tol + 0 * spot
    # As shares of the spot: what is cheap to reach, and what is always worth reaching.
    finest, coarsest = 1e-7 if exercised_at_will(table.contract) else 1e-9, 1e-6
    if isinstance(table.model, Heston) and not all(group.leg.one_step for group in table.groups):
        finest, coarsest = 1e-6, 1e-5
    return np.clip(tol, finest * spot, coarsest * spot), np.maximum(tol, 1e-6 * spot)


def _concrete(model: Model, contract: Contract, spot: Any, most: int = MOST_ROWS) -> Table:
    if not is_eager(table := tabulate(model, contract, spot, most=most)):
        raise TypeError(
            "Tuning needs concrete values. Make a `Pricer` outside `jit`, `grad` and `vmap`, "
            "and call its `price` inside them."
        )
    return table


def _prices(desk: Desk, table: Table, tol: Any, slack: float = 1.0) -> Priced:
    aim, limit = tolerances(table, tol)
    priced = desk.price(table, aim, slack=slack)
    missed = desk.report(table, priced, slack * limit)
    value = np.where(missed, np.nan, priced.value)
    return Priced(table.layout.shaped(value[0]), table.layout.shaped(priced.error[0]))


def _greeks(desk: Desk, table: Table, tol: Any) -> Greeks:
    aim, limit = tolerances(table, tol)
    # On one axis the error swings as a free boundary passes nodes, and differences magnify that.
    swings = exercised_at_will(table.contract) and not isinstance(table.model, Heston)
    finer = aim / 4 if swings else aim
    base = desk.price(table, finer, SHIFTS)
    missed = desk.report(table, Priced(base.value[:1], base.error[:1]), limit)
    # Other rows' solvers would do, but a change of solver would enter the differences.
    desk.pinned, desk.trusting = desk.chosen, (table.columns["maturity"] > 0).all()
    prices = lambda table, shifts, wanted: desk.price(table, finer, shifts, wanted)
    base = Priced(np.where(missed, np.nan, base.value), base.error)
    return differentiate(prices, table, base, (aim, limit))


def unchecked_solvers(solvers: Any) -> list[Any]:
    """For prices alone. `jit` would drop the checks after tracing them; outside it, they warn."""
    return [each if is_eager(()) else getattr(each, "_unchecked", each) for each in solvers]
