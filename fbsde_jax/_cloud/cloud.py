"""Samples of X, in place of a grid."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jax import Array

from .._base.checks import (
    Requirement,
    as_count,
    as_floats,
    as_key,
    describe,
    enforce,
    finite,
    non_negative,
)

_FEWEST_POINTS = 2**10


class Cloud(eqx.Module):
    """Paths of X, for problems with too many states for a `Grid`.

    Args:
        x0: Where they start, and where the solution is checked: a scalar or a vector.
        points: How many paths. A quarter are fitted, and the rest check the fit. By default 65,536,
            or 32,768 for more than 32 states. Four times as many halve the noise.
        key: A JAX random key. The same key gives the same answer.
        spread: How far from `x0`, in each state or in all, the solution is wanted at time 0.
    """

    x0: Array
    spread: Array
    key: Array
    points: int = eqx.field(static=True)
    _state_axes: int = eqx.field(static=True)

    def __init__(self, x0: Any, points: int | None = None, *, key: Any, spread: Any = 0.0) -> None:
        self.x0, self.spread = as_floats("x0", x0, 1), as_floats("spread", spread, 1)
        if not self.x0.size:
            raise ValueError("`x0` must hold at least one state.")
        if self.spread.shape not in ((), self.x0.shape):
            raise ValueError(
                f"`spread` must be a scalar or have `x0`'s shape, {self.x0.shape}, "
                f"not {self.spread.shape}."
            )
        default = 2**16 if self.x0.size <= 32 else 2**15
        self.points = as_count("points", default if points is None else points, _FEWEST_POINTS)
        self.key, self._state_axes = as_key(key), self.x0.ndim
        enforce(self.requirements())

    def __repr__(self) -> str:
        x0 = describe(self.x0) if self.x0.size <= 6 else f"<shape {self.x0.shape}>"
        return f"Cloud(x0={x0}, points={self.points})"

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of x, after any axes of a batch."""
        return self.x0.shape[self.x0.ndim - self._state_axes :]

    def requirements(self) -> Iterator[Requirement]:
        yield from (finite("x0", self.x0), non_negative("spread", self.spread))
