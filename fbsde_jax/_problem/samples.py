"""What is known of Y at any points, without solving."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.chunks import pointwise
from .model import Model


class Known(NamedTuple):
    """What is known of Y without solving. Each has shape (n, p)."""

    final: Any  # At the horizon, outside the box too.
    limits: Any  # The `Limits` of the bounds.
    stopped: Any  # The box's value.
    reward: Any  # For being pushed back from there.


@pointwise(576)
def known_values(model: Model, t: Array, x: Array) -> Known:
    final = model.continued(model.horizon, lambda x: (model.final_value(x), jnp.zeros(0)))(x)[0]
    stopped, reward = model.box and model.box.value(t, x), model.reflecting and model.reward(t, x)
    return Known(final, model.bounds and model.bounds(t, x), stopped, reward)
