"""`tune`: the search for a cheap setting that meets a tolerance."""

from typing import Any

import numpy as np

from .._base.checks import as_region, as_scalar, enforce, epsilon, is_eager, positive
from .._base.errors import SolveError, Status
from .._base.progress import progress_bar
from .._expectations.differences import FiniteDifferenceScheme
from .._expectations.fourier import FourierScheme
from .._grid.grid import region_points
from .._problem.fbsde import FBSDE
from .._problem.model import Model, X, build_model
from .._solve.entry import MEMORY_LIMIT
from .._solve.reach import final_profile
from .domain import first_extents
from .solver import Solver
from .sources import Source, sources_of
from .trials import Bench, Estimate, Trial, settle_time

_MARGIN = 0.8  # The search aims this far under the tolerance.
_TIME_SHARE, _OTHER_SHARES = 0.4, 0.6
_MOST_ROUNDS, _MOST_NODES = 24, 2048


class ToleranceError(SolveError):
    """`tune` could not meet the tolerance. `solver` is the best that it found."""

    def __init__(self, message: str, solver: Solver | None = None) -> None:
        super().__init__(message)
        self.solver = solver


def tune(
    problem: FBSDE,
    region: tuple[Any, Any],
    tol: float,
    *,
    budget: float = 5e7,
    progress: bool | None = None,
) -> Solver:
    """Find a grid, a step count and an order that give Y at time 0 to within `tol`.

    Args:
        problem: The FBSDE, with concrete values.
        region: `(lower, upper)`, each shaped like x: where the accuracy is needed.
        tol: The largest absolute error of Y that is acceptable in the region.
        budget: The most work, in points × steps, that the setting may take.
        progress: Whether to show progress. By default it appears after ten seconds.

    Raises:
        ToleranceError: If `tol` is out of reach. It gives the reason and the best solver found.
    """
    lower, upper = as_region(region)
    tolerance, work = as_scalar("tol", tol), as_scalar("budget", budget)
    model = build_model(problem, lower.shape)
    if not is_eager((model, lower, upper, tolerance, work)):
        raise TypeError(
            "`tune` searches with concrete values. Call it outside `jit`, `grad` and `vmap`, and "
            "call the solver that it returns inside them."
        )
    enforce([positive("tol", tolerance), positive("budget", work)])
    if not model.valid():
        raise SolveError(Status.INVALID_PARAMETER.message)
    with progress_bar("tune", progress, delay=10, unit=" solves") as bar:
        bench = Bench(model, (lower, upper), bar)
        solver, reason = _best_search(bench, float(tolerance), float(work))
    if solver.error > solver.tol:
        raise ToleranceError(
            f"`tol`={solver.tol:.1e} is out of reach: {reason} The best error reached is "
            f"{solver.error:.1e}; this exception's `solver` attains it.",
            solver,
        )
    return solver


def _best_search(bench: Bench, tol: float, budget: float) -> tuple[Solver, str]:
    """Use the FFT if possible, unless the solution's growth makes its round-off too large."""
    found = []
    if not (bench.model.forward_depends_on(X) or bench.model.box):
        try:
            found.append(_Search(bench, FourierScheme(), tol, budget).run())
            if found[0][0].error <= tol or not _grows(bench.model, found[0][0]):
                return found[0]
        except SolveError:
            if bench.failure != Status.ROUND_OFF:
                raise
    found.append(_Search(bench, FiniteDifferenceScheme(), tol, budget).run())
    return min(found, key=lambda pair: pair[0].error)


class _Search:
    """Measure each source of error, refine those that dominate, and confirm on a finer solve."""

    def __init__(
        self,
        bench: Bench,
        scheme: FourierScheme | FiniteDifferenceScheme,
        tol: float,
        budget: float,
    ) -> None:
        self.bench, self.model, self.tol, self.budget = bench, bench.model, tol, budget
        region = np.reshape(bench.region, (2, -1))
        if (box := self.model.box) is not None:
            region = np.clip(region, box.lower, box.upper)
        graded = isinstance(scheme, FiniteDifferenceScheme)
        extents = first_extents(self.model, region, max(tol, 10 * epsilon()), graded)
        self.trial = Trial(tuple(extents), scheme)
        self.sources = sources_of(self.model, self.trial)
        self.time = Estimate(np.inf, 2.0)

    def run(self) -> tuple[Solver, str]:
        """The best solver found, and why it is no better."""
        target, reason, solvers = _MARGIN * self.tol, "the search did not settle.", []
        pending, worst = self.sources, np.inf
        for _ in range(_MOST_ROUNDS):
            # While space is coarse, its error hides that of time: there is no point in less.
            self._settle_time(max(_TIME_SHARE * target, worst / 2))
            for source in pending:
                source.measure(self.bench, self.trial)
            errors = [source.estimate.error for source in self.sources]
            share = max(_OTHER_SHARES * target / np.sqrt(len(errors)), self._round_off())
            worst = max(errors)
            self.bench.report(worst)
            pending = [source for source in self.sources if source.estimate.error > share]
            dominant = [source for source in pending if source.estimate.error >= worst / 8]
            refined = self.trial
            for source in dominant:
                refined = source.improved(refined, share)
            hindrance = self._hindrance(refined, dominant)
            if dominant and not hindrance:
                self.trial = refined
                axes = {source.axis for source in pending}
                pending = [source for source in self.sources if source.axis in axes]
                continue
            self._settle_time(max(_TIME_SHARE * target, worst / 2))
            solvers.append(self._confirm())
            hindrance = hindrance or self._limit(target)
            if solvers[-1].error <= self.tol or hindrance:
                reason = hindrance or reason
                break
            pending, target = self.sources, target * (0.5 if len(solvers) > 1 else 1)
        if self.tol < self._round_off():
            reason = self._precision()
        return min(solvers or [self._confirm()], key=lambda solver: solver.error), reason

    def _settle_time(self, target: float) -> None:
        target = max(target, self._round_off()) if target < np.inf else target
        self.trial, self.time = settle_time(self.bench, self.trial, target, self.budget)

    def _hindrance(self, refined: Trial, sources: list[Source]) -> str | None:
        """Why refining these sources is pointless or too dear, if it is."""
        grid = self._check_of(refined).grid(self.model.shapes.state)
        if refined.work > self.budget or 8 * refined.scheme.floats(self.model, grid) > MEMORY_LIMIT:
            return (
                f"a finer grid would exceed `budget`={self.budget:.0e} points × steps, or memory."
            )
        if (refined.scheme.mark_nodes or 0) > _MOST_NODES:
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
        values = abs(self.bench.values(self.trial))
        return 16 * epsilon() * float(np.max(values, where=np.isfinite(values), initial=0))

    def _check_of(self, trial: Trial) -> Trial:
        for source in self.sources:
            trial = source.for_check(trial)
        # An odd count, so that the two do not both miss a source that repeats in time.
        exact = trial.scheme.exact_in_time(self.model)
        return trial if exact else trial.replace(steps=2 * trial.steps + 1)

    def _confirm(self) -> Solver:
        trial, check, box = self.trial, self._check_of(self.trial), self.model.box
        # The check has errors of its own: the more, the more slowly the large ones fall.
        parts = [(self.time, 2.0), *((source.estimate, source.gain) for source in self.sources)]
        total = sum(part.error for part, _ in parts)
        left = sum(part.error * gain**-part.order for part, gain in parts)
        safety = float(np.clip(total / (total - left), 1.25, 4)) if 0 < total < np.inf else 1.25
        error = safety * self.bench.difference(trial, check) + self._round_off() / 4
        follows = tuple(
            (bool(box and edges[0] == box.lower[a]), bool(box and edges[1] == box.upper[a]))
            for a, edges in enumerate(extent.edges for extent in trial.extents)
        )
        state = self.model.shapes.state
        setting = trial.grid(state), trial.steps, trial.order, trial.scheme
        return Solver(
            *setting, self.bench.region, self.tol, error, check.setting(state), safety, follows
        )


def _grows(model: Model, solver: Solver) -> bool:
    boxes = (solver.grid.lower, solver.grid.upper), solver.region
    sizes = (abs(final_profile(model, region_points(*map(np.ravel, box)))) for box in boxes)
    on_grid, in_region = map(np.nanmax, sizes)
    return bool(on_grid > 1e3 * in_region)
