"""Solving at the settings of a plan, for new numbers, and checking the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.arrays import frozen, xp
from .._base.checks import epsilon
from .._base.errors import Status
from .._base.sharding import rows_at_once
from .._base.trees import in_order, rows_of, with_rows
from .._methods.choose import schemes_for
from .constants import ROUGH_ORDER, SPLITS, WIDER
from .driver import Answer, Limits, search
from .estimate import Bench, solved
from .following import Following
from .members import Members, Task
from .plan import Plan
from .setting import Setting
from .sources import Method
from .survey import Survey, survey

# Under a transformation nothing can be refined. An answer is given until its estimate passes this
# many times `tol`, since the estimate errs on the safe side.
FAR_OFF = 10
_GENEROUS = 768, 48  # Points on a line, and steps: ten times what an American put usually takes.


def replay(
    members: Members, plans: Sequence[Plan], fields: tuple[str, ...], check: bool, bar: tqdm
) -> Answer:
    """For the rows of the plans, in order. A concrete member that misses `tol` is searched anew."""
    rows = np.concatenate([plan.rows for plan in plans])
    places = np.split(np.argsort(np.argsort(rows)), np.cumsum([len(p.rows) for p in plans]))
    answers = [_replayed(members, plan, fields, check, bar) for plan in plans]
    answer: Answer = in_order([*zip(places, answers, strict=False)])
    if not (check and members.eager):
        return answer
    zeros = np.zeros(len(rows), int)
    answer = answer._replace(reason=zeros, source=zeros.astype("U10"))
    if (missed := np.flatnonzero(~(answer.miss <= 1))).size:
        again = search(members, np.sort(rows)[missed], fields, bar, Limits())[0]
        return with_rows(answer, missed, again)
    return answer


def generous_plan(members: Members) -> Plan:
    """For traced members that nothing was tuned for: their own survey, with fixed counts."""
    model, rows = members.outline.model, np.arange(members.count)
    scheme, domain = schemes_for(model)[0], np.full((len(rows), 2, 1), np.nan)
    seen = members.map(_surveyed, rows, domain, scheme)
    points, steps = (np.full(len(rows), count) for count in _GENEROUS)
    counts = steps + model.dates.size, 0 * steps + SPLITS[0], 0 * steps + ROUGH_ORDER, 0 * steps
    setting = Setting(seen.extents, points[:, None], *counts, seen.knots)
    wider = tuple(extent.reaching(WIDER * extent.reach) for extent in seen.extents)
    check = Method.of(scheme, model).companion(setting, 2).replace(extents=wider)
    rooms = setting.room(scheme, None), check.room(scheme, None)
    return Plan(setting, check, np.ones(len(rows)), seen.following, tuple(rows.tolist()), rooms)


def _surveyed(task: Task, *rest: Any) -> Survey:
    return survey(frozen(task), *rest)


def _replayed(
    members: Members, plan: Plan, fields: tuple[str, ...], check: bool, bar: tqdm
) -> Answer:
    rows, model = np.array(plan.rows), members.outline.model
    at_once = rows_at_once(64, members.count) if members.many else None
    own = plan.following, plan.setting, plan.check
    with np.errstate(all="ignore"):
        settings, needed, tol, valid = members.map(_fitted, rows, own, at_once=at_once)
    vicinity, rooms = settings[0].vicinity(), plan.rooms
    if members.eager:  # As in the search, so that its programs serve.
        scheme = rooms[0].scheme
        bench = Bench(members, Method.of(scheme, model), fields, rooms[0].capacity, bar)
        # A concrete member that is invalid would raise, so another stands in.
        stand_in = np.where(valid, np.arange(len(rows)), np.argmax(valid))
        rows, settings, vicinity = rows_of((rows, settings, vicinity), stand_in)
        solve = lambda i: bench.solve(rows, settings[i], vicinity, settings[0])
    else:
        solve = lambda i: members.map(
            (solved, _without_derivatives)[i], rows, (settings[i], vicinity), rooms[i], fields
        )
    first, status = solve(0)
    values = first.values[:, 0] * xp.where(valid, 1, np.nan)[:, None, None]
    status = xp.where(valid, status, Status.INVALID_PARAMETER)
    if not check:
        return Answer(values, 0 * frozen(values[..., 0]), tol, status)
    first, second = frozen(first), solve(1)[0]
    errors = plan.safety[:, None] * first.gap(second, first.held)
    errors = errors + 4 * epsilon() * abs(frozen(values)).max(axis=-1)
    # Concrete members take their own steps, which may be fewer than the room's.
    room = rooms[0]._replace(steps=settings[0].steps) if members.eager else rooms[0]
    unknown = room.is_blind(model, needed)[:, None] | xp.isnan(errors)
    return Answer(values, xp.where(unknown, np.inf, errors), tol, status)


def _fitted(task: Task, own: tuple[Following, Setting, Setting]) -> tuple[Any, ...]:
    following, *settings = own
    valid = task.model.valid() & xp.isfinite(task.x).all()
    return *following.fitted(task.model, task.region, *settings), frozen(task.tol), valid


def _without_derivatives(task: Task, own: Any, *shared: Any) -> Any:
    return solved(*frozen((task, own)), *shared)
