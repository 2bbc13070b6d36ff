"""For a problem with no horizon, the time that stands in for one when the grid is laid out."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import frozen, xp
from .._base.compiling import to_host
from .._base.trees import Shape
from .._problem.build import build_model
from .._problem.model import Model
from .influence import discount, largest
from .reach import motions

FOLDS = 4  # Of the discount, within that time.


def model_around(problem: Any, state: Shape, corners: Callable[[], Any]) -> Model:
    """For a solution that is wanted between two `corners`."""
    if not (model := build_model(problem, state)).stationary:
        return model
    fixed, region = to_host(frozen((model, corners())))
    region = xp.clip(xp.reshape(xp.asarray(region), (2, -1)), *fixed.walls)
    with np.errstate(all="ignore"):
        return dataclasses.replace(model, horizon=xp.asarray(FOLDS * _time_scale(fixed, region)))


def _time_scale(model: Model, region: Any) -> Any:
    """That of the discount, or else the time to reach the sides. The model's horizon is 1."""
    centre, walls, times = region.mean(axis=0), xp.stack(model.walls), []
    for a in range(len(centre)):
        distance = xp.maximum(largest(walls[:, a, None] - region[:, a]), xp.ptp(region[:, a]))
        motion = motions(model, centre[None], a, 1, xp.where(distance > 0, distance, 1)).at(0)
        # From noise / drift away, X is unlikely to come back from an open side.
        beyond = largest(motion.noise / motion.mean * xp.isinf(walls[:, a]))
        distance = xp.maximum(
            distance, xp.minimum(beyond, 100 * xp.maximum(distance, motion.stride))
        )
        times.append(distance**2 / (motion.noise + abs(motion.mean) * distance))
    rate, crossing = discount(model, region), largest(xp.stack(times))
    return xp.where(rate > 0, 1 / rate, xp.where(crossing > 0, crossing, 1.0))
