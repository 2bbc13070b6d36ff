"""A tuned setting, which solves problems and estimates its error on each."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._base.arrays import frozen, xp
from .._base.boundary import entry_point, warn
from .._base.checks import as_floats, describe, is_concrete, is_eager
from .._base.compiling import to_device, to_host
from .._base.trees import Shape
from .._grid.grid import Grid
from .._methods.scheme import Scheme
from .._problem.build import build_model
from .._problem.fbsde import FBSDE
from .._problem.feedback import Controlled
from .._problem.model import Model
from .._solution.accuracy import Accuracy, Goal
from .._solution.solution import Solution
from .._solve.core import Request, compute
from .._solve.entry import raise_if_failed, request_for, within_memory
from .._time.switches import find_switches, without_switches
from .following import Following
from .trials import Trial

# A tuned setting may take one step or four, too few to interpolate between or to draw paths at.
_FEWEST_SAVED = 64


class Setting(eqx.Module):
    """The arguments of `solve` that decide its accuracy."""

    grid: Grid
    steps: Any = eqx.field(static=True)
    order: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    _trial: Trial = eqx.field(static=True)  # How the grid and the steps were laid out.


class Solver(Setting):
    """What `tune` returns. Call it on a problem, under `jit`, `grad` and `vmap` too.

    Its domain grows and shrinks with the spread of X in the problem that it is called on. On the
    problem that was tuned, `solve(problem, solver.grid, solver.steps, order=solver.order,
    scheme=solver.scheme)` gives the same solution without the estimate of its error, unless
    `times` has placed steps of its own. A solver pickles, for other processes and later versions.

    Attributes:
        grid, steps, order, scheme: The setting. `steps` is a count, or a tuple of times if the
            problem has pulses or switches in time.
        region: `(lower, upper)`, where the error is estimated.
        tol: The tolerance that was asked for.
        error: The estimated error on the problem that it was tuned on.
    """

    region: tuple[Array, Array]
    tol: float = eqx.field(static=True)
    error: float = eqx.field(static=True)
    _check: Setting  # Finer in time and space, and wider.
    _safety: float = eqx.field(static=True)  # The error, over the difference from the check.
    _fields: tuple[str, ...] = eqx.field(static=True)
    _times: tuple[float, ...] = eqx.field(static=True)
    _following: Following
    _capacity: Shape | None = eqx.field(static=True)

    @entry_point
    def __call__(self, problem: FBSDE | Controlled, *, save: Any = None) -> Solution:
        """Solve `problem`. The solution's `error` and `estimate` are for this problem.

        They come from a second, finer solve, which `jit` drops if they are not used. A concrete
        error beyond three times `tol` gives an `AccuracyWarning`. With `save="all"` it takes at
        least 64 steps.
        """
        solution = self._estimated(problem, save=save)
        error: Any = solution.error
        if is_concrete(error) and float(error) > 3 * self.tol:
            warn(
                f"The estimated error is {error:.1e}, but `tol` was {self.tol:.1e}. This problem "
                "is too far from the one that the solver was tuned on: call `tune` on it."
            )
        return solution

    def _estimated(self, problem: FBSDE | Controlled, *, save: Any = None) -> Solution:
        """Without the warning: for a caller that judges the estimate itself."""
        goal = Goal(self.region, self.tol, self._fields, self._times)
        request, finer = self._requests(build_model(problem, self.grid.state_shape), goal, save)
        solution = compute(within_memory(request))[0]
        raise_if_failed(solution)
        accuracy = Accuracy(goal, compute(frozen(finer))[0], self._safety, self._halo(request))
        error = to_device(accuracy.largest(frozen(solution)))
        return dataclasses.replace(solution, error=error, _accuracy=accuracy)

    def __repr__(self) -> str:
        lower, upper = map(describe, self.region)
        steps = self.steps if isinstance(self.steps, int) else f"{len(self.steps) - 1} uneven"
        return (
            f"Solver(grid={self.grid!r}, steps={steps}, order={self.order}, "
            f"scheme={self.scheme}; error ≈ {self.error:.1e} from {lower} to {upper})"
        )

    def _requests(self, model: Model, goal: Goal, save: Any) -> list[Request]:
        """For the solution, and for its check."""
        fixed, state = to_host(frozen(model)), model.shapes.state
        box = xp.stack(fixed.walls) if model.box else None
        save, requests = _with_times(save, goal, fixed.horizon), []
        scales, eager = self._following.scales(fixed), is_eager((model, self._following))
        knots, excess = (self._following.pulses_in(model), None) if eager else self._knots(model)
        for setting in (self, self._check):
            trial = setting._trial
            grid, timing = trial.grid(state, scales, box), trial.timing(save, knots, goal.save)
            timing = timing._replace(excess=excess)
            if setting is not self and self.steps == 1 and not self.scheme.exact_in_time(model):
                timing = timing._replace(split=2)  # One step is not exact for this problem.
            if isinstance(save, str):
                timing = timing._replace(steps=max(timing.steps, _FEWEST_SAVED))
            elif setting is not self and self._following.knots is not None and not eager:
                # Traced pulses are not looked for, so the check has to see any that have moved.
                timing = timing._replace(steps=_FEWEST_SAVED * timing.steps)
            # The general scheme takes any problem, and can do so on this one's grid.
            unfit = setting.scheme._shortcut and setting.scheme.objection(model, grid)
            request = request_for(
                model, grid, timing, setting.order, None if unfit else setting.scheme
            )
            requests.append(request._replace(capacity=None if unfit else self._capacity))
        return requests

    def _knots(self, model: Model) -> tuple[Any, Any]:
        """For a traced problem: its own switches, and the smooth pulses of the tuned one."""
        tuned = self._following.knots
        if (switches := find_switches(model, 0 if tuned is None else len(tuned))) is None:
            return tuned, None
        if tuned is None:
            return switches
        return xp.append(without_switches(tuned, self.steps[-1]), switches.knots), switches.excess

    def _halo(self, request: Request) -> Any:
        if not request.model.american:
            return None
        pairs = zip(*to_host((frozen(request.grid).dimensions, self.grid.dimensions)), strict=True)
        growth = [axis.span / tuned.span for axis, tuned in pairs]
        halo = xp.stack(growth) * self._trial.halo.sum(axis=0)
        return halo.reshape(self.grid.state_shape)

    def _unchecked(self, problem: FBSDE, *, save: Any = None) -> Solution:
        """Without the finer solve, most of the work: for a problem next to a checked one."""
        goal = Goal(self.region, self.tol, self._fields, self._times)
        request = self._requests(build_model(problem, self.grid.state_shape), goal, save)[0]
        return compute(within_memory(request))[0]


def _with_times(save: Any, goal: Goal, horizon: Any) -> Any:
    if isinstance(save, str) or (own := goal.save) is None:
        return save
    own = xp.minimum(own, horizon)
    if save is None:
        return own
    save = as_floats("save", save, max_ndim=1).reshape(-1)
    if is_concrete((own, save)):
        own = own[~np.isin(own, save)]
    return xp.append(save, own)
