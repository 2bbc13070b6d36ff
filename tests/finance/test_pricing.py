"""Prices and Greeks against closed forms."""

import jax
import numpy as np

from fbsde_jax import finance as fin
from tests import closed_forms

STRIKES = np.array([80.0, 100, 125])


def test_a_strip_of_strikes_and_its_greeks():
    model = fin.Merton(0.2, 1, -0.1, 0.15, rate=0.05, dividend=0.02)
    greeks = fin.greeks(model, fin.European("put", STRIKES, 0.8), 100, tol=1e-7)

    def exact(spot, horizon, m):
        parts = m.rate, m.sigma, m.intensity, m.mean, m.std, m.dividend
        return closed_forms.merton(spot, STRIKES, horizon, *parts, call=False)

    delta, by_horizon, by_model = jax.jit(jax.jacfwd(exact, (0, 1, 2)))(100.0, 0.8, model)
    gamma = jax.jit(jax.hessian(exact))(100.0, 0.8, model)
    np.testing.assert_allclose(greeks.price, exact(100.0, 0.8, model), atol=1e-7)
    expected = jax.tree.leaves((delta, gamma, -by_horizon, by_model))
    np.testing.assert_allclose(jax.tree.leaves(greeks[1:]), expected, atol=1e-5)


def test_a_call_is_hedged_on_credit_at_the_borrowing_rate():
    model = fin.BlackScholes(0.2, rate=0.01, borrowing_rate=0.06)
    own_call = fin.European(
        lambda spot, strike: jax.numpy.maximum(spot - strike, 0), [95, 105], 0.5
    )
    expected = closed_forms.black_scholes(100.0, np.array([95.0, 105]), 0.5, 0.06, 0.2)
    np.testing.assert_allclose(fin.price(model, own_call, 100), expected, atol=1e-4)


def test_a_knock_in_follows_its_barrier():
    """The reflection principle prices a down-and-in call whose barrier is below its strike."""
    model, contract = (
        fin.BlackScholes(0.25, rate=0.04),
        lambda level: fin.Barrier("call", 100, 1, lower=level, knock="in"),
    )
    pricer = fin.Pricer(model, contract(90), 100, tol=1e-4)
    for level in (90, 85):
        mirrored = closed_forms.black_scholes(level**2 / 100, 100, 1, 0.04, 0.25)
        expected = (level / 100) ** (2 * 0.04 / 0.25**2 - 1) * mirrored
        assert abs(pricer.price(model, contract(level), 100) - expected) < 1e-4
