"""Pricing a table: group after group if it is concrete, and by a fixed plan if it is traced."""

import dataclasses
import functools
import re
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base import loops
from .._base.boundary import warn
from .._base.checks import as_choice, enforce, epsilon
from .._base.errors import SolveError
from .._base.progress import progress_bar
from .._tuning.entry import ToleranceError, tune
from ._european import one_steps
from ._reading import HERE, centre, read, state
from ._table import Group, Leg, Table

_MOST_TRIES = 3  # Of the solvers at hand, before tuning another.
_SOLVES_AT_ONCE = 16
# Mapped groups are padded to the widest, so those that these counts of rows part are mapped apart.
_WIDTHS = 2**10, 2**14, 2**18
_BORROWED = 0.7  # Of `tol`: an estimate is less sure on a row that its solver was not tuned for.


class Plan(NamedTuple):
    """Which solver prices which row. Pairs are for a row's own leg, and for a knock-in's other."""

    legs: tuple[Leg, ...]  # That each solver was tuned for.
    chosen: tuple[tuple[int, ...], tuple[int, ...]]
    anchors: tuple[float | None, float | None]


class Priced(NamedTuple):
    """Arrays with axes for shifts of the spot and for rows."""

    value: Any
    error: Any


@dataclasses.dataclass
class Desk:
    """Prices concrete tables. A solver is reused for as long as its own estimate allows."""

    solvers: list[Any] = dataclasses.field(default_factory=list)
    legs: list[Leg] = dataclasses.field(default_factory=list)
    anchors: tuple[float | None, float | None] = (None, None)
    progress: bool | None = None
    lasting: bool = False  # Whether the solvers are kept, so that cheaper ones pay.
    pinned: Any = None  # The solver to try first for each row, laid out as `Plan.chosen`.
    trusting: bool = False  # Whether those solvers go unchecked.
    chosen: Any = None  # Those that served the latest table.
    failure: Exception | None = None  # The latest.
    tuned_for: dict[int, Any] = dataclasses.field(default_factory=dict)  # A solver's own rows.

    def __post_init__(self) -> None:
        as_choice("progress", self.progress, (True, False, None))

    def price(
        self, table: Table, tol: Any, shifts: Any = HERE, wanted: Any = True, slack: float = 1.0
    ) -> Priced:
        """Rows that are out of range, fail or are not `wanted` are NaN.

        The solvers at hand may miss `tol` by the factor `slack`.
        """
        size, valid = len(table.columns["spot"]), table.valid() & wanted
        value, error = np.zeros((2, len(shifts), size)) + np.where(valid, 0, np.nan)
        tol = tol / (1 + table.columns.get("knock", np.zeros(size)))
        self.chosen = np.full((2, size), -1)
        groups: Any = [group for group in table.groups if valid[list(group.rows)].any()]
        if len(groups) > 1:
            groups = progress_bar("price", self.progress, iterable=groups, unit=" solves")
        for group in groups:
            for rows, priced in self._settle(table, group, tol, shifts, slack):
                value[:, rows] += priced.value
                error[:, rows] += priced.error
        return Priced(value, error)

    def plan(self, table: Table, tol: Any) -> tuple[tuple[Any, ...], Plan]:
        """As few solvers as serve the table just priced: under `jit` each one is compiled."""
        tuned = [leg for leg in self.legs if not leg.one_step]
        if len(set(tuned)) < len(tuned):
            self.price(table, tol)
        used = np.unique(self.chosen[self.chosen >= 0])
        chosen = np.where(self.chosen >= 0, np.searchsorted(used, self.chosen), -1).tolist()
        # Where all groups have one centre it stays fixed, so that `vmap` over spots is one solve.
        centres: list[set[float]] = [set(), set()]
        for leg, rows, _ in table.groups:
            if not leg.one_step:
                centres[leg.vanilla].add(float(centre(leg, table.take(np.array(rows)))))
        own, other = (each.pop() if len(each) == 1 else None for each in centres)
        plan = Plan(tuple(self.legs[i] for i in used), (*map(tuple, chosen),), (own, other))  # type: ignore[arg-type]
        return tuple(self.solvers[i] for i in used), plan

    def report(self, table: Table, priced: Priced, tol: Any) -> Any:
        """Which rows miss `tol`. It warns of them, or raises if there are no others."""
        missed = ~(priced.error <= tol).all(axis=0)
        if not missed.any():
            return missed
        enforce(table.model.requirements())  # One that was built from leaves is still unchecked.
        row, failure = np.argmax(missed), self.failure
        reached, message = priced.error[:, row].max(), str(failure)
        if np.isfinite(reached):
            # The cause alone, since the figures of `tune` are not in money.
            cause = re.search(r"out of reach: (.*?) The best error", message)
            message = (
                f"`tol`={np.broadcast_to(tol, missed.shape)[row]:.1e} is out of reach"
                f"{f': {cause[1]}' if cause else '.'} The best error reached is {reached:.1e}, "
                "in the units of the price. Raise `tol`"
            )
            message += "." if epsilon() < 1e-10 else ", or set `jax_enable_x64`."
        if missed.all() and np.isfinite(reached):
            raise ToleranceError(message, getattr(failure, "solver", None))
        if missed.all():
            raise SolveError(message)
        warn(f"The result is NaN in {table.layout.name(missed)}. {message}")
        return missed

    def _settle(self, table: Table, group: Group, tol: Any, shifts: Any, slack: float) -> Any:
        """Rows of the group, each time with their prices."""
        leg, rows, dated = group.leg, np.array(group.rows), np.array(group.dated)
        where = table, leg, rows, dated, self.anchors[leg.vanilla], shifts
        best = Priced(*np.full((2, len(shifts), len(rows)), np.nan))
        share = lambda priced: np.nan_to_num(priced.error / tol[rows], nan=np.inf).max(axis=0)

        def attempt(solver: Any, allowed: float, borrowed: bool = False, known: Any = 0) -> bool:
            nonlocal best
            # The estimates are judged here, so the solver is not to warn of them.
            quiet = solver._unchecked if np.any(known) else getattr(solver, "_estimated", solver)
            try:
                value, error = read(quiet, *where)
            except (SolveError, ValueError) as failure:  # Such as a spot off its grid.
                self.failure = failure
                return False
            priced = Priced(np.asarray(value), np.asarray(error) + known)
            if borrowed:  # One that contradicts an earlier try may have a lucky estimate.
                gap, allowed = abs(priced.value - best.value), _BORROWED * allowed
                error = np.where(gap > priced.error + best.error, gap + best.error, priced.error)
                priced = priced._replace(error=error)
            if (share(priced) <= allowed).all():
                best = priced
            else:
                best = Priced(*np.where(share(priced) < share(best), priced, best))
            return bool((share(priced) <= allowed).all())

        fitting = [i for i, each in enumerate(self.legs) if each == leg][::-1]
        pinned = [] if self.pinned is None else [self.pinned[int(leg.vanilla), rows].max()]
        # Single steps cost nothing to find, so the cheapest is always tried first.
        at_hand = dict.fromkeys(pinned + ([] if leg.one_step else fitting[:_MOST_TRIES]))
        trusted = pinned if self.trusting and not leg.one_step else []
        use = lambda i: self.solvers[i]._unchecked if i in trusted else self.solvers[i]
        borrowed = lambda i: i not in pinned and self.tuned_for.get(i, group.rows) != group.rows
        serves = lambda i: i in fitting and attempt(use(i), slack, borrowed(i))
        index = next(filter(serves, at_hand), None)
        if index is None:
            solver = None
            for solver, known in self._fresh_solvers(where, tol[rows]):
                if attempt(solver, 1.0, known=known):
                    break
            if solver is None and len(set(group.dated)) > 1:
                maturity = table.columns["maturity"]
                for row in set(group.dated):
                    alike = tuple(rows[maturity[rows] == maturity[row]])
                    yield from self._settle(
                        table, Group(leg._replace(maturities=()), alike, (row,)), tol, shifts, slack
                    )
                return
            known = (i for i in fitting if leg.one_step and self.solvers[i] == solver)
            if (index := next(known, None)) is None and solver is not None:
                index = len(self.solvers)
                self.solvers.append(solver)
                self.legs.append(leg)
                self.tuned_for[index] = group.rows
        self.chosen[int(leg.vanilla), rows] = -1 if index is None else index
        yield rows, best

    def _fresh_solvers(self, where: tuple[Any, ...], tol: Any) -> Any:
        """Each with the errors, if its search has checked these very prices, and otherwise 0."""
        table, leg, rows = where[:3]
        if leg.one_step:
            relative = (tol / table.columns["strike"][rows]).min()
            yield from ((solver, 0) for solver in one_steps(relative))
            return
        problem, model, x, _, saved, unit = state(*where)
        region = model.state(x.min()), model.state(x.max())
        times = 0.0 if saved is None else np.append(0, saved)
        options: Any = {"progress": self.progress, "trim": self.lasting}
        try:
            # By a free boundary, a row between the points that `tune` looks at may be further off.
            for share in (1, 1 / 2):
                aim = share * (tol / unit).min()
                solver = tune(problem, region, aim, times=times, **options)
                yield solver, solver.error * unit * (x.min() == x.max())
        except SolveError as failure:
            self.failure = failure
            if getattr(failure, "solver", None) is not None:
                yield failure.solver, 0  # type: ignore[attr-defined]


def price_by_plan(solvers: Any, plan: Plan, table: Table, shifts: Any = HERE) -> Priced:
    """Under any transformation. Groups that have one solver are mapped, a few at a time."""
    size = len(table.columns["spot"])
    batches: dict[tuple[int | None, Leg, int], list[Group]] = {}
    for group in table.groups:
        width = int(np.searchsorted(_WIDTHS, len(group.rows)))
        batches.setdefault((_choice(plan, group, size), group.leg, width), []).append(group)
    totals = jnp.zeros((2, len(shifts), size))
    value, error = totals
    for (index, leg, _), groups in batches.items():
        solver = one_steps(epsilon())[0] if index is None else solvers[index]
        one = functools.partial(_one, solver, table, leg, plan.anchors[leg.vanilla], shifts)
        widest = max(len(group.rows) for group in groups)
        rows = np.array([np.resize(group.rows, widest) for group in groups])
        dated = np.array([group.dated for group in groups])
        real = np.array([np.arange(widest) < len(group.rows) for group in groups])
        if len(groups) == 1:
            parts = [part[None] for part in one((rows[0], dated[0]))]
        else:
            count = -(-len(groups) // _SOLVES_AT_ONCE)
            batch = -(-len(groups) // count)
            even = [np.resize(each, (count * batch, each.shape[1])) for each in (rows, dated)]
            parts = loops.map(one, even, batch_size=batch)
        g, r = np.nonzero(real)
        value, error = (
            total.at[:, rows[real]].add(jnp.asarray(part)[g, :, r].T)
            for total, part in zip((value, error), parts, strict=True)
        )
    # Multiplying by NaN, unlike selecting it, spoils the derivatives too.
    spoilt = jnp.where(table.valid(), 1, jnp.nan)[None]
    return Priced(value * spoilt, lax.stop_gradient(error * spoilt))


def _one(solver: Any, table: Table, leg: Leg, anchor: Any, shifts: Any, at: Any) -> Any:
    return read(solver, table, leg, at[0], at[1], anchor, shifts)


def _choice(plan: Plan, group: Group, size: int) -> int | None:
    """The solver that these rows had, in a table of the same size, or else the last of its kind."""
    leg, chosen = group.leg, plan.chosen[group.leg.vanilla]
    kind = lambda leg: (leg.vanilla or leg.one_step, leg.one_step, leg.relative)
    fitting = [i for i, each in enumerate(plan.legs) if each == leg]
    fitting = fitting or [i for i, each in enumerate(plan.legs) if kind(each) == kind(leg)]
    if not fitting and leg.one_step:  # It needs no tuning.
        return None
    if not fitting:
        raise ValueError(
            "This `Pricer` was tuned for another kind of `model` or `contract`. Make one for these."
        )
    had = max(chosen[row] for row in group.rows) if len(chosen) == size else None
    return had if had in fitting else fitting[-1]
