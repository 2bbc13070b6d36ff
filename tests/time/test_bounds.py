"""An upper bound on Y is a lower bound on −Y."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax._problem.bounds import Bounds
from fbsde_jax._solve.core import compute
from fbsde_jax._solve.entry import check_request


def put(sign, **more):
    payoff = lambda x: sign * jnp.maximum(1 - jnp.exp(x), 0)
    return fj.FBSDE(
        drift=0.02,
        diffusion=0.25,
        generator=lambda t, x, y, z, gamma: -0.05 * y,
        terminal=payoff,
        obstacle=lambda t, x: jnp.where(t < 0.6, 1.0, 0.5) * payoff(x),
        horizon=1.0,
        **more,
    )


@pytest.mark.parametrize(
    "more", [{}, {"exercise_times": [0.25, 0.5]}, {"absorbing": fj.Absorbing(-0.5, np.inf)}]
)
def test_the_mirror_image_of_a_put(more):
    below, above = (
        check_request(put(sign, **more), fj.Grid(-1.5, 1.5, 128), 16, 2, None, None)
        for sign in (1, -1)
    )
    bounds = above.model.bounds
    mirrored = dataclasses.replace(above.model, bounds=Bounds(None, bounds.lower, bounds.times))
    held, capped = compute(below), compute(above._replace(model=mirrored))
    x = np.linspace(-0.7, 0.5, 50)
    assert held.y(0.0) > 0.07
    np.testing.assert_allclose(capped.y_values, -held.y_values, atol=1e-12)
    np.testing.assert_allclose(capped.y(x), -held.y(x), atol=1e-12)
