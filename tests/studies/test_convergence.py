"""Convergence studies."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fbsde_jax as fj
from tests.manufactured import constant, wave

CASE, GRID = constant("discrete"), fj.Grid(-9, 9, 128)


@pytest.mark.parametrize("exact", [wave, None])
def test_a_convergence_study_finds_the_order(exact):
    study = fj.convergence_study(CASE.problem, GRID, (8, 16, 32), exact=exact)
    np.testing.assert_allclose([orders[-1] for orders in study.orders.values()], 2, atol=0.15)
    assert len(repr(study).splitlines()) == (4 if exact else 3)
    assert len(study.plot().lines) == 3
    plt.close("all")
