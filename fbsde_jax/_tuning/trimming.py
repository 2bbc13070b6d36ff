"""Cutting a confirmed setting back, since every later call pays for needless accuracy."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .extent import round_points
from .search import LEAST_SAFETY, Found
from .time_search import orders_for
from .trials import Bench, Trial

_AFTER_POINTS, _AFTER_STEPS = 0.45, 0.65  # The shares of the tolerance that the error may reach.
_ALLOWANCE = 4e5  # The nodes × steps to spend on this, beyond a share of the search's own.


def trimmed(bench: Bench, found: Found, fewest_steps: int) -> Found:
    """Fewer points on each axis, then fewer steps at this order or one next to it."""
    allowance, tol = 1.3 * bench.spent + _ALLOWANCE, bench.goal.tol

    def furthest(start: Found, trials: Iterable[Trial], share: float) -> Found:
        """Stop at the first miss: an error that falls again after it does so by luck."""
        best = start
        for trial in trials:
            # The errors are added, since those that cancel here would not for other problems.
            affordable = bench.spent < allowance and start.error < share * tol
            error = start.error + bench.difference(trial, start.trial) if affordable else np.inf
            if not error <= share * tol:
                break
            best = start._replace(trial=trial, error=error)
        return best

    best = found
    for axis in range(len(found.trial.extents)):
        best = furthest(best, _fewer_points(best.trial, axis), _AFTER_POINTS)
    start, order = best, best.trial.order
    if bench.pulses.knots is None and not bench.model.dates.size:
        for other in (n for n in orders_for(bench, start.trial) if abs(n - order) <= 1):
            trials = _fewer_steps(start.trial.replace(order=other), best.trial.work, fewest_steps)
            cut = furthest(start, trials, _AFTER_STEPS)
            best = min(best, cut, key=lambda each: each.trial.work)
    if best is found:
        return found
    # The check has not changed, so its own error now counts for less beside the difference.
    difference = bench.difference(best.trial, found.check)
    safety = min(max(best.error / (difference or np.inf), LEAST_SAFETY), found.safety)
    return best._replace(safety=safety, error=max(best.error, safety * difference))


def _fewer_points(trial: Trial, axis: int) -> Iterator[Trial]:
    extent = trial.extents[axis]
    # Below this a solve is no quicker, and would only serve fewer other problems.
    fewest = 32 if len(trial.extents) == 1 else 16
    while (points := round_points(0.74 * extent.points)) >= fewest:
        extent = dataclasses.replace(extent, points=points)
        yield trial.with_extent(axis, extent)


def _fewer_steps(trial: Trial, work: float, fewest: int) -> Iterator[Trial]:
    """Those that take less than `work`, from the dearest."""
    counts = sorted(k << n for k, n in itertools.product((1, 3, 5), range(17)))
    trials = (trial.replace(steps=steps) for steps in counts[::-1] if steps >= fewest)
    return (each for each in trials if each.work < work)
