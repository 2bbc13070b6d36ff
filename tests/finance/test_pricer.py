"""What a `Pricer` holds."""

import pickle

import jax
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax import finance as fin
from tests import closed_forms


def test_a_pricer_shows_its_solvers():
    model = fin.BlackScholes(0.2, rate=0.05)
    pricer = fin.Pricer(model, fin.European("call", [90, 110], 1), 100)
    (solver,) = pickle.loads(pickle.dumps(pricer)).solvers
    unit = solver(fin.problem(model, fin.European("call", 1, 1))).y(np.log(100 / 90))
    assert abs(90 * unit - closed_forms.black_scholes(100, 90, 1, 0.05, 0.2)) < 1e-4


def test_a_derivative_outside_jit_warns_far_from_the_tuning():
    table = lambda sigma, years: (
        fin.BlackScholes(sigma, rate=0.04),
        fin.American("put", 100, years),
    )
    pricer = fin.Pricer(*table(0.3, 0.5), 100, tol=1e-2)
    with pytest.warns(fj.AccuracyWarning, match="too far"):
        jax.jvp(lambda sigma: pricer.price(*table(sigma, 9), 100), (2.0,), (1.0,))
