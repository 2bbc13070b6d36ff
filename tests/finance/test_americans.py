"""American options. The values are QuantLib's `QdFpAmericanEngine`'s, bumped for the Greeks."""

import jax
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance as fin

MODEL, PUT = fin.BlackScholes(0.25, rate=0.06), fin.American("put", 100, 1)
# Spot, price, delta, gamma, theta, vega and rho. It is exercised below 76.5.
GREEKS = np.array(
    [
        [76, 24, -1, 0, 0, 0, 0],
        [77, 23.0037891, -0.9842932, 0.0324399, -0.08284, 1.77368, -2.31449],
        [78, 22.0355968, -0.9522091, 0.0317337, -0.25490, 5.27808, -6.74768],
        [85, 16.1102299, -0.7458803, 0.0273178, -1.39724, 23.83026, -26.35907],
        [100, 7.6564739, -0.4039964, 0.0182511, -2.82011, 37.36252, -30.83672],
    ]
).T


def test_greeks_meet_the_tolerance_near_the_exercise_boundary():
    spot = GREEKS[0]
    greeks = fin.greeks(MODEL, PUT, spot, tol=1e-4)
    ours = *greeks[:4], greeks.model.sigma, greeks.model.rate
    moves = np.broadcast_arrays(1, spot / 100, (spot / 100) ** 2, 1 / 365, 0.01, 0.01)
    np.testing.assert_allclose((np.array(ours) - GREEKS[1:]) * moves, 0, atol=1e-4)


def test_a_chain_shares_its_marches(monkeypatch):
    calls, solve = [], fj.Solver.__call__
    monkeypatch.setattr(fj.Solver, "__call__", lambda *a, **k: calls.append(0) or solve(*a, **k))
    chain = fin.American("put", [90, 100, 110], [[0.4], [0.7], [1]])
    expected = [
        [1.776342, 5.334696, 11.531087],
        [2.889506, 6.687521, 12.573611],
        [3.745303, 7.656474, 13.374955],
    ]
    np.testing.assert_allclose(fin.price(MODEL, chain, 100, tol=1e-3), expected, atol=1e-3)
    assert len(calls) == 1


def test_implied_volatility_and_its_derivative():
    spot, price, _, _, _, vega, _ = GREEKS[:, [0, 3, 4]]
    implied = lambda price: fin.implied_volatility(price, PUT, spot, rate=0.06)
    expected = [np.nan, 0.25, 0.25]  # Where it is exercised, any low volatility gives the price.
    np.testing.assert_allclose(implied(price), expected, atol=1e-5)
    traced, slope = jax.jit(lambda price: jax.jvp(implied, (price,), (np.ones(3),)))(price)
    np.testing.assert_allclose(traced, expected, atol=1e-5)
    np.testing.assert_allclose(slope[1:], 1 / vega[1:], rtol=1e-3)
