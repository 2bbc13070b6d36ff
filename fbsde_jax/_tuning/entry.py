"""`tune`: check the request, look at the problem, search, and make a solver of what was found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.boundary import entry_point
from .._base.checks import (
    as_choice,
    as_floats,
    as_region,
    as_scalar,
    enforce,
    positive,
    require_concrete,
)
from .._base.compiling import to_host
from .._base.errors import SolveError, Status
from .._base.progress import progress_bar
from .._grid.grid import region_points
from .._problem.build import build_model
from .._problem.fbsde import FBSDE, within_horizon
from .._problem.feedback import Controlled
from .._problem.model import Model
from .._solution.accuracy import FIELDS, Goal
from .._solve.core import Request, schedule_for
from .._solve.reach import final_profile, travel
from .candidates import first_trials
from .following import Following
from .pulses import find_pulses
from .search import Found, Search
from .solver import Setting, Solver
from .trials import Bench, Trial
from .trimming import trimmed

_BUDGET = 5e7
_LOOSEST = 1e-3  # Y is taken to be at least `tol` over this, whatever its final value.
_PRECISIONS = 1e-12, 1e-5  # At the second, any pulse that a sample meets is still seen.


class ToleranceError(SolveError):
    """`tune` could not meet the tolerance. `solver` is the best that it found."""

    def __init__(self, message: str, solver: Solver | None = None) -> None:
        super().__init__(message)
        self.solver = solver


@entry_point
def tune(
    problem: FBSDE | Controlled,
    region: tuple[Any, Any],
    tol: float,
    *,
    fields: str | Sequence[str] = ("y",),
    times: Any = (0.0,),
    budget: float = _BUDGET,
    trim: bool = True,
    progress: bool | None = None,
) -> Solver:
    """Find a grid, steps and an order that give the solution to within `tol`.

    Args:
        problem: The FBSDE, with concrete values.
        region: `(lower, upper)`, each shaped like x: where the accuracy is needed.
        tol: The largest absolute error that is acceptable in the region.
        fields: Which of "y", "z" and "gamma" it is needed for.
        times: When it is needed. The solver saves these times unasked.
        budget: The most work, in points × steps, that the setting may take.
        trim: Whether to go on to look for a cheaper setting that still meets `tol`. That can
            double the solves of the search, and pays if the solver is called often.
        progress: Whether to show progress. By default it appears after ten seconds.

    Raises:
        ToleranceError: If `tol` is out of reach. It gives the reason and the best solver found.
    """
    as_choice("trim", trim, (True, False))
    lower, upper = as_region(region)
    tolerance, work = as_scalar("tol", tol), as_scalar("budget", budget)
    times = as_floats("times", times, max_ndim=1).reshape(-1)
    model = build_model(problem, lower.shape)
    require_concrete(
        (model, lower, upper, tolerance, work, times),
        "`tune` searches with concrete values. Call it outside `jit`, `grad` and `vmap`, and "
        "call the solver that it returns inside them.",
        outside_jit=True,
    )
    model = to_host(model)
    enforce([positive("tol", tolerance), positive("budget", work)])
    enforce([within_horizon("times", times, model.horizon), (times.size, "`times` is empty.")])
    if not model.valid():
        raise SolveError(Status.INVALID_PARAMETER.message)
    goal = Goal(
        (lower, upper), float(tolerance), _as_fields(fields), tuple(np.unique(times).tolist())
    )
    with progress_bar("tune", progress, delay=10, unit=" solves") as bar:
        solver, reason = _best_solver(model, goal, float(work), trim, bar)
    if not solver.error <= solver.tol:
        raise ToleranceError(
            f"`tol`={solver.tol:.1e} is out of reach: {reason} The best error reached is "
            f"{solver.error:.1e}; this exception's `solver` attains it.",
            solver,
        )
    return solver


def _as_fields(fields: Any) -> tuple[str, ...]:
    names = [fields] if isinstance(fields, str) else fields
    is_list = isinstance(names, list | tuple | set | frozenset)
    if not (is_list and names and all(isinstance(name, str) and name in FIELDS for name in names)):
        raise ValueError(f'`fields` must be some of "y", "z" and "gamma", not {fields!r}.')
    return tuple(name for name in FIELDS if name in names)


def _best_solver(
    model: Model, goal: Goal, budget: float, trim: bool, bar: Any
) -> tuple[Solver, str]:
    """Use the most special scheme that suits, unless the solution's growth makes it round badly."""
    region, found = np.clip(np.reshape(goal.region, (2, -1)), *model.walls), []
    for first in first_trials(model, region, goal.tol):
        following, pulses = _observed(model, region, first, goal.tol)
        bench = Bench(model, goal, pulses, bar)
        try:
            best = (search := Search(bench, first, budget)).run()
        except SolveError:
            if first.scheme._shortcut or bench.failure == Status.ROUND_OFF:
                continue  # Differences come last, and never report round-off.
            raise
        if trim and best.error <= goal.tol and not bench.is_held(best.trial):
            best = trimmed(bench, best, search.fewest)
        found.append((_solver(bench, best, following), best.reason))
        if best.error <= goal.tol or not _grows(model, found[-1][0]):
            break
    return min(found, key=lambda pair: pair[0].error)


def _observed(model: Model, region: np.ndarray, first: Trial, tol: float) -> tuple[Following, Any]:
    axes = first.grid(model.shapes.state).dimensions
    edges = np.array([[axis.lower, axis.upper] for axis in axes]).T
    places = np.vstack([region.mean(axis=0), region, region + (edges - region) / 4])
    size = abs(np.nan_to_num(final_profile(model, places), posinf=0, neginf=0)).max()
    size = float(max(size, tol / _LOOSEST))
    precision = float(np.clip(tol / size, *_PRECISIONS))
    span = np.asarray(np.ptp(edges, axis=0).max())
    pulses = find_pulses(model, places, size, span, precision)
    distances = travel(model, places[0], span, precision)
    return Following(places, span, distances, pulses.knots, precision, size), pulses


def _solver(bench: Bench, found: Found, following: Following) -> Solver:
    model, goal, knots = bench.model, bench.goal, bench.pulses.knots

    def setting(trial: Trial) -> dict[str, Any]:
        grid = trial.grid(model.shapes.state)
        steps: Any = trial.steps * trial.split
        if knots is not None:
            timing = trial.timing(None, knots, None)
            schedule = schedule_for(Request(model, grid, trial.scheme, timing))
            steps = (*schedule.table.time[::-1].tolist(), float(model.horizon))
        return {"grid": grid, "steps": steps, "order": trial.order, "scheme": trial.scheme}

    return Solver(
        **setting(found.trial),
        region=goal.region,
        tol=goal.tol,
        error=found.error,
        _trial=found.trial,
        _check=Setting(**setting(found.check), _trial=found.check),
        _safety=found.safety,
        _fields=goal.fields,
        _times=goal.times,
        _following=following,
        _capacity=bench.capacity,
    )


def _grows(model: Model, solver: Solver) -> bool:
    boxes = (solver.grid.lower, solver.grid.upper), solver.region
    sizes = (abs(final_profile(model, region_points(*map(np.ravel, box)))) for box in boxes)
    on_grid, in_region = map(np.nanmax, sizes)
    return bool(on_grid > 1e3 * in_region)
