"""A problem's functions at many points, which if concrete go in batches to one program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_eager
from .._base.compiling import Program
from .model import Model


class Known(NamedTuple):
    """What is known of Y without solving. Each has shape (n, p)."""

    final: Any  # At the horizon, outside the box too.
    floor: Any  # The obstacle.
    stopped: Any  # The box's value.


def pointwise(batch: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Map `function(shared, *point)` over arrays of points, giving NumPy arrays if they are."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(shared: Any, *points: Any) -> Any:
            return jax.vmap(lambda *point: function(shared, *point))(*points)

        mapped.__name__ = function.__name__
        program = Program(mapped)

        def run(shared: Any, *points: Any) -> Any:
            if not is_eager((shared, points)):
                return mapped(shared, *points)
            count = len(points[0])
            index = np.arange(-(-max(count, 1) // batch) * batch).reshape(-1, batch)
            filled = [
                np.resize(np.asarray(each, float), (index.size, *each.shape[1:])) for each in points
            ]
            results = [program(shared, *(each[part] for each in filled)) for part in index]
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

        return run

    return decorate


@pointwise(576)
def known_values(model: Model, t: Array, x: Array) -> Known:
    final = model.stopping(model.horizon, lambda x: (model.final_value(x), jnp.zeros(0)))(x)[0]
    return Known(
        final, model.obstacle and model.obstacle(t, x), model.box and model.box.value(t, x)
    )
