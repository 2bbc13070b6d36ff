"""From what was measured to an error, and to the next setting. All of it is pure NumPy.

Arrays have axes for members, and then for sources. Changes and errors are in units of `tol`.
"""

from typing import Any, NamedTuple

import numpy as np

from .._problem.model import Model
from .._problem.term import GAMMA, Y, Z
from . import constants as c
from .reasons import Reason
from .setting import Setting, round_points
from .sources import MARKS, SPACING, TIME, TRUNCATION, Method
from .survey import Survey


class Trend(NamedTuple):
    """The latest measurement of each source, and what all of them have shown."""

    resolutions: Any
    changes: Any
    orders: Any  # NaN until one has been seen.
    stalls: Any  # Refinements in a row that did not help.
    seen: Any  # How often an order has been.

    @classmethod
    def blank(cls, members: int, method: Method) -> "Trend":
        zeros = np.zeros((members, len(method.sources)))
        return cls(zeros + np.inf, zeros, zeros + np.nan, zeros, zeros)

    def after(self, method: Method, setting: Setting, changes: Any, in_time: Any) -> "Trend":
        """`in_time` is the order that this round shows by itself."""
        resolutions = method.resolutions(setting)
        growth = resolutions / self.resolutions
        orders = np.log(self.changes / changes) / np.log(growth)
        seen = (growth > 1.1) & np.isfinite(orders)
        stalled = np.where(seen, orders < 0.4, np.isinf(changes))
        stalls = np.where(seen | stalled, (self.stalls + 1) * stalled, self.stalls)
        orders = np.where(seen, orders, self.orders)
        orders[:, 0] = np.where(seen[:, 0], orders[:, 0], in_time)
        return Trend(resolutions, changes, orders, stalls, self.seen + seen)

    def safeties(self, method: Method) -> Any:
        """Each error, over the change that its companion makes."""
        cautious = [c.CAUTIOUS_ORDERS[source.kind] for source in method.sources]
        orders = np.clip(np.where(np.isnan(self.orders), cautious, self.orders), 0.1, 30)
        ratios = np.array([source.ratio for source in method.sources])
        return np.clip(1 / abs(1 - ratios**-orders), *c.SAFETIES)


def first_setting(model: Model, method: Method, survey: Survey) -> Setting:
    """It is as much finer than the survey asks as its companion is coarser."""
    scheme, ones = method.scheme, np.ones(len(survey.steps), int)
    precision = survey.tol.min(axis=1) / survey.following.size
    steps = np.maximum(survey.steps, scheme._fewest_steps(model))
    if model.keeps_kinking:  # Its error in time is about 1/100 of Y over the square of the steps.
        steps = np.maximum(steps, np.minimum(0.03 / np.sqrt(precision), 64))
    steps = ones if method.exact_in_time else np.ceil(steps / c.SPLITS[1])
    # One order for all members makes for one program.
    digits = -np.log10(np.median(precision))
    order = max(order for order, least in c.ORDERS.items() if digits >= least)
    layers = [extent.layers.any(axis=1) for extent in survey.extents if extent.layers is not None]
    rough = np.any([model.keeps_kinking * ones, *layers], axis=0)
    setting = Setting(
        survey.extents,
        round_points(c.COARSER * np.nan_to_num(survey.points, nan=32)),
        _whole_stretches(steps, survey),
        split=ones * (1 if method.exact_in_time else c.SPLITS[0]),
        order=2 * ones if method.exact_in_time else np.where(rough, c.ROUGH_ORDER, order),
        nodes=ones * scheme._nodes(model) * method.of_kind(MARKS).any(),
        knots=survey.knots,
    )
    return setting


def refine(
    model: Model, method: Method, survey: Survey, setting: Setting, trend: Trend, floor: Any
) -> tuple[Setting, Trend, Any, Any]:
    """The next setting and its trend, any `Reason` to give up, and the source that is to blame.

    `floor` is the round-off.
    """
    errors = trend.changes * trend.safeties(method)
    sharing = np.maximum((errors > c.NEGLIGIBLE).sum(axis=1), 1)
    target = np.maximum(c.AIM / sharing, floor)[:, None]
    blamed, worst = errors.argmax(axis=1), errors.max(axis=1, keepdims=True)
    pending = (errors == worst) | ((errors > target) & (errors >= worst / c.DOMINANT))

    orders = np.where(np.isnan(trend.orders), _hoped(model, method, setting), trend.orders)
    orders[:, 0] = np.minimum(orders[:, 0], setting.order + 1)
    growth = (errors / target) ** (1 / np.maximum(orders, c.LEAST_ORDER))
    ratios = np.array([source.ratio for source in method.sources])
    most = np.where(
        method.of_kind(SPACING), c.MOST_GROWTH ** (1 / len(setting.extents)), c.MOST_GROWTH
    )
    growth = np.where(pending, np.clip(growth, np.maximum(ratios, c.LEAST_GROWTH), most), 1)
    # Each count of nodes is a program of its own, so they keep to those of the companions.
    marks = method.of_kind(MARKS) & pending
    growth = np.where(marks, ratios ** np.ceil(np.log(growth) / np.log(ratios) - 0.2), growth)
    # Errors in time and in space can pass for one another, as when a free boundary sticks to nodes.
    coupled = method.of_kind(SPACING) | (method.of_kind(TIME) & (not method.exact_in_time))
    stuck = (pending & coupled & (trend.stalls > 0)).any(axis=1) & np.isfinite(errors[:, 0])
    growth = np.where(stuck[:, None] & coupled, np.maximum(growth, c.COARSER), growth)

    finer, trend = _reordered(model, method, setting, trend, pending[:, 0], errors[:, 0])
    growth[:, 0] = np.where(finer.order > setting.order, c.LEAST_GROWTH, growth[:, 0])
    for source, factor in zip(method.sources, growth.T, strict=True):
        finer = source.scaled(finer, factor)
    points = np.where(finer.points > setting.points, round_points(finer.points), setting.points)
    finer = finer.replace(points=points, steps=_whole_stretches(finer.steps, survey))

    # An order that has been seen twice tells early what the tolerance would take.
    known = pending & (trend.seen > 1) & (trend.stalls == 0) & ~method.of_kind(MARKS)
    needed = np.where(known, np.maximum(errors, 1) ** (1 / (orders + 0.5)), 1).prod(axis=1)
    needed = np.maximum(needed * setting.work, finer.work)
    stalls = np.where(pending, trend.stalls, 0)
    blamed = np.where(stalls.max(axis=1) >= c.MOST_STALLS, stalls.argmax(axis=1), blamed)
    fails, steps = np.isinf(errors[:, 0]), finer.steps * finer.split
    pinned = [(extent.pinned | extent.closed).all(axis=1) for extent in setting.extents]
    reasons = {
        Reason.FAILED: fails & (steps > _patience(model)),
        Reason.NONE_YET: fails,
        Reason.ROUND_OFF: (worst[:, 0] < floor)
        | (stalls.any(axis=1) & (worst[:, 0] < 100 * floor)),
        Reason.STALLED: (stalls.max(axis=1) >= c.MOST_STALLS)
        | ((errors == worst)[:, method.of_kind(TRUNCATION)] & np.transpose(pinned)).any(axis=1),
        Reason.TOO_SLOW: (steps * finer.order > 2 * c.MOST_STEPS) | (finer.nodes > c.MOST_NODES),
    }
    return (
        finer,
        trend,
        (np.select([*reasons.values()], [*reasons], Reason.NONE_YET), blamed),
        needed,
    )


def _hoped(model: Model, method: Method, setting: Setting) -> Any:
    """The orders to plan with, until some have been seen."""
    rough = model.bounds or model.box or model.keeps_kinking
    hoped = c.CAUTIOUS_ORDERS | {SPACING: 3 if rough else c.SMOOTH_ORDER}
    orders = np.array([hoped[source.kind] for source in method.sources])
    return np.where(method.of_kind(TIME) & (not rough), setting.order[:, None], orders)


def _reordered(
    model: Model, method: Method, setting: Setting, trend: Trend, pending: Any, error: Any
) -> tuple[Setting, Trend]:
    """A higher order where this one is kept and there is far to go, and a lower where it is not."""
    ladder, seen = np.array([*c.ORDERS]), trend.orders[:, 0]
    rung = np.searchsorted(ladder, setting.order)
    higher = (
        (abs(seen - setting.order - 0.5) < 1)
        & (error > 2.0**setting.order)
        & (not model.keeps_kinking)
    )
    lower = (seen < setting.order - 2) & (trend.seen[:, 0] > 1)
    order = ladder[np.clip(rung + higher - lower, 0, len(ladder) - 1)]
    order = np.where(pending & np.isfinite(error) & (setting.order > 2), order, setting.order)
    changed = (order != setting.order)[:, None] & method.of_kind(TIME)
    blank = Trend.blank(len(order), method)._replace(stalls=trend.stalls)
    return setting.replace(order=order), Trend(*np.where(changed, blank, trend))


def _whole_stretches(steps: Any, survey: Survey) -> Any:
    """Otherwise more steps might leave each stretch with as many as before."""
    return survey.stretches * np.ceil(steps / survey.stretches).astype(int)


def _patience(model: Model) -> int:
    """The most steps that might mend a solve that failed."""
    explosive = model.generator.degree(Y, Z, GAMMA) > 1 or model.generator.degree(Z, GAMMA)
    return c.MOST_STEPS // 2 if explosive or model.feedback else 4 * c.PATIENCE
