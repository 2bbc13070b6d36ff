"""Trial solves for `tune`, all in one compiled program for as long as they fit in it."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from .._base.errors import Status
from .._base.trees import Shape
from .._grid.grid import Grid, assemble
from .._problem.model import Model
from .._solution.accuracy import Goal
from .._solve.core import Request, compute
from .._time.extrapolation import extrapolation_weights
from .._time.schedule import Timing
from .extent import Extent, round_points
from .pulses import Pulses

# Past this many nodes a solve outweighs its compilation, and spare nodes are a loss.
_MOST_PADDED = 2**14
_SET_UPS = 4  # That are kept, for runs that differ only in their steps.
_BETWEEN_KNOTS = 2  # Equal steps that are laid over the knots.


@dataclasses.dataclass(frozen=True)
class Trial:
    extents: tuple[Extent, ...]
    scheme: Any
    steps: int = 1
    order: int = 2
    split: int = 1

    @property
    def shape(self) -> Shape:
        return tuple(extent.points for extent in self.extents)

    @property
    def work(self) -> float:
        """Points × steps, over all runs."""
        return math.prod(self.shape) * self.steps * self.split * self.order * (self.order - 1) / 2

    @property
    def halo(self) -> np.ndarray:
        """How far the steps, and the cells, may misplace a free boundary on each axis.

        That of an American put is off by 0.7 spreads over the steps, and by a third of a cell.
        """
        steps = self.steps * self.split
        return np.array([(1.5 * e.spread / steps, e.length / e.points) for e in self.extents]).T

    def replace(self, **changes: Any) -> "Trial":
        return dataclasses.replace(self, **changes)

    def with_extent(self, axis: int, extent: Extent) -> "Trial":
        return self.replace(extents=(*self.extents[:axis], extent, *self.extents[axis + 1 :]))

    def grid(self, state_shape: Shape, scales: Any = None, box: Any = None) -> Grid:
        """`scales` and `box` have shape (2, q): see `Extent.axis`."""
        column = lambda array, a, default: default if array is None else array[:, a]
        axes = [
            extent.axis(column(scales, a, 1.0), column(box, a, None))
            for a, extent in enumerate(self.extents)
        ]
        return assemble(axes, state_shape)

    def timing(self, save: Any, knots: Any, stops: Any) -> Timing:
        """Short steps between knots have to shrink with the rest, so there all are cut alike."""
        if knots is None:
            return Timing(self.steps, save, None, self.split, stops)
        split = self.split * -(-self.steps // _BETWEEN_KNOTS)
        return Timing(_BETWEEN_KNOTS, save, knots, split, stops)


class Bench:
    """What the goal asks for, from any trial."""

    def __init__(self, model: Model, goal: Goal, pulses: Pulses, bar: Any) -> None:
        self.model, self.goal, self.pulses, self.bar = model, goal, pulses, bar
        self.runs: dict[Any, np.ndarray] = {}
        self.capacity: Shape | None = None
        self.failure = Status.OK  # The latest.
        self.spent = 0.0  # In nodes × steps.
        self._set_up = functools.lru_cache(_SET_UPS)(lambda *key: [])

    def values(self, trial: Trial) -> np.ndarray:
        runs = [self._run(trial, trial.split * split) for split in range(1, trial.order)]
        return extrapolation_weights(trial.order, trial.scheme._leading_order) @ np.stack(runs)

    def difference(self, first: Trial, second: Trial) -> float:
        difference = abs(self.values(first) - self.values(second)).max()
        return float(np.nan_to_num(difference, nan=np.inf, posinf=np.inf))

    def is_held(self, trial: Trial) -> bool:
        return bool(self.goal.is_held(self.model, self.values(trial.replace(order=2))))

    def around(self, trial: Trial) -> "Bench":
        """For the region and this trial's halo."""
        state = self.model.shapes.state
        goal = self.goal.around(trial.halo.sum(axis=0).reshape(state), trial.grid(state))
        bench = Bench(self.model, goal, self.pulses, self.bar)
        bench.capacity = self.capacity
        return bench

    def size(self, trial: Trial) -> float:
        values = abs(self.values(trial))
        return float(np.max(values, where=np.isfinite(values), initial=0))

    def work(self, trial: Trial) -> float:
        knots = 0 if self.pulses.knots is None else len(self.pulses.knots)
        return trial.work * (1 + knots / _BETWEEN_KNOTS)

    def report(self, error: float) -> None:
        self.bar.set_postfix_str(f"error {error:.0e}", refresh=False)

    def _run(self, trial: Trial, split: int) -> np.ndarray:
        run = trial.replace(order=2, split=split, scheme=trial.scheme._leading(2))
        save = self.goal.save
        # Unless other times add steps, splitting every step is the same as taking more of them.
        if save is None and not self.model.dates.size:
            run = run.replace(steps=run.steps * split, split=1)
        if run not in self.runs:
            self.capacity = capacity_for(self.model, run, self.capacity)
            grid = run.grid(self.model.shapes.state)
            timing = run.timing(save, self.pulses.knots, save)
            request = Request(self.model, grid, run.scheme, timing, capacity=self.capacity)
            solution = compute(request, self._set_up(run.extents, run.scheme, self.capacity))[0]
            self.runs[run] = np.asarray(self.goal.read(solution), float)
            self.failure = Status(int(solution.status)) or self.failure
            self.spent += (
                self.work(run) * math.prod(self.capacity or run.shape) / math.prod(run.shape)
            )
            self.bar.update()
        return self.runs[run]


def capacity_for(model: Model, trial: Trial, present: Shape | None) -> Shape | None:
    """A shape with room for this trial and the next few: the `present` one, if that will do.

    In one dimension it depends on little but the kind of problem, so that problems share it.
    """
    if present and all(np.less_equal(trial.shape, present)):
        return present
    if trial.scheme._banded_axis is not None and len(trial.shape) == 2:
        # Room for one refinement where the steps are many, and otherwise for two.
        room, least = (1.5, (24, 384)) if model.american else (2.25, (64, 384))
        if model.american and present:  # The other axis tends to follow.
            least = 96, 1024
        sizes = np.maximum(present or 0, np.roll(least, trial.scheme._banded_axis))
        pairs = zip(trial.shape, sizes, strict=True)
        doublings = lambda n, size: max(math.ceil(math.log2(room * n / size)), 0)
        return tuple(int(m) << (0 if present and n <= m else doublings(n, m)) for n, m in pairs)
    if len(trial.shape) == 1:
        size, growth = trial.scheme._padded_sizes(model, *trial.shape)
        while size < trial.shape[0] * (1 if present else 2):
            size *= growth
        shape: Shape = (size,)
    else:
        shape = tuple(round_points(1.5 * n if present else 2.25 * n) for n in trial.shape)
        if present:
            shape = tuple(
                old if n <= old else new
                for n, old, new in zip(trial.shape, present, shape, strict=True)
            )
    return shape if math.prod(shape) <= _MOST_PADDED else None
