"""Programs written against a release, and what they stored, keep working."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

from . import record

RELEASE = Path(__file__).parent / "b81f8d8"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
# Hooks between the library's own layers, which no manual has listed.
INTERNAL = {"objection", "floats", "operator", "grades_steps", "exact_in_time", "doubt"}
INTERNAL |= {"terms", "legs", "scales_with_strike", "dynamics", "jump_measure"}


def test_every_name_and_argument_is_kept():
    today = record.interface()
    for name, released in INTERFACE.items():
        if name.rpartition(".")[2] in INTERNAL:
            continue
        assert name in today
        if released is None:
            continue
        by_position = lambda arguments: [each for each in arguments if each[1] != "KEYWORD_ONLY"]
        assert by_position(today[name])[: len(by_position(released))] == by_position(released), name
        assert all(each in today[name] for each in released), name
        added = [each for each in today[name] if each not in released]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize("name", record.solves())
def test_solves_give_the_released_numbers(name):
    np.testing.assert_allclose(record.answers(name), ANSWERS[name], rtol=0, atol=1e-11)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASE / "tuned.pickle").read_bytes())


def test_a_pickled_solver_gives_its_answers(stored):
    solver, x = stored["solver"], np.array([0.0, 0.5, 1.0])
    solution = solver(record.nonlinear(2.1))
    np.testing.assert_allclose(solution.y(x), ANSWERS["solver"], rtol=0, atol=1e-11)
    assert 0 < solution.error < solver.tol == 1e-6
    again = pickle.loads(pickle.dumps(solver))
    traced = jax.jit(lambda intensity: again(record.nonlinear(intensity)).y(x))(2.1)
    np.testing.assert_allclose(traced, ANSWERS["solver"], rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", record.PRICED)
def test_a_pickled_pricer_gives_its_answers(stored, name):
    prices = stored[name].price(*record.PRICED[name])
    np.testing.assert_allclose(prices, ANSWERS[name], rtol=0, atol=1e-9)
