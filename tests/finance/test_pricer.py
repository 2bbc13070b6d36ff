"""What a `Pricer` holds."""

import pickle

import numpy as np

from fbsde_jax import finance as fin
from tests import closed_forms


def test_a_pricer_shows_its_solvers():
    model = fin.BlackScholes(0.2, rate=0.05)
    pricer = fin.Pricer(model, fin.European("call", [90, 110], 1), 100)
    (solver,) = pickle.loads(pickle.dumps(pricer)).solvers
    unit = solver(fin.problem(model, fin.European("call", 1, 1))).y(np.log(100 / 90))
    assert abs(90 * unit - closed_forms.black_scholes(100, 90, 1, 0.05, 0.2)) < 1e-4
