"""Implied volatility."""

import jax
import numpy as np
import pytest

from fbsde_jax import finance as fin
from tests import closed_forms

STRIKES = np.array([80.0, 100, 125])


@pytest.mark.parametrize("kind", ["call", "put"])
def test_implied_volatility_inverts_black_scholes(kind):
    def round_trip(sigma):
        price = closed_forms.black_scholes(100.0, STRIKES, 0.3, 0.05, sigma, 0.01, kind == "call")
        contract = fin.European(kind, STRIKES, 0.3)
        return fin.implied_volatility(price, contract, 100, rate=0.05, dividend=0.01)

    np.testing.assert_allclose(round_trip(0.17), 0.17, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.jacrev(round_trip))(0.17), 1, rtol=1e-8)
    assert np.isnan(fin.implied_volatility([-1, 200], fin.European(kind, 100, 1), 100)).all()


def test_a_price_that_does_not_determine_it_gives_nan():
    """Quotes at their intrinsic value up to round-off, at expiry, missing, and an ordinary one."""
    kind, strike = ["call", "put", "call", "call", "call"], [1100, 5000.3, 3000, 3000, 3120.45]
    table = fin.European(kind, strike, [0.25, 0.25, 0, 1, 1])
    prices = [2020.45, 1879.85, 130, np.nan, 3120.45 * 0.0796556746]
    volatilities = fin.implied_volatility(prices, table, 3120.45)
    np.testing.assert_allclose(volatilities, [np.nan] * 4 + [0.2], atol=1e-8)


def test_a_curve_counts_by_its_zero_rate():
    price = closed_forms.black_scholes(100.0, STRIKES, 0.75, 0.04 / 0.75, 0.17)
    curve = fin.Curve([0.5, 1], [0.08, 0.04])
    volatilities = fin.implied_volatility(
        price, fin.European("call", STRIKES, 0.75), 100, rate=curve
    )
    np.testing.assert_allclose(volatilities, 0.17, rtol=1e-10)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("sigma", "spot"), [(0.2, 100), (0.6, 4321)])
def test_the_wings_are_right_or_nan(x64, sigma, spot):
    strike = spot * np.exp(sigma * np.linspace(-4, 4, 81))
    table = fin.European([[["call"]], [["put"]]], strike, [[1 / 12], [1]])
    with jax.enable_x64(x64):
        prices = fin.price(fin.BlackScholes(sigma), table, spot, tol=1e-4 * spot)
        # Quotes in single precision are no better for being read in double.
        found = [fin.implied_volatility(p, table, spot) for p in (prices, np.float32(prices))]
    assert np.nanmax(abs(np.array(found) / sigma - 1)) < 0.005
    assert np.isfinite(np.array(found)[..., 1, 15:65]).all()
