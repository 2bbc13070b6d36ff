"""A model, a contract and spots as flat columns, and the rows among them that share a solve."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import enforce, is_concrete
from ._columns import MOST_ROWS, POSITIVE, Layout, lay_out, read_column, unchecked
from ._contracts import Barrier, Bermudan, Contract, European, watched_always
from ._market import Curve
from ._models import LocalVolatility, Model, in_row

# One march serves this many maturities at most, within this factor: its grid must suit them all.
_MOST_MATURITIES, _MATURITY_RATIO = 8, 4.0


class Leg(NamedTuple):
    """A kind of FBSDE. One solver can serve all those of a kind."""

    vanilla: bool  # The European that a knock-in turns into.
    one_step: bool
    relative: bool  # Whether prices are counted in strikes.
    sides: tuple[bool, bool]  # Whether a barrier bounds the grid below, and above.
    maturities: tuple[float, ...] = ()  # If one march serves several.


class Group(NamedTuple):
    """Rows that share a solve. Of their maturities `dated` has one row each, the longest first."""

    leg: Leg
    rows: tuple[int, ...]
    dated: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """`columns` overrule the numbers of `model` and `contract`. A knock-in is in two groups."""

    model: Model
    contract: Contract
    columns: dict[str, Any]
    layout: Layout = dataclasses.field(metadata={"static": True})
    groups: tuple[Group, ...] = eqx.field(static=True)

    def changed(self, **fields: Any) -> "Table":
        """With other columns or fields of the model, which must be equal within each group."""
        columns = {name: fields.pop(name) for name in self.columns if name in fields}
        model = unchecked(self.model, **fields)
        return unchecked(self, model=model, columns=self.columns | columns)

    def take(self, rows: Any) -> dict[str, Any]:
        """The columns at these rows. What is concrete and constant stays so if they are traced."""

        def at_rows(column: Any) -> Any:
            if not is_concrete(column) or (column != column[0]).any():
                return jnp.asarray(column)[rows]
            return np.full(rows.shape, column[0])

        if is_concrete(rows):
            return {name: column[rows] for name, column in self.columns.items()}
        return {name: at_rows(column) for name, column in self.columns.items()}

    def valid(self) -> Any:
        """Which rows are in range. Traced and changed ones need not be."""
        c = self.columns
        holds = (c["spot"] > 0) & (c["strike"] > 0) & (c["maturity"] >= 0)
        for name in self.model._columns():  # The model's requirements excuse a concrete NaN.
            holds = holds & (c[name] == c[name])
        if "lower" in c:
            holds = holds & (c["lower"] >= 0) & (c["lower"] < c["upper"]) & (c["rebate"] >= 0)
        for condition, _ in in_row(self.model, c).requirements():
            holds = holds & condition
        return holds


def check_types(model: Model, contract: Contract) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be one of `fbsde_jax.finance`'s models, not {model!r}.")
    if not isinstance(contract, Contract):
        raise TypeError(f"`contract` must be one such as `European`, not {contract!r}.")
    if _borrows(model) and "in" in np.ravel(getattr(contract, "knock", ())):
        raise ValueError("A knock-in is priced by parity, which fails with `borrowing_rate`.")


def columns_of(model: Model, contract: Contract, spot: Any) -> dict[str, Any]:
    """All that may differ from row to row, before broadcasting."""
    check_types(model, contract)
    spot = read_column("spot", spot)
    enforce([POSITIVE.requirement("spot", spot)])
    return model._columns() | contract._columns() | {"spot": spot}


def tabulate(
    model: Model,
    contract: Contract,
    spot: Any,
    *,
    layout: Layout | None = None,
    most: int = MOST_ROWS,
    grouped: bool = True,
) -> Table:
    """Give the `layout` if quotes share it."""
    given: dict[str, Any] = columns_of(model, contract, spot) | {"stretch": 1.0}
    layout = layout or lay_out(given, most)
    columns = {name: layout.flat(column) for name, column in given.items()}
    # Traced entries are known to be equal only where they come from one by broadcasting.
    labels = {
        name: columns[name] if is_concrete(c) else layout.flat(np.arange(c.size).reshape(c.shape))
        for name, c in given.items()
    }
    groups = _groups(model, contract, labels, given) if grouped else ()
    return Table(model, contract, columns, layout, tuple(groups))


def _groups(
    model: Model, contract: Contract, labels: dict[str, Any], given: dict[str, Any]
) -> Iterator[Group]:
    paid = model.discrete_dividends
    everything = np.arange(len(labels["spot"]))
    legs = {True: np.flatnonzero(labels.get("knock", ())), False: everything}
    steady = not (
        paid is not None
        or isinstance(model, LocalVolatility)
        or any(isinstance(rate, Curve) for rate in (model.rate, model.dividend))
        or isinstance(contract, Bermudan)
        or getattr(contract, "monitoring_times", None) is not None
    )
    for vanilla, members in legs.items():
        barrier = isinstance(contract, Barrier) and not vanilla
        relative = not (barrier or callable(contract.kind) or isinstance(model, LocalVolatility))
        european = vanilla or isinstance(contract, European)
        direct = european and relative and paid is None and not _borrows(model)
        shares_maturities = steady and not direct and is_concrete(given["maturity"])
        free = {"spot"} | (set() if barrier else {"lower", "upper", "rebate", "knock"})
        free |= {"strike"} if relative and paid is None else set()
        free |= {"kind", "rate", "dividend"} if direct else set()
        free |= {"maturity"} if shares_maturities else set()
        keys = np.stack([label[members] for name, label in labels.items() if name not in free])
        bounded = barrier and watched_always(contract)
        for rows in _alike(members, keys):
            sides = _sides(labels, given, rows[0]) if bounded else (False, False)
            for band, dated in _bands(rows, labels["maturity"][rows]):
                if len(dated) > 1:  # With one count of saved times, all chains share a program.
                    dated = np.pad(dated, (0, _MOST_MATURITIES - len(dated)), "edge")
                chain = tuple(labels["maturity"][dated].tolist()) if len(dated) > 1 else ()
                leg = Leg(vanilla, direct, relative, sides, chain)
                yield Group(leg, tuple(band.tolist()), tuple(dated.tolist()))


def _sides(labels: dict[str, Any], given: dict[str, Any], row: int) -> tuple[bool, bool]:
    """Whether the row has a lower barrier, and an upper. A traced one is taken to exist."""
    exists = lambda name, none: bool(not is_concrete(given[name]) or labels[name][row] != none)
    return exists("lower", 0), exists("upper", np.inf)


def _alike(members: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """`members`, split into sets whose columns of `keys` are equal."""
    order = np.lexsort(keys)
    starts = 1 + np.flatnonzero((keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    return np.split(members[order], starts) if members.size else []


def _bands(rows: np.ndarray, maturities: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    distinct, first = (each[::-1] for each in np.unique(maturities, return_index=True))
    while distinct.size:
        count = min(np.sum(distinct >= distinct[0] / _MATURITY_RATIO), _MOST_MATURITIES)
        yield rows[np.isin(maturities, distinct[:count])], rows[first[:count]]
        distinct, first = distinct[count:], first[count:]


def _borrows(model: Model) -> bool:
    return getattr(model, "borrowing_rate", None) is not None
