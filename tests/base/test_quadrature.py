"""Rules on unbounded ranges."""

import numpy as np
import pytest

from fbsde_jax._base.quadrature import hermite, laguerre


@pytest.mark.parametrize(
    ("rule", "mean_wave"),
    [(hermite, lambda k: np.exp(-(k**2) / 2)), (laguerre, lambda k: 1 / (1 - 1j * k))],
)
def test_long_rules_go_on_resolving_shorter_waves(rule, mean_wave):
    for count, shortest in (2048, 5), (8192, 20), (32768, 80):
        nodes, weights = rule(count)
        k = np.linspace(0, shortest, 50)
        np.testing.assert_allclose(
            np.exp(1j * np.outer(k, nodes)) @ weights, mean_wave(k), atol=1e-11
        )
