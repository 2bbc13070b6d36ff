"""Trial solves for `tune`, and the search for a step count and an order."""

import dataclasses
import heapq
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import SolveError, Status
from .._expectations.differences import FiniteDifferenceScheme
from .._expectations.fourier import FourierScheme
from .._grid.grid import Grid, assemble, region_points
from .._problem.model import Model
from .._solve.core import Request, compute
from .._stepping.extrapolation import extrapolation_weights
from .domain import Extent
from .solver import Setting

MOST_STEPS = 2**15  # In any one run.
_ORDERS = (2, 3, 4, 5, 6, 8)
_PATIENCE = 512  # Steps at which a failure is no longer put down to their length.


@dataclasses.dataclass(frozen=True)
class Trial:
    extents: tuple[Extent, ...]
    scheme: FourierScheme | FiniteDifferenceScheme
    steps: int = 1
    order: int = 2

    @property
    def work(self) -> float:
        """Points × steps, over all runs."""
        points = np.prod([extent.points for extent in self.extents], dtype=float)
        return float(points * self.steps * self.order * (self.order - 1) / 2)

    def replace(self, **changes: Any) -> "Trial":
        return dataclasses.replace(self, **changes)

    def with_extent(self, axis: int, extent: Extent) -> "Trial":
        return self.replace(extents=(*self.extents[:axis], extent, *self.extents[axis + 1 :]))

    def grid(self, state_shape: tuple[int, ...]) -> Grid:
        return assemble([extent.axis() for extent in self.extents], state_shape)

    def setting(self, state_shape: tuple[int, ...]) -> Setting:
        return Setting(self.grid(state_shape), self.steps, self.order, self.scheme)


class Estimate(NamedTuple):
    error: float
    order: float  # Observed, or a cautious guess.


class Bench:
    """Y in the region for any trial. Only a new shape of grid or a new scheme compiles."""

    def __init__(self, model: Model, region: tuple[Any, Any], bar: Any) -> None:
        self.model, self.region, self.points, self.bar = model, region, region_points(*region), bar
        self.runs: dict[Any, np.ndarray] = {}
        self.failure = Status.OK  # The latest.

    def values(self, trial: Trial) -> np.ndarray:
        runs = [self._run(trial, split) for split in range(1, trial.order)]
        return np.tensordot(extrapolation_weights(trial.order), runs, 1)

    def difference(self, first: Trial, second: Trial) -> float:
        difference = abs(self.values(first) - self.values(second)).max()
        return float(np.nan_to_num(difference, nan=np.inf, posinf=np.inf))

    def report(self, error: float) -> None:
        self.bar.set_postfix_str(f"error {error:.0e}", refresh=False)

    def _run(self, trial: Trial, split: int) -> np.ndarray:
        # Without exercise times, splitting every step is the same as taking more of them.
        run = trial.steps * split if not self.model.dates.size else (trial.steps, split)
        key = trial.extents, trial.scheme, run
        if key not in self.runs:
            grid = trial.grid(self.model.shapes.state)
            solution = compute(Request(self.model, grid, trial.scheme, trial.steps, split=split))[0]
            self.runs[key] = np.asarray(solution.y(self.points), float)
            self.failure = Status(int(solution.status)) or self.failure
            self.bar.update()
        return self.runs[key]


def settle_time(bench: Bench, trial: Trial, target: float, budget: float) -> tuple[Trial, Estimate]:
    """The cheapest step count and order that meet `target`, or else the most accurate."""
    if trial.scheme.exact_in_time(bench.model):
        trial = trial.replace(steps=1, order=2)
        if np.isfinite(bench.values(trial)).all():
            return trial, Estimate(0.0, np.inf)
    # With new kinks at every step, errors are irregular, and high orders only amplify them.
    orders, fewest = (_ORDERS[:3], 16) if bench.model.keeps_kinking else (_ORDERS, 4)
    # Next to an absorbing side, long steps leave an error that looks like one of spacing.
    fewest = 16 if bench.model.box else fewest
    starts = (trial.replace(steps=fewest, order=order) for order in orders)
    queue = [(start.work, start.order, start, np.inf) for start in starts]
    best, stale = (trial, Estimate(np.inf, 2.0)), 0
    while queue and stale < 2 * len(_ORDERS):
        work, order, trial, previous = heapq.heappop(queue)
        finer = trial.replace(steps=2 * trial.steps)
        if best[1].error < np.inf and (work > budget or (finer.steps + 1) * order > MOST_STEPS):
            continue
        # Even at its full order this one cannot get there, so spare the runs.
        hopeless = np.inf > (change := previous / 2**order) > 8 * target and finer.work <= budget
        if not hopeless:
            change = bench.difference(trial, finer)
            estimate = _richardson(bench, trial, change)
            stale = 0 if estimate.error < best[1].error or best[1].error == np.inf else stale + 1
            best = min(best, (trial, estimate), key=lambda pair: pair[1].error)
            if estimate.error <= target and change < np.inf:
                return trial, estimate
            if change == np.inf and (trial.steps >= _PATIENCE or bench.failure == Status.ROUND_OFF):
                break
        heapq.heappush(queue, (finer.work, order, finer, change))
    if best[1].error == np.inf:
        raise SolveError(bench.failure.message)
    return best


def observed(coarser: float, change: float, apart: float, ratio: float, highest: float) -> Estimate:
    """The error of a trial that a refinement by `ratio` moves by `change`.

    The order comes from the change of a trial that is coarser by the factor `apart`.
    """
    with np.errstate(all="ignore"):
        order = np.log(np.float64(coarser) / change) / np.log(apart)
    order = float(np.clip(order, 0.75, highest)) if np.isfinite(order) else 2.0
    return Estimate(change / (1 - ratio**-order), order)


def _richardson(bench: Bench, trial: Trial, change: float) -> Estimate:
    coarser = bench.difference(trial.replace(steps=trial.steps // 2), trial)
    estimate = observed(coarser, change, 2, 2, trial.order)
    # A change far smaller than the order allows is luck: the error is passing through zero.
    plausible = coarser / 2 ** (trial.order + 1) if coarser < np.inf else 0
    return estimate._replace(error=max(estimate.error, plausible))
