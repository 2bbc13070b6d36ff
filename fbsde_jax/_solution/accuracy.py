"""What a tuned solution was asked to be accurate for, and how accurate it is anywhere."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.arrays import xp
from .._base.checks import describe, epsilon, surely
from .._base.compiling import to_host
from .._base.trees import pytree
from .._grid.grid import Grid, region_points
from .._problem.model import Model, same_time
from .._problem.samples import known_values

if TYPE_CHECKING:
    from .solution import Solution

FIELDS = ("y", "z", "gamma")
_NEARBY = np.array([0, -1.7, -0.6, 0.6, 1.7])  # In cells.
_AFAR = np.array([-1, -0.6, -0.3, 0.3, 0.6, 1])  # In halos.
_FAR_OFF = 10  # Times the tolerance.


@pytree
class Goal:
    region: tuple[Any, Any]
    tol: float = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True, default=("y",))
    times: tuple[float, ...] = eqx.field(static=True, default=(0.0,))

    @property
    def save(self) -> Any:
        later = [time for time in self.times if time > 0]
        return np.array(later) if later else None

    def read(self, solution: "Solution") -> Any:
        """All that the tolerance covers, in a vector. A time past the horizon is the horizon."""
        horizon = to_host(solution._model.horizon)
        times = xp.minimum(np.array(self.times), horizon)[:, None] if any(self.times) else 0.0
        points = region_points(*to_host(self.region))
        values = to_host([solution._read(field, points, times) for field in self.fields])
        return xp.concatenate([each.ravel() for each in values])

    def is_held(self, model: Model, values: Any) -> Any:
        """Whether at some time Y is on the obstacle in all the region, given what was `read`."""
        if not model.american or "y" not in self.fields:
            return False
        t, x = np.array(self.times)[:, None], region_points(*to_host(self.region))
        shape = (len(t), len(x), *model.shapes.value)
        y = values[: math.prod(shape)].reshape(shape)
        held = _is_held(model, xp.broadcast_to(x, (len(t), *x.shape)), t, y).reshape(len(t), -1)
        return (held.all(axis=1) & (t[:, 0] < to_host(model.horizon))).any()

    def around(self, halo: Any, grid: Grid) -> "Goal":
        """For Y as far as `halo` beyond the region."""
        (low, high), axes = to_host((self.region, grid.dimensions))
        shape = grid.state_shape
        ends = (
            xp.stack([getattr(a, end) for a in axes]).reshape(shape) for end in ("lower", "upper")
        )
        wider = xp.clip(xp.stack([low - halo, high + halo]), *ends)
        return Goal((wider[0], wider[1]), self.tol, ("y",), self.times)


def _is_held(model: Model, x: Any, t: Any, y: Any) -> Any:
    """Whether y is on a bound. There two solves agree, right or wrong."""
    leading = x.shape[: x.ndim - len(model.shapes.state)]
    t, x = xp.broadcast_to(t, leading).ravel(), x.reshape(math.prod(leading), -1)
    limits = jax.tree.leaves(to_host(known_values(model, t, x).limits))
    return xp.any(xp.stack([y == limit.reshape(y.shape) for limit in limits]), axis=0)


@pytree
class Accuracy:
    goal: Goal
    check: "Solution"  # Finer in time and space, and wider.
    safety: float = eqx.field(static=True)  # The error, over the difference from the check.
    halo: Any = None  # With an obstacle: how far the edge of where it binds may be misplaced.

    def largest(self, solution: "Solution") -> Array:
        """Over all that the goal covers."""
        values, finer = self.goal.read(solution), self.goal.read(self.check)
        ok, finer_ok = to_host((solution.ok, self.check.ok))
        error = self._error(values, finer).max()
        held = self.halo is not None and self.goal.is_held(solution._model, values)
        if not surely(xp.logical_not(held)):
            wider = self.goal.around(self.halo, solution.grid)
            nearby = self._error(wider.read(solution), wider.read(self.check)).max()
            error = xp.maximum(error, xp.where(held, nearby, 0))
        return xp.where(finer_ok | ~ok, error, np.inf)

    def at(self, solution: "Solution", field: str, x: Any, t: Any) -> Array:
        """The worst within two cells of each point, since a difference passes through zero."""
        grid, region = to_host((solution.grid, self.goal.region))
        axes = grid.dimensions
        lower, upper, spacing = (
            xp.stack([getattr(axis, name) for axis in axes]).reshape(grid.state_shape)
            for name in ("lower", "upper", "spacing")
        )
        x = xp.broadcast_to(x, np.broadcast_shapes(x.shape, t.shape + grid.state_shape))
        nearby = x + _NEARBY.reshape(-1, *(1,) * x.ndim) * spacing
        # Seen from within the region, what lies outside it does not count, as for `error`.
        within = xp.clip(nearby, xp.minimum(region[0], x), xp.maximum(region[1], x))
        covered = (x >= region[0] - spacing / 100) & (x <= region[1] + spacing / 100)
        nearby = xp.where(covered, within, nearby)
        if wary := self.halo is not None and field == "y":
            nearby = xp.concatenate([nearby, x + _AFAR.reshape(-1, *(1,) * x.ndim) * self.halo])
        nearby = xp.where((nearby < lower) | (nearby > upper), x, nearby)
        values, finer = to_host([each._read(field, nearby, t) for each in (solution, self.check)])
        errors = self._error(values, finer)
        error = errors[: len(_NEARBY)].max(axis=0)
        if wary:
            held = _is_held(solution._model, x, t, values[0])
            error = xp.where(held, errors.max(axis=0), error)
        return xp.where(to_host(self.check.ok) | ~to_host(solution.ok), error, np.inf)

    def doubt(self, solution: "Solution", field: str, x: Any, t: Any, values: Any) -> str | None:
        """For concrete values that the tolerance did not cover, and that are far off."""
        goal, horizon = to_host((self.goal, solution._model.horizon))
        lower, upper = goal.region
        outside = abs(2 * x - lower - upper) > (upper - lower) + 1e-6 * abs(x)
        outside = outside.any(axis=-1) if np.ndim(lower) else outside
        uncovered = outside | ~same_time(t[..., None], np.array(goal.times), horizon).any(axis=-1)
        asked = field in goal.fields
        if not (uncovered.any() or not asked) or not values.size:
            return None
        error = abs(values - np.asarray(self.check._read(field, x, t)))
        error = error.reshape(*uncovered.shape, -1).max(axis=-1)
        worst = self.safety * np.max(
            error, where=(uncovered | (not asked)) & (error >= 0), initial=0
        )
        # `tol` is in the units of the fields that it was for.
        limit = _FAR_OFF * goal.tol if asked else max(100 * goal.tol, 3e-3 * np.nanmax(abs(values)))
        if not worst > max(limit, 3 * float(solution.error or 0)):
            return None
        return (
            f"These values of {field} may be off by {worst:.1e}. `tol`={goal.tol:.1e} covered "
            f"{', '.join(goal.fields)} from {describe(lower)} to {describe(upper)} at times "
            f"{describe(np.array(goal.times))}. Pass `tune` the `region`, `times` and `fields` "
            "that you read."
        )

    def _error(self, values: Any, finer: Any) -> Any:
        return self.safety * abs(values - finer) + 4 * epsilon() * abs(values)
