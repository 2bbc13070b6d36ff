"""Kinks and jumps between nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import fbsde_jax as fj


def test_a_digital_is_smooth_in_its_strike():
    def price(strike):
        payoff = lambda x: jnp.where(100 * jnp.exp(x) > strike, 1.0, 0.0)
        problem = fj.FBSDE(drift=-(0.25**2) / 2, diffusion=0.25, terminal=payoff, horizon=1)
        return fj.solve(problem, fj.Grid(-2, 2, 201), 4).y(0.0)

    strikes = 100 * np.exp(np.linspace(0, 0.02, 11))  # From one node to the next.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(strikes)
    d = np.log(100 / strikes) / 0.25 - 0.125
    np.testing.assert_allclose(values[0], 0.45026178, atol=1e-8)
    np.testing.assert_allclose(values, stats.norm.cdf(d), atol=1e-9)
    np.testing.assert_allclose(slopes, -stats.norm.pdf(d) / (0.25 * strikes), rtol=1e-6)


def test_the_time_spent_above_a_level_is_smooth_in_the_level():
    def time(level):
        above = lambda t, x, y, z, gamma: 1.0 * (x > level)
        problem = fj.FBSDE(diffusion=1, generator=above, terminal=lambda x: 0, horizon=1)
        return fj.solve(problem, fj.Grid(-6, 6, 601), 2).y(0.0)

    levels = np.linspace(1, 1.02, 6)  # From one node to the next.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(time)))(levels)
    tail, density = stats.norm.sf(levels), stats.norm.pdf(levels)
    np.testing.assert_allclose(values, (1 + levels**2) * tail - levels * density, atol=1e-7)
    np.testing.assert_allclose(slopes, 2 * (levels * tail - density), atol=1e-6)
