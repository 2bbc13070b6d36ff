"""The search for a step count and an order."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import SolveError, Status
from .._problem.term import GAMMA, Y, Z
from .trials import Bench, Trial

MOST_STEPS = 2**16  # In any one run.
_ORDERS = (2, 3, 4, 5, 6, 8)
_PATIENCE = 512  # Steps at which the failure of a linear problem is not put down to their length.


class Estimate(NamedTuple):
    error: float
    order: float  # Observed, or a cautious guess.


class Stuck(Exception):
    """Steps this many let a free boundary stick to the nodes, and then only more nodes help."""


def observed(coarser: float, change: float, apart: float, ratio: float, highest: float) -> Estimate:
    """The error of a trial that a refinement by `ratio` moves by `change`.

    The order comes from the change of a trial that is coarser by the factor `apart`.
    """
    with np.errstate(all="ignore"):
        order = float(np.log(np.float64(coarser) / change) / np.log(apart))
    order = float(np.clip(order, 0.75, highest)) if np.isfinite(order) else 2.0
    return Estimate(change / (1 - ratio**-order), order)


def fewest_steps(bench: Bench, scheme: Any) -> int:
    """What the scheme asks for, and enough to see every pulse and date."""
    model, pieces = bench.model, bench.pulses.pieces
    fewest = max(scheme._fewest_steps(model), 4 * pieces if pieces > 1 else 0)
    if bench.pulses.knots is not None:
        return 4 if len(bench.pulses.knots) > 8 else fewest
    multiple = 2 * max(len(np.unique(model.dates)), 1)  # So that equal dates fall on steps.
    return multiple * -(-fewest // multiple)


def orders_for(bench: Bench, trial: Trial) -> tuple[int, ...]:
    """Errors are irregular with new kinks at every step, or a front that drifts off a side.

    High orders would only amplify them.
    """
    front = any(max(extent.layers) for extent in trial.extents)
    return _ORDERS[: 2 if front else 3 if bench.model.keeps_kinking else None]


def may_be_unstable(bench: Bench, steps: int) -> bool:
    """Whether more steps than these might mend a solve that went wild."""
    generator = bench.model.generator
    explosive = generator.degree(Y, Z, GAMMA) > 1 or generator.degree(Z, GAMMA)
    # Round-off is reported when values are huge, as they also are on the way to blowing up.
    patience = (
        (0, 8 * _PATIENCE) if bench.failure == Status.ROUND_OFF else (_PATIENCE, MOST_STEPS / 4)
    )
    return steps < patience[bool(explosive)]


def is_wild(bench: Bench, trial: Trial, other: Trial) -> bool:
    """Whether one of the two failed, or has blown up short of failing."""
    smaller = min(bench.size(trial), bench.size(other))
    return not bench.difference(trial, other) < 30 * smaller + 1e3 * bench.goal.tol


def settle_time(
    bench: Bench, trial: Trial, fewest: int, target: float, budget: float, patience: float
) -> tuple[Trial, Estimate]:
    """The cheapest step count and order that meet `target`, or else the most accurate.

    From `patience` steps on, it may raise `Stuck`.
    """
    if trial.scheme.exact_in_time(bench.model):
        trial = trial.replace(steps=1, order=2)
        if np.isfinite(bench.values(trial)).all():
            return trial, Estimate(0.0, np.inf)
    trial = trial.replace(steps=fewest, order=2, scheme=trial.scheme._leading(2))
    while is_wild(bench, trial, finer := trial.replace(steps=2 * trial.steps)):
        if not may_be_unstable(bench, trial.steps):
            raise SolveError((bench.failure or Status.NOT_FINITE).message)
        trial = finer
    starts = [trial.replace(order=order) for order in orders_for(bench, trial)]
    if bench.model.american and not trial.scheme._meets_bounds:
        starts.append(trial.replace(order=3, scheme=trial.scheme._leading(1.5)))
    queue = [(bench.work(start), rank, start, np.inf) for rank, start in enumerate(starts)]
    best, stale = (trial, Estimate(np.inf, 2.0)), 0
    while queue and stale < 2 * len(_ORDERS):
        work, rank, trial, previous = heapq.heappop(queue)
        order, finer = trial.order, trial.replace(steps=2 * trial.steps)
        if best[1].error < np.inf and (work > budget or finer.steps * order > MOST_STEPS):
            continue
        # Even at its full order this one cannot get there, so spare the runs.
        change = previous / 2**order
        if not (np.inf > change > 4 * target and bench.work(finer) <= budget):
            change = bench.difference(trial, finer)
            estimate = _richardson(bench, trial, change)
            stale = 0 if estimate.error < best[1].error else stale + 1
            best = min(best, (trial, estimate), key=lambda pair: pair[1].error)
            if estimate.error <= target:
                return trial, estimate
            if trial.steps >= patience and _is_stuck(bench, trial.replace(order=2)):
                raise Stuck(trial.steps)
            # Give up on an order as soon as it is clear that the budget will not do for it.
            needed = work * (estimate.error / target) ** (1 / min(estimate.order + 1, order))
            if work > budget / 100 and np.inf > needed > 2 * budget:
                continue
        heapq.heappush(queue, (bench.work(finer), rank, finer, change))
    return best


def _is_stuck(bench: Bench, trial: Trial) -> bool:
    change = bench.difference(trial, trial.replace(steps=2 * trial.steps))
    return _richardson(bench, trial, change).order < 0.8


def _richardson(bench: Bench, trial: Trial, change: float) -> Estimate:
    coarse = trial.replace(steps=trial.steps // 2)
    coarser = np.inf if is_wild(bench, coarse, trial) else bench.difference(coarse, trial)
    estimate = observed(coarser, change, 2, 2, trial.order)
    # A change far smaller than the order allows is luck: the error is passing through zero.
    plausible = coarser / 2 ** (trial.order + 1) if coarser < np.inf else 0
    return estimate._replace(error=max(estimate.error, plausible))
