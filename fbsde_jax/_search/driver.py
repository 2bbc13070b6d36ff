"""The search: survey every member, then estimate and refine for a bounded number of rounds."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .._base.checks import epsilon
from .._base.devices import device_memory
from .._base.errors import Status
from .._base.sharding import rows_at_once
from .._base.trees import concatenated, rows_of, with_rows
from .._methods.choose import schemes_for
from . import constants as c
from .estimate import Bench, Measured, bytes_needed
from .members import Members
from .plan import Plan, plans_of
from .reasons import Reason, explained
from .refine import Refined, Trend, first_setting, refine
from .setting import Setting, capacity_for
from .sources import KINDS, Method
from .survey import Survey, survey

_POINTS_AT_ONCE = 2**18  # Of all the members whose solves are compared together.
_PULSED = 64  # Steps, beyond which a member's pulses had better have their own.
_SOLVES_A_ROUND = 3  # In cost.
_SMALL = 1000  # Nodes, for which any scheme has the memory.
_SURVEYED = 64  # The nodes that the survey of a member counts for.


class Answer(NamedTuple):
    """The best that was reached for each member, along a first axis."""

    values: Any  # With axes for the points, and for the entries of all the fields.
    errors: Any  # At each point.
    tol: Any
    status: Any  # Of the last solve.
    reason: Any  # Why a search got no further.
    source: Any  # The kind of error that is to blame.

    @classmethod
    def of(cls, values: Any, errors: Any, tol: Any, status: Any) -> "Answer":
        return cls(values, errors, tol, status, np.zeros(len(tol), int), np.zeros(len(tol), int))

    @property
    def miss(self) -> Any:
        """The largest error, in units of `tol`."""
        return (self.errors / self.tol).max(axis=-1)

    def explained(self, row: int, options: tuple[str, ...] = ()) -> str:
        reason, status = Reason(self.reason[row]), Status(self.status[row])
        return explained(reason, KINDS[self.source[row]], status, options)


class Limits(NamedTuple):
    """What the user has said."""

    domain: Any = np.nan  # The grid's edges, which broadcast to (2, q). NaN for any.
    deadline: float | None = None  # By `time.monotonic`.


class _Best(NamedTuple):
    answer: Answer
    setting: Setting
    safety: Any  # The error, over the difference from the check.


def search(
    members: Members, rows: np.ndarray, fields: tuple[str, ...], bar: tqdm, limits: Limits
) -> tuple[Answer, tuple[Plan, ...]]:
    """The answers of these members, and the settings that gave them.

    Each takes the most special scheme that suits it, unless that fails or rounds badly.
    """
    model, answer = members.outline.model, unsolved(members, len(rows), fields)
    todo, winner, found = np.ones(len(rows), bool), np.full(len(rows), -1), []
    for number, scheme in enumerate(schemes_for(model)):
        if not todo.any():
            break
        method, places = Method.of(scheme, model), np.flatnonzero(todo)
        with np.errstate(all="ignore"):
            seen = _surveyed(members, rows[places], method, limits.domain)
            todo[places[~seen.valid]] = False
            if not (chosen := seen.valid & seen.suited).any():
                continue
            places, seen = places[chosen], rows_of(seen, chosen)
            best, bench = _searched(
                Bench(members, method, fields, None, bar), rows[places], seen, limits
            )
        own = best.answer
        better = (
            (own.miss < answer.miss[places]) | (winner[places] < 0) | np.isinf(answer.miss[places])
        )
        answer = with_rows(answer, places[better], rows_of(own, better))
        winner[places[better]] = number
        failed = (own.reason == Reason.FAILED) & (
            scheme._shortcut | (own.status == Status.ROUND_OFF)
        )
        todo[places] = (own.miss > 1) & (failed | (seen.grows & np.isfinite(own.miss)))
        todo[places] &= own.reason != Reason.OUT_OF_TIME
        found.append((number, places, bench, best, seen))

    plans: list[Plan] = []
    for number, places, bench, best, seen in found:
        if (kept := (winner[places] == number) & np.isfinite(best.answer.miss)).any():
            parts = rows_of((best.setting, best.safety, seen.following), kept)
            plans += plans_of(bench, rows[places[kept]], *parts)
    return answer, tuple(plans)


def unsolved(members: Members, count: int, fields: tuple[str, ...]) -> Answer:
    """The answer of so many invalid members."""
    points, (_, noise, value) = len(members.outline.x), members.outline.model.shapes
    entries = sum(math.prod(value + noise * (field == "z")) for field in fields)
    return Answer(
        values=np.full((count, points, entries), np.nan),
        errors=np.full((count, points), np.inf),
        tol=np.ones((count, points)),
        status=np.full(count, Status.INVALID_PARAMETER),
        reason=np.full(count, Reason.INVALID),
        source=np.full(count, 0),
    )


def _surveyed(members: Members, rows: np.ndarray, method: Method, domain: Any) -> Survey:
    """A mapped survey only tells that a member has pulses. One by one, it finds them."""
    domain = np.broadcast_to(domain, (len(rows), 2, members.outline.x.shape[1]))
    at_once = rows_at_once(_SURVEYED, members.count) if members.many else None
    seen = members.map(survey, rows, domain, method.scheme, at_once=at_once)
    if at_once and (pulsed := np.flatnonzero(seen.valid & (seen.steps > _PULSED))).size:
        closer = members.map(survey, rows[pulsed], domain[pulsed], method.scheme)
        return with_rows(seen, pulsed, closer)
    return seen


def _searched(bench: Bench, rows: np.ndarray, seen: Survey, limits: Limits) -> tuple[_Best, Bench]:
    """A slab of members at a time, which bounds the memory for their points."""
    setting = first_setting(bench.members.outline.model, bench.method, seen)
    slabs = np.array_split(
        np.arange(len(rows)), min(-(-seen.tol.size // _POINTS_AT_ONCE), len(rows))
    )
    results = []
    for slab in slabs:
        best, bench = _rounds(bench, rows[slab], *rows_of((seen, setting), slab), limits)
        results.append(best)
    return concatenated(results), bench


def _rounds(
    bench: Bench, rows: np.ndarray, seen: Survey, setting: Setting, limits: Limits
) -> tuple[_Best, Bench]:
    model, method = bench.members.outline.model, bench.method
    active, trend, best = np.arange(len(rows)), Trend.blank(len(rows), method), None
    for rounds_left in reversed(range(c.MOST_ROUNDS)):
        setting = bench.filled(setting)
        shape = setting.room(method.scheme, None).shape
        bench = bench.with_capacity(capacity_for(model, method.scheme, shape, bench.capacity))
        measured = bench.measure(rows[active], setting)
        now, trend = _estimated(bench, rows[active], seen.tol, setting, measured, trend)
        size = measured.size / seen.tol.min(axis=1)
        finer = refine(model, method, seen, setting, trend, size)
        misses = now.answer.miss > 1
        reason = _hindered(bench, setting, finer, misses, measured, limits, rounds_left)
        best = best or now
        better = now.answer.miss <= best.answer.miss[active]
        best = with_rows(best, active[better], rows_of(now, better))
        best.answer.reason[active], best.answer.source[active] = reason, finer.blamed
        if not (going := misses & (reason == Reason.NONE_YET)).any():
            break
        active, seen, setting, trend = rows_of((active, seen, finer.setting, finer.trend), going)
    return best, bench  # type: ignore[return-value]


def _estimated(
    bench: Bench, rows: np.ndarray, tol: Any, setting: Setting, measured: Measured, before: Trend
) -> tuple[_Best, Trend]:
    """Whether `tol` is met is known by now. Which source is to blame, if not, takes more solves."""
    method, (by_time, order) = bench.method, measured.in_time(setting.order, tol)
    by_rest = np.where(by_time < np.inf, measured.gap(measured.shorter, measured.check), 0)
    changes = np.zeros((len(rows), len(method.sources)))
    changes[:, :2] = (np.array([by_time, by_rest]) / tol).max(axis=2).T
    trend = before.after(method, setting, changes, order)
    every = trend.safeties(method)
    safeties = np.stack([every[:, :1], every[:, 1:].max(axis=1, keepdims=True)])
    errors = safeties[0] * by_time + safeties[1] * by_rest
    errors += c.ROUND_OFF / 4 * epsilon() * measured.size[:, None]
    answer = Answer.of(measured.solve.values[:, 0], errors, tol, measured.status)
    unclear = np.flatnonzero((answer.miss > 1) & (changes[:, 1] > c.NEGLIGIBLE))
    if unclear.size:
        parts = rows_of((rows, setting, measured, tol), unclear)
        changes[unclear, 1:] = bench.attribute(*parts)
        trend = before.after(method, setting, changes, order)
    # Changes of opposite sign cancel in the check, but would not for other problems.
    checked = (measured.gap(measured.solve, measured.check) / tol).max(axis=1)
    safety = np.fmin(0.99 * answer.miss / checked, safeties.max(axis=(0, 2)))
    return _Best(answer, setting, safety), trend


def _hindered(
    bench: Bench,
    setting: Setting,
    finer: Refined,
    misses: Any,
    measured: Measured,
    limits: Limits,
    rounds_left: int,
) -> Any:
    """Why each member is not to have its finer setting, if it is not."""
    model, wanted = bench.members.outline.model, misses & (finer.reason == Reason.NONE_YET)
    too_large = np.zeros(len(wanted), bool)
    for i in np.flatnonzero(wanted & (finer.setting.points.prod(axis=1, dtype=float) > _SMALL)):
        own = rows_of(finer.setting, i)
        too_large[i] = (
            bytes_needed(model, own.room(bench.method.scheme, None), own) > device_memory()
        )
    growth = finer.setting.work / setting.work
    seconds = _SOLVES_A_ROUND * np.sum(measured.seconds * growth, where=wanted)
    too_dear = (finer.work > c.MOST_WORK) & (limits.deadline is None)
    reasons = [
        (~wanted, finer.reason),
        (time.monotonic() + seconds > (limits.deadline or math.inf), Reason.OUT_OF_TIME),
        ((too_large | too_dear) & np.isinf(finer.trend.changes[:, 0]), Reason.FAILED),
        (too_large, Reason.TOO_LARGE),
        (too_dear, Reason.TOO_DEAR),
    ]
    otherwise = Reason.NONE_YET if rounds_left else Reason.TOO_SLOW
    return np.select([each[0] for each in reasons], [each[1] for each in reasons], otherwise)
