"""A tuned setting, which solves problems and estimates its error on each."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.checks import describe, is_concrete
from .._base.errors import AccuracyWarning
from .._expectations.interface import Scheme
from .._grid.grid import Grid, assemble, region_points
from .._problem.fbsde import FBSDE
from .._solution.solution import Solution
from .._solve.core import Request, compute
from .._solve.entry import check_request, raise_if_failed, within_memory

# A tuned setting may take one step or four, too few to interpolate between or to draw paths at.
_FEWEST_SAVED = 64


class Setting(eqx.Module):
    """The arguments of `solve` that decide its accuracy."""

    grid: Grid
    steps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)


class Solver(Setting):
    """What `tune` returns. Call it on a problem, under `jit`, `grad` and `vmap` too.

    `solve(problem, solver.grid, solver.steps, order=solver.order, scheme=solver.scheme)` gives the
    same solution without the estimate of its error. A solver pickles, for use by other processes.

    Attributes:
        grid, steps, order, scheme: The setting.
        region: `(lower, upper)`, where the error is estimated.
        tol: The tolerance that was asked for.
        error: The estimated error on the problem that it was tuned on.
    """

    region: tuple[Array, Array]
    tol: float = eqx.field(static=True)
    error: float = eqx.field(static=True)
    _check: Setting  # Finer in time and space, and wider.
    _safety: float = eqx.field(static=True)  # The error, over the difference from the check.
    _follows_box: tuple[tuple[bool, bool], ...] = eqx.field(static=True)

    def __call__(self, problem: FBSDE, *, save: Any = None) -> Solution:
        """Solve `problem`. The solution's `error` is for this problem, at time 0.

        It comes from a second, finer solve, which `jit` drops if `error` is not used. A concrete
        error beyond three times `tol` gives an `AccuracyWarning`. With `save="all"` it takes at
        least 64 steps.
        """
        steps = max(self.steps, _FEWEST_SAVED) if isinstance(save, str) else self.steps
        setting = Setting(self.grid, steps, self.order, self.scheme)
        solution = compute(within_memory(self._request(problem, setting, save)))[0]
        raise_if_failed(solution)
        check = compute(_frozen(self._request(problem, self._check, None)))[0]
        points = region_points(*self.region)
        values = _frozen(solution).y(points), check.y(points)
        error = _error(*values, solution.ok, check.ok, self._safety)
        if is_concrete(error) and error > 3 * self.tol:
            warnings.warn(
                f"The estimated error is {error:.1e}, but `tol` was {self.tol:.1e}. This problem "
                "is too far from the one that the solver was tuned on: call `tune` on it.",
                AccuracyWarning,
                stacklevel=2,
            )
        return dataclasses.replace(solution, error=error)

    def __repr__(self) -> str:
        lower, upper = map(describe, self.region)
        return (
            f"Solver(grid={self.grid!r}, steps={self.steps}, order={self.order}, "
            f"scheme={self.scheme}; error ≈ {self.error:.1e} from {lower} to {upper})"
        )

    def _request(self, problem: FBSDE, setting: Setting, save: Any) -> Request:
        grid = setting.grid
        if isinstance(problem, FBSDE) and (box := problem.absorbing) is not None:
            # A side that the grid was made to end on takes the grid's edge along when it moves.
            axes = list(grid.dimensions)
            for a, follows in enumerate(self._follows_box):
                for name, follow in zip(("lower", "upper"), follows, strict=True):
                    if follow:
                        side = getattr(box, name)
                        axes[a] = dataclasses.replace(
                            axes[a], **{name: side[a] if side.ndim else side}
                        )
            grid = assemble(axes, grid.state_shape)
        return check_request(problem, grid, setting.steps, setting.order, setting.scheme, save)


def _frozen(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, lambda leaf: not is_concrete(leaf))
    return eqx.combine(lax.stop_gradient(arrays), rest)


@jax.jit
def _error(values: Array, finer: Array, ok: Array, finer_ok: Array, safety: float) -> Array:
    round_off = 4 * jnp.finfo(values.dtype).eps * abs(values).max()
    error = safety * abs(values - finer).max() + round_off
    return jnp.where(finer_ok | ~ok, error, jnp.inf)
