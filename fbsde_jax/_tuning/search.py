"""The search for a cheap setting that meets a tolerance."""

from typing import NamedTuple

import numpy as np

from .._base.checks import epsilon
from .._base.devices import bytes_of, device_memory
from .sources import Source, Spacing, Truncation, Unstable, sources_of
from .time_search import Estimate, Stuck, fewest_steps, is_wild, may_be_unstable, settle_time
from .trials import Bench, Trial

_MARGIN = 0.8  # The search aims this far under the tolerance.
_TIME_SHARE, _OTHER_SHARES = 0.5, 0.5
_MOST_ROUNDS, _MOST_NODES = 32, 2048
LEAST_SAFETY = 1.25


class Found(NamedTuple):
    trial: Trial
    check: Trial
    safety: float  # The error, over the difference between the two.
    error: float
    reason: str = ""  # Why it is no better.


class Search:
    """Measure each source of error, refine those that dominate, and confirm on a finer solve."""

    def __init__(self, bench: Bench, first: Trial, budget: float) -> None:
        self.bench, self.model, self.trial, self.budget = bench, bench.model, first, budget
        self.tol, self.fewest = bench.goal.tol, fewest_steps(bench, first.scheme)
        self.sources = sources_of(self.model, first)
        self.time = Estimate(np.inf, 2.0)
        self.entangled, self.previous = False, first
        self.patience = 4 * self.fewest if self.model.american else np.inf
        self.found: list[Found] = []

    def run(self) -> Found:
        while True:
            try:
                reason = self._refine()
                if reason or not self._is_masked() or (reason := self._unmask()):
                    break
            except Unstable:
                # A finer grid can need shorter steps, and what was measured before is then suspect.
                self.fewest = 2 * self.trial.steps * (self.trial.order - 1)
                self.sources, self.time = sources_of(self.model, self.trial), Estimate(np.inf, 2.0)
        if reason == self._precision():  # The last refinement may have chased round-off.
            earlier = self.trial.replace(extents=self.previous.extents)
            check = self._check_of(earlier)
            error = 2 * self.bench.difference(earlier, check) + self._round_off() / 4
            self.found.append(Found(earlier, check, 2.0, error))
        best = min(self.found, key=lambda found: found.error)
        if best.error <= self.tol:
            return best
        return best._replace(reason=self._precision() if self.tol < self._round_off() else reason)

    def _refine(self) -> str:
        target, pending, worst = _MARGIN * self.tol, self.sources, np.inf
        for _ in range(_MOST_ROUNDS):
            # While space is coarse, its error hides that of time: there is no point in less.
            self._settle_time(max(_TIME_SHARE * target, 4 * worst))
            for source in pending:
                source.measure(self.bench, self._probe())
            errors = [source.estimate.error for source in self.sources]
            share = max(
                _OTHER_SHARES * target / np.sqrt(np.count_nonzero(errors) or 1), self._round_off()
            )
            worst = max(errors)
            self.bench.report(worst)
            pending = [source for source in self.sources if source.estimate.error > share]
            dominant = [source for source in pending if source.estimate.error >= worst / 8]
            if dominant and self._time_pollutes(dominant, max(_TIME_SHARE * target, worst / 8)):
                pending = self.sources
                continue
            refined = self.trial
            for source in dominant:
                refined = source.improved(refined, share)
            hindrance = self._hindrance(refined, dominant)
            if dominant and not hindrance:
                self.previous, self.trial = self.trial, refined
                axes = {source.axis for source in pending}
                pending = [source for source in self.sources if source.axis in axes]
                continue
            measured = self.bench.work(self.trial)
            self._settle_time(max(_TIME_SHARE * target, worst / 2))
            # At a free boundary the error in space grows as the steps shorten.
            if self.model.american and not hindrance and self.bench.work(self.trial) > measured:
                pending = [source for source in self.sources if not isinstance(source, Truncation)]
                continue
            self.found.append(self._confirm())
            if self.found[-1].error <= self.tol or (hindrance := hindrance or self._limit(target)):
                return hindrance or ""
            pending, target = self.sources, target * (0.5 if len(self.found) > 1 else 1)
            self.time, worst = Estimate(np.inf, 2.0), 0
        self.found.append(self._confirm())
        return "the search did not settle."

    def _is_masked(self) -> bool:
        """Whether the obstacle holds Y, but might not if the free boundary were placed better."""
        trial, check, safety, error, _ = found = self.found[-1]
        if self.bench.is_held(trial):
            error = max(error, safety * self.bench.around(trial).difference(trial, check))
            self.found[-1] = found._replace(error=error)
        return error > self.tol

    def _unmask(self) -> str:
        """Start afresh with a smaller halo, or say why not."""
        (of_steps, of_cells), self.fewest = self.trial.halo, 2 * self.trial.steps
        if (of_cells > of_steps).any():
            self.trial = self._finer()
        self.sources, self.time = sources_of(self.model, self.trial), Estimate(np.inf, 2.0)
        return self._hindrance(self.trial.replace(steps=self.fewest), []) or ""

    def _finer(self) -> Trial:
        finer = self.trial
        for source in self.sources:
            finer = source.for_check(finer) if isinstance(source, Spacing) else finer
        return finer

    def _time_pollutes(self, sources: list[Source], target: float) -> bool:
        """With differences, long steps can pass for a coarse grid. If so, this shortens them."""
        before = self.trial
        slow = any(source.history[1:] and source.estimate.order < 2 for source in sources)
        if before.scheme._approximate_resolvent or self.model.box:
            if slow:
                self.time = Estimate(np.inf, 2.0)
            if self.time.error > 16 * target:
                self._settle_time(target)
        self.entangled |= self.trial != before
        return self.trial != before

    def _probe(self) -> Trial:
        """One run shows the error in space, unless it has proved to depend on that in time."""
        trial = self.trial
        if self.found or self.entangled or trial.order == 2:
            return trial
        return trial.replace(split=trial.order - 1, order=2)

    def _settle_time(self, target: float) -> None:
        if self.time.error < target:
            return
        target = max(target, self._round_off()) if target < np.inf else target
        try:
            limits = self.fewest, target, self.budget, self.patience
            self.trial, self.time = settle_time(self.bench, self.trial, *limits)
        except Stuck as stuck:
            finer, self.patience = self._finer(), 2 * stuck.args[0]
            if not self._hindrance(finer, []):
                self.trial = finer
            self._settle_time(target)

    def _hindrance(self, refined: Trial, sources: list[Source]) -> str | None:
        """Why refining these sources is pointless or too dear, if it is."""
        grid = self._check_of(refined).grid(self.model.shapes.state)
        too_large = bytes_of(refined.scheme.floats(self.model, grid)) > device_memory()
        # An order that has been seen twice tells early what the tolerance would take.
        known = [source.estimate for source in sources if len(source.history) > 2]
        needed = np.prod(
            [max(error / self.tol, 1) ** (1 / (order + 0.5)) for error, order in known]
        )
        if (
            max(self.bench.work(refined), needed * self.bench.work(self.trial)) > self.budget
            or too_large
        ):
            return (
                f"a finer grid would exceed `budget`={self.budget:.0e} points × steps, or memory."
            )
        sizes = (refined.scheme._rule_size(self.model, jumps) for jumps in self.model.jumps)
        if refined.scheme._nodes(self.model) > _MOST_NODES and max(sizes) > _MOST_NODES:
            return "the quadrature over the marks converges too slowly. Smooth `size` and `weight`."
        for source in sources:
            if source.has_stalled(1) and source.estimate.error < 1e3 * self._round_off():
                return self._precision()
            if source.has_stalled(3):
                return "a finer grid no longer helps. Is the solution continuous in `region`?"
        return None

    def _limit(self, target: float) -> str | None:
        """Why aiming lower than `target` would not help, if it would not."""
        too_slow = self.time.error > self.tol
        if self._round_off() > (self.time.error / 1e3 if too_slow else target / 2):
            return self._precision()
        if too_slow:
            return (
                f"the error in time falls too slowly for `budget`={self.budget:.0e} points × steps."
            )
        return "the errors do not add up as they should." if target < self.tol / 50 else None

    def _precision(self) -> str:
        if epsilon() > 1e-10:
            return (
                'round-off in float32 dominates. Call `jax.config.update("jax_enable_x64", True)`.'
            )
        return "round-off dominates."

    def _round_off(self) -> float:
        return 16 * epsilon() * self.bench.size(self._probe())

    def _check_of(self, trial: Trial) -> Trial:
        for source in self.sources:
            trial = source.for_check(trial)
        return trial if trial.scheme.exact_in_time(self.model) else trial.replace(split=2)

    def _confirm(self) -> Found:
        trial, check = self.trial, self._check_of(self.trial)
        if is_wild(self.bench, trial, check) and may_be_unstable(self.bench, trial.steps):
            raise Unstable
        # The check has errors of its own: the more, the more slowly the large ones fall.
        parts = [(self.time, 2.0), *((source.estimate, source.gain) for source in self.sources)]
        total = sum(part.error for part, _ in parts)
        left = sum(part.error * gain**-part.order for part, gain in parts)
        # At a free boundary they also swing with its place among the nodes.
        least = 2.0 if self.model.keeps_kinking else LEAST_SAFETY
        safety = float(np.clip(total / (total - left), least, 4)) if 0 < total < np.inf else least
        # Errors of opposite sign can cancel in the difference, but not for other problems.
        error = max(safety * self.bench.difference(trial, check), 2 * left if left < np.inf else 0)
        return Found(trial, check, safety, error + self._round_off() / 4)
