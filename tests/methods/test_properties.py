"""Properties that hold for any parameters, on every scheme."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbsde_jax as fj

SCHEMES = {
    "fourier": fj.FourierScheme(),
    "differences": fj.FiniteDifferenceScheme(),
    "tensor": fj.TensorScheme(degree=7, brownian_nodes=5, mark_nodes=5),
}
every_scheme = pytest.mark.parametrize(
    "scheme",
    [pytest.param(name, marks=[pytest.mark.heavy] * (name == "tensor")) for name in SCHEMES],
)
between = lambda low, high: st.floats(low, high, allow_subnormal=False)
PROCESSES = st.tuples(
    between(-1, 1), between(0, 1), between(0, 5), between(-0.4, 0.4), between(0, 0.3)
)
X = np.linspace(-1, 1, 5)


@functools.partial(jax.jit, static_argnums=0)
def solve(scheme, process, mix, rates=(0.0, 0.0, 0.0)):
    """From the terminal value mix · (1, x, sin x, tanh x), under a linear generator."""
    drift, sigma, intensity, mean, std = process
    problem = fj.FBSDE(
        drift=drift,
        diffusion=sigma,
        jumps=fj.Jumps(intensity, fj.Normal(mean, std)),
        generator=lambda t, x, y, z, gamma: rates[0] * y + rates[1] * z + rates[2] * gamma,
        terminal=lambda x: mix @ jnp.array([1, x, jnp.sin(x), jnp.tanh(x)]),
        horizon=1.0,
    )
    return fj.solve(problem, fj.Grid(-12, 12, 128), 32, scheme=SCHEMES[scheme])


@every_scheme
@given(PROCESSES)
def test_constants_are_preserved(scheme, process):
    solution = solve(scheme, process, np.array([3.0, 0, 0, 0]))
    np.testing.assert_allclose(solution.y_values, 3, atol=1e-11)
    np.testing.assert_allclose([solution.z_values, solution.gamma_values], 0, atol=1e-10)


@every_scheme
@given(PROCESSES)
def test_compensated_x_is_a_martingale_up_to_the_edge(scheme, process):
    solution = solve(scheme, process, np.array([0.0, 1, 0, 0]))
    np.testing.assert_allclose(solution.y_values[0], solution.grid.nodes + process[0], atol=1e-9)
    np.testing.assert_allclose(solution.z_values, process[1], atol=1e-9)


@every_scheme
@given(PROCESSES, st.tuples(*[between(-0.5, 0.5)] * 3), between(-3, 3))
def test_linear_generators_superpose(scheme, process, rates, factor):
    first, second = np.array([1, 0.2, 1, 0]), np.array([0, -0.5, 0.3, 2])
    y = lambda mix: solve(scheme, process, mix, rates).y_values
    np.testing.assert_allclose(y(first + factor * second), y(first) + factor * y(second), atol=1e-9)


@every_scheme
@given(between(-3, 4))
def test_any_expected_count_of_jumps_per_step_is_right_or_refused(scheme, exponent):
    intensity = 32 * 10.0**exponent
    mean, std = np.array([0.3, 0.5]) / np.sqrt(max(intensity, 1))
    solution = solve(scheme, (0.0, 0.3, intensity, mean, std), np.array([0.0, 0, 1, 0]))
    growth = intensity * (np.expm1(1j * mean - std**2 / 2) - 1j * mean) - 0.3**2 / 2
    if scheme == "tensor" and intensity > 32:
        assert solution.status == fj.Status.TOO_MANY_JUMPS
        assert np.isnan(solution.y(X)).all()
    elif solution.ok or scheme == "fourier" or (scheme == "differences" and intensity < 2000):
        atol = {"fourier": 1e-9, "differences": 1e-3, "tensor": 2e-2}[scheme]
        np.testing.assert_allclose(solution.y(X), np.exp(1j * X + growth).imag, atol=atol)
