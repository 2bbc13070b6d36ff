"""A problem becomes a pytree of arrays, cheaply, whatever its functions are made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax._problem.build import build_model
from fbsde_jax._tracing.traced import trace


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (sine(x), x), lambda x, g: (g * jnp.cos(x),))


def test_custom_vjp_has_derivatives_in_both_modes():
    traced = trace("f", lambda x: sine(2 * x), ())
    found = jax.jit(lambda x: [jax.jacfwd(jax.jacfwd(traced))(x), jax.hessian(traced)(x)])(0.3)
    np.testing.assert_allclose(found, -4 * np.sin(0.6))


def test_custom_vjp_in_the_generator_and_the_drift():
    # Y = sin x + 2 at all times.
    drift = lambda t, x: sine(x)
    f = lambda t, x, y, z, gamma: sine(y) - sine(sine(x) + 2) + sine(x) * (0.5 - jnp.cos(x))
    terminal = lambda x: sine(x) + 2
    problem = fj.FBSDE(drift=drift, diffusion=1.0, generator=f, terminal=terminal, horizon=0.5)
    solution = fj.solve(problem, fj.Grid(0, 2 * np.pi, 32, periodic=True), 16)
    np.testing.assert_allclose(solution.y(1.0), np.sin(1) + 2, atol=1e-6)


class Lattice(fj.MarkLaw):
    count: int
    spacing: float
    name: str

    def quadrature(self, count):
        return self.spacing * jnp.arange(self.count), jnp.ones(self.count) / self.count


@pytest.mark.parametrize(
    "jumps",
    [
        lambda: fj.Jumps(1.0, fj.MultivariateNormal([0, 0], [[1, 0.3], [0.3, 2]])),
        lambda: fj.Jumps(1.0, fj.Density(jnp.exp, 0, 1), lambda t, x, e: jnp.array([e, 0.0])),
        lambda: fj.Jumps(1.0, fj.NIG(3, 1, 1, weight=abs), lambda t, x, e: x * e),
        lambda: fj.Jumps(1.0, Lattice(3, 0.1, "even"), lambda t, x, e: x.at[0].set(e)),
    ],
)
def test_a_model_is_arrays_and_is_built_without_compiling(jumps, caplog):
    terminal = lambda x: jax.nn.relu(jnp.exp(x[0]) - 1.1)
    box = fj.Absorbing([-1, -1], [1, np.inf])
    problem = fj.FBSDE(terminal=terminal, jumps=jumps(), absorbing=box, horizon=1.0)
    with jax.log_compiles():
        model = build_model(problem, (2,))
        assert model.valid() and model.kinked
        assert "Compiling" not in caplog.text
        assert jax.jit(lambda model: model.valid())(model)
        assert "Compiling" in caplog.text


def test_a_mutable_reference_is_refused():
    def generator(t, x, y, z, gamma):
        total = jax.new_ref(0 * x)
        total[...] -= y
        return total[...]

    problem = fj.FBSDE(generator=generator, terminal=jnp.cos, horizon=1.0)
    with pytest.raises(TypeError, match=r"`generator` uses a mutable `jax\.Ref`"):
        fj.solve(problem, fj.Grid(-1, 1, 8), 1)
