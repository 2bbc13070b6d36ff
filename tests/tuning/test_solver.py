"""A tuned solver, reused on other problems."""

import pickle

import jax
import numpy as np
import pytest

import fbsde_jax as fj
from tests import closed_forms
from tests.models import MERTON, merton


@pytest.fixture(scope="module")
def solver():
    return fj.tune(merton(), (-0.1, 0.1), 1e-6)


def test_the_estimate_follows_the_problem_that_is_solved(solver):
    x = np.linspace(-0.1, 0.1, 21)
    with pytest.warns(fj.AccuracyWarning, match="too far"):
        solution = solver(merton(sigma=0.7))
    error = abs(
        solution.y(x) - closed_forms.merton(100 * np.exp(x), **MERTON | {"sigma": 0.7})
    ).max()
    assert error / 2 < solution.error < 3 * error


def test_a_one_step_solver_saves_enough_times_to_interpolate(solver):
    assert solver.steps == 1
    expected = closed_forms.merton(100.0, **MERTON | {"horizon": 0.7})
    assert abs(solver(merton(), save="all").y(0, 0.3) - expected) < 1e-3


def test_a_solver_is_pure_and_can_be_stored(solver):
    restored = pickle.loads(pickle.dumps(solver))
    assert repr(restored) == repr(solver)
    rates = np.array([0.9, 1.1])
    price = lambda rate: restored(merton(intensity=rate)).y(0.0)
    exact = lambda rate: closed_forms.merton(100.0, **MERTON | {"intensity": rate})
    ours, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(rates) for f in (price, exact))
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_an_unused_estimate_costs_nothing(solver):
    transforms = lambda f: jax.jit(f).lower(1.0).as_text().count("stablehlo.fft")
    tuned = lambda rate: solver(merton(intensity=rate))
    plain = lambda rate: fj.solve(merton(intensity=rate), solver.grid, solver.steps)
    assert transforms(lambda r: tuned(r).y(0.0)) == transforms(lambda r: plain(r).y(0.0))
    assert transforms(lambda r: tuned(r).error) > transforms(lambda r: plain(r).y(0.0))
