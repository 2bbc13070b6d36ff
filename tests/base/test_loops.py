"""Programs are traced without inner `jit`s, and no loop is unrolled for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fbsde_jax as fj
from fbsde_jax._base import loops
from fbsde_jax._base.compiling import Program
from fbsde_jax._tracing.equations import nested

ROUNDS = 37


def equations(function, *args):
    return [inner for eqn in jax.make_jaxpr(function)(*args).eqns for inner in nested(eqn)]


def has_the_loop(function, *args):
    return any(eqn.params.get("length") == ROUNDS for eqn in equations(function, *args))


def slowly(x):
    return lax.fori_loop(0, ROUNDS, lambda _, total: total + x / ROUNDS, 0 * x)


def test_a_loop_stays_whole_and_its_body_has_no_inner_jit():
    def function(x):
        return loops.fori_loop(0, ROUNDS, lambda _, x: jnp.where(x > 0, x / 2, 1), x)

    calls = lambda function: sum(eqn.primitive.name == "jit" for eqn in equations(function, 1.0))
    assert calls(jax.jit(function)) > calls(Program(function)) == 1
    assert has_the_loop(Program(function), 1.0)
    assert Program(function)(np.ones(())) == 0.5**ROUNDS
    assert not jax.config.jax_disable_jit


class Looping(fj.MarkLaw):
    size: float

    def quadrature(self, count):
        return slowly(self.size * jnp.array([-1.0, 1.0])), jnp.array([0.5, 0.5])


@jax.custom_vjp
def with_looping_rule(y):
    return jnp.sin(y)


with_looping_rule.defvjp(lambda y: (jnp.sin(y), y), lambda y, back: (slowly(back * jnp.cos(y)),))


@pytest.mark.parametrize(
    "terms",
    [
        {"jumps": fj.Jumps(1.0, Looping(0.3))},
        {"generator": lambda t, x, y, z, gamma: slowly(y)},
        {"generator": lambda t, x, y, z, gamma: with_looping_rule(y)},
    ],
    ids=["law", "function", "rule"],
)
def test_a_loop_of_the_users_stays_whole(terms):
    def value(sigma):
        problem = fj.FBSDE(diffusion=sigma, terminal=jnp.sin, horizon=1.0, **terms)
        return fj.solve(problem, fj.Grid(-6, 6, 64), 4).y_values

    assert has_the_loop(value, 0.3)


def test_a_loop_in_a_function_that_is_passed_stays_whole():
    assert has_the_loop(lambda x: Program(lambda function, x: function(x))(slowly, x), 1.0)


def test_a_solve_works_where_the_user_has_disabled_jit():
    generator = lambda t, x, y, z, gamma: -(y**2)
    problem = fj.FBSDE(diffusion=0.3, generator=generator, terminal=jnp.ones_like, horizon=1.0)
    with jax.disable_jit():
        value = fj.solve(problem, fj.Grid(-6, 6, 64), 16, order=4).y(0.0)
    np.testing.assert_allclose(value, 0.5, atol=1e-6)
