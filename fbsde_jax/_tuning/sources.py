"""The sources of error other than time: how to measure each, and how to reduce it."""

import abc
import dataclasses
import math

import numpy as np

from .._problem.model import Model
from .time_search import Estimate, is_wild, may_be_unstable, observed
from .trials import Bench, Trial


class Unstable(Exception):
    """A refined trial went wild, and shorter steps may mend it."""


class Source(abc.ABC):
    """One error, with the history of its measurements."""

    ratio: float  # By which a probe refines.
    gain: float  # By which `for_check` refines.
    axis: int | None = None  # Sources on one axis share their probes.
    first_order = 2.0  # Assumed, when choosing a refinement, until an order has been observed.

    def __init__(self) -> None:
        self.history: list[tuple[float, float]] = []  # Of resolution, and change under a probe.
        self.estimate = Estimate(np.inf, 2.0)

    @abc.abstractmethod
    def resolution(self, trial: Trial) -> float: ...

    @abc.abstractmethod
    def refined(self, trial: Trial, factor: float) -> Trial:
        """A trial whose resolution is about `factor` times as high."""

    @abc.abstractmethod
    def for_check(self, trial: Trial) -> Trial: ...

    def change(self, bench: Bench, trial: Trial) -> float:
        return _difference(bench, trial, self.refined(trial, self.ratio))

    def measure(self, bench: Bench, trial: Trial) -> None:
        if trial.scheme._approximate_resolvent:
            # The error in time then depends on the grid, and would pass for an error in space.
            trial = trial.replace(split=2 * trial.split)
        resolution, change = self.resolution(trial), self.change(bench, trial)
        self.history = [entry for entry in self.history if entry[0] < 0.9 * resolution]
        if self.history:
            before, coarser = self.history[-1]
            self.estimate = observed(coarser, change, resolution / before, self.ratio, highest=10)
        else:
            self.estimate = Estimate(change / (1 - self.ratio**-2), self.first_order)
        self.history.append((resolution, change))

    def improved(self, trial: Trial, target: float) -> Trial:
        # An order below 2 is more often noise than real, and would call for a leap.
        error, order = self.estimate
        return self.refined(trial, (1.5 * error / target) ** (1 / max(order, 2)))

    def has_stalled(self, refinements: int) -> bool:
        changes = [change for _, change in self.history[-refinements - 1 :]]
        return len(changes) > refinements and not changes[-1] < changes[0] / 1.5


class Spacing(Source):
    axis: int

    def __init__(self, model: Model, axis: int, ratio: float) -> None:
        super().__init__()
        self.axis, self.ratio, self.gain = axis, ratio, ratio**0.6
        self.first_order = 3.0 if model.bounds or model.box or model.keeps_kinking else 7.0

    def resolution(self, trial: Trial) -> float:
        return trial.extents[self.axis].points / trial.extents[self.axis].length

    def refined(self, trial: Trial, factor: float) -> Trial:
        # By whole probes, whose solves have been made already or will be needed again.
        extent = trial.extents[self.axis].refined(self.ratio)
        if factor > self.ratio**1.5 and (self.history[1:] or factor > self.ratio**2):
            extent = extent.refined(self.ratio)
        return trial.with_extent(self.axis, extent)

    def for_check(self, trial: Trial) -> Trial:
        return self.refined(trial, self.ratio)


class Truncation(Source):
    axis: int
    ratio = 1.5
    first_order = 10.0

    def __init__(self, spacing: Spacing) -> None:
        super().__init__()
        self.spacing, self.axis, self.gain = spacing, spacing.axis, spacing.ratio / spacing.gain

    def resolution(self, trial: Trial) -> float:
        return trial.extents[self.axis].reach[0]

    def refined(self, trial: Trial, factor: float) -> Trial:
        before = self.spacing.resolution(trial)
        wider = trial.extents[self.axis].widened(min(max(factor, self.ratio), 8))
        trial = trial.with_extent(self.axis, wider)
        while self.spacing.resolution(trial) < before / self.spacing.gain:
            trial = self.spacing.for_check(trial)
        return trial

    def for_check(self, trial: Trial) -> Trial:
        return trial.with_extent(self.axis, trial.extents[self.axis].widened(self.gain))

    def change(self, bench: Bench, trial: Trial) -> float:
        # Stretching the finer grid needs no more room, but shows some error of spacing too.
        finer = self.spacing.for_check(trial)
        wider = finer.with_extent(self.axis, finer.extents[self.axis].widened(self.ratio))
        change, of_spacing = _difference(bench, finer, wider), bench.difference(trial, finer)
        return change if change > 3 * of_spacing or change == np.inf else 0.0


class Quadrature(Source):
    def __init__(self, model: Model, dimensions: int) -> None:
        super().__init__()
        self.model = model
        self.ratio = self.gain = 2 ** (1 / dimensions)

    def resolution(self, trial: Trial) -> float:
        return trial.scheme._nodes(self.model)

    def refined(self, trial: Trial, factor: float) -> Trial:
        # Each count is a program of its own, so go far if there is far to go.
        probes = 2 if factor > self.ratio**2 else 1
        nodes = int(np.ceil(self.ratio**probes * self.resolution(trial)))
        return trial.replace(scheme=dataclasses.replace(trial.scheme, mark_nodes=nodes))

    def for_check(self, trial: Trial) -> Trial:
        return self.refined(trial, self.ratio)


def _difference(bench: Bench, trial: Trial, refined: Trial) -> float:
    if is_wild(bench, trial, refined) and may_be_unstable(bench, trial.steps):
        raise Unstable
    return bench.difference(trial, refined)


def sources_of(model: Model, trial: Trial) -> list[Source]:
    ratio = 2.0 if len(trial.extents) == 1 else 1.5
    spacings = [Spacing(model, axis, ratio) for axis in range(len(trial.extents))]
    sources: list[Source] = [*spacings]
    sources += [Truncation(each) for each in spacings if not trial.extents[each.axis].is_closed]
    if summed := [jumps for jumps in model.jumps if trial.scheme._sums_marks(model, jumps)]:
        sources.append(Quadrature(model, max(math.prod(jumps.marks.shape) for jumps in summed)))
    return sources
