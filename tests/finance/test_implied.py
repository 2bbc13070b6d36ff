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
