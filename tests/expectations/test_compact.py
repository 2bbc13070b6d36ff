"""Three-point differences that solve for a free boundary within the step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import fbsde_jax as fj
from fbsde_jax._expectations.compact import CompactScheme
from fbsde_jax._expectations.compact.sweeps import factor
from tests.manufactured import constant
from tests.models import merton

SCHEME = CompactScheme()


@pytest.mark.parametrize("peak", [-5, 14, 35])
@pytest.mark.parametrize("spare", [0, 6])
def test_sweeps_solve_the_complementarity_problem_wherever_one_interval_binds(peak, spare):
    below, above = -np.random.default_rng(0).uniform(1, 4, (2, 30))
    below[0] = above[-1] = 0
    floor, values = 2 - ((np.arange(30) - peak) / 9) ** 2, np.full(30, 0.1)
    padded = lambda row: np.pad(row, (0, spare))
    solve = lambda live: factor(padded(below), padded(above), live, True)(
        *map(padded, (values, floor))
    )
    y = np.asarray(jax.jit(solve)(30 if spare else None))[:30]
    push = y + below * (np.roll(y, 1) - y) + above * (np.roll(y, -1) - y) - values
    assert 0 < np.sum(y == floor) < 30
    np.testing.assert_allclose(np.minimum(push, y - floor), 0, atol=1e-13)


@pytest.mark.parametrize(
    ("law", "compensated"), [("normal", True), ("double", False), ("exponential", True)]
)
def test_order_two_in_time_with_jumps(law, compensated):
    case = constant(law, weight=lambda e: 0.7, compensated=compensated)
    orders, errors = case.orders(fj.Grid(-12, 12, 400), 16, np.linspace(-1, 1, 9), scheme=SCHEME)
    assert orders.min() > 1.85 and errors.max() < 3e-3


def moving_boundary(varying):
    """Y = (x − s)² beyond s = 0.3·sin(2t), and the obstacle 0 short of it."""
    gap = lambda t, x: x - 0.3 * jnp.sin(2 * t)
    exact = lambda t, x: jnp.maximum(gap(t, x), 0) ** 2
    sigma = lambda t, x: 1 + 0.3 * jnp.sin(x + t) if varying else 1.0
    problem = fj.FBSDE(
        terminal=lambda x: exact(1.0, x),
        horizon=1.0,
        drift=lambda t, x: 0.6 * jnp.cos(2 * t),
        diffusion=sigma,
        generator=lambda t, x, y, z, gamma: -(sigma(t, x) ** 2),
        obstacle=lambda t, x: 0.0,
        absorbing=fj.Absorbing(-1.0, 2.0, exact),
    )
    return problem, sigma


@pytest.mark.parametrize("varying", [False, True])
def test_order_two_in_time_behind_a_moving_free_boundary(varying):
    (problem, sigma), x = moving_boundary(varying), np.linspace(0.5, 1.5, 5)
    nodes = np.sinh(np.linspace(*np.arcsinh([-1, 2]), 3000))
    grid = fj.Grid.from_axes(nodes) if varying else fj.Grid(-1, 2, 3000)
    runs = (fj.solve(problem, grid, steps, scheme=SCHEME) for steps in (24, 96))
    coarse, fine = np.array(
        [[abs(s.y(x) - x**2).max(), abs(s.z(x) - 2 * x * sigma(0, x)).max()] for s in runs]
    )
    assert (np.log2(coarse / fine) / 2).min() > 1.8 and fine.max() < 1e-3


def test_order_four_in_space_though_the_payoff_jumps_at_a_barrier():
    drift, x = 0.4, np.linspace(0.1, 2, 9)
    problem = fj.FBSDE(
        terminal=lambda x: 1.0,
        horizon=1.0,
        drift=drift,
        diffusion=1.0,
        absorbing=fj.Absorbing(0.0, np.inf, 0.0),
    )
    mirrored = np.exp(-2 * drift * x)
    survival = norm.cdf(x + drift) - mirrored * norm.cdf(drift - x)
    slope = norm.pdf(x + drift) + mirrored * (2 * drift * norm.cdf(drift - x) + norm.pdf(drift - x))
    runs = (fj.solve(problem, fj.Grid(0, 8, n), 32, order=5, scheme=SCHEME) for n in (65, 129))
    coarse, fine = np.array(
        [[abs(s.y(x) - survival).max(), abs(s.z(x) - slope).max()] for s in runs]
    )
    assert np.log2(coarse / fine).min() > 3.6 and fine.max() < 2e-5


def test_steps_too_short_to_smooth_a_kink_add_no_mass():
    put, grid = merton(call=False, american=True, intensity=0.0), fj.Grid(-1.5, 1.5, 400)
    few, many = (fj.solve(put, grid, n, order=3, scheme=SCHEME).y(0.0) for n in (24, 400))
    assert few > 0 and abs(many / few - 1) < 1e-5


def test_the_gradient_agrees_with_differences():
    def value(intensity):
        put = merton(call=False, american=True, intensity=intensity)
        return fj.solve(put, fj.Grid(-2, 2, 200), 12, scheme=SCHEME).y(0.0)

    price, slope = jax.jit(jax.value_and_grad(value))(1.0)
    assert price > 0 and float(slope) == pytest.approx(
        float((value(1.00001) - value(0.99999)) / 2e-5), rel=1e-5
    )


def test_a_tuned_solver_takes_problems_that_the_scheme_does_not():
    put = merton(call=False, american=True)
    solver = fj.tune(put, (0.0, 0.0), 1e-3)
    other = dataclasses.replace(put, jumps=fj.Jumps(1.0, fj.Uniform(-0.2, 0.1)))
    solution = solver(other)
    assert solver.scheme == SCHEME != solution.scheme
    assert solution.ok
