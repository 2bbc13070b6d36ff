"""Sampled paths."""

import jax
import numpy as np
import pytest

import fbsde_jax as fj
from tests.manufactured import constant

CASE, GRID = constant("discrete"), fj.Grid(-9, 9, 128)
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def solution():
    return CASE.run(GRID, 32, save="all")


def within_monte_carlo_error(samples, expected):
    return abs(samples.mean() - expected) < 3.5 * samples.std() / np.sqrt(len(samples))


def test_the_backward_equation_holds_along_paths(solution):
    paths = fj.sample_paths(CASE.problem, solution, 0.2, KEY, 4000)
    generator = jax.jit(jax.vmap(jax.vmap(CASE.problem.generator), (None, 0, 0, 0, 0)))
    paths = jax.device_get(paths)
    earned = np.trapezoid(generator(paths.t, paths.x, paths.y, paths.z, paths.gamma), paths.t)
    residual = paths.y[:, -1] - paths.y[:, 0] + earned
    assert within_monte_carlo_error(residual, 0)
    assert not within_monte_carlo_error(residual - earned, 0)


@pytest.mark.heavy
def test_paths_of_infinite_activity_stop_at_the_sides():
    problem = fj.FBSDE(
        diffusion=0.3,
        jumps=fj.CGMY(0.2, 3, 5, 1.2),
        terminal=lambda x: 0,
        absorbing=fj.Absorbing(-0.7, 0.7, lambda t, x: 1 + x),
        horizon=1,
    )
    solution = fj.solve(problem, fj.Grid(-0.7, 0.7, 64), 16, save="all")
    paths = fj.sample_paths(problem, solution, 0.1, KEY, 2000)
    assert 0.2 < paths.stopped[:, -1].mean() < 0.9
    assert within_monte_carlo_error(paths.y[:, -1], solution.y(0.1))
