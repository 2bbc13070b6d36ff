"""The parts of a cloud that can be checked without a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax._cloud.continuity import _has_step
from fbsde_jax._cloud.sources import stacked
from fbsde_jax._problem.build import build_model
from fbsde_jax._tracing.jaxprs import needed
from fbsde_jax._tracing.keys import light_key
from fbsde_jax._tracing.products import loaded
from tests.many_states import merton_basket

MATRIX = np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.parametrize(
    ("diffusion", "structured"),
    [
        (lambda t, x: 0.2 * jnp.diag(x), True),
        (lambda t, x: jnp.diag(x) @ MATRIX - x[:, None] * MATRIX / 2, True),
        (lambda t, x: MATRIX * x, True),
        (lambda t, x: jnp.diag(x[:2], 1) + jnp.outer(x, x), False),
    ],
)
def test_products_with_the_diffusion(diffusion, structured):
    model = build_model(fj.FBSDE(terminal=jnp.sum, horizon=1.0, diffusion=diffusion), (3,))
    product = jax.vmap(lambda x: loaded(model.diffusion, jnp.zeros(()), x, MATRIX[0]))
    points = np.arange(15.0).reshape(5, 3)
    exact = jax.jit(jax.vmap(lambda x: diffusion(0.0, x)))(points)
    assert np.allclose(jax.jit(product)(points), np.asarray(exact) @ MATRIX[0])
    jaxpr = jax.make_jaxpr(product)(points).jaxpr
    shapes = {eqn.outvars[0].aval.shape for eqn in needed(jaxpr, jaxpr.outvars).eqns}
    assert ((5, 3, 3) not in shapes) == structured


def test_like_sources_are_one_stack():
    sources = stacked(build_model(merton_basket(6), (6,)).jumps)
    assert len(sources.stacks) == 1
    x = np.arange(1.0, 7.0)
    mean = jax.jit(lambda sources: sources.mean(0.0)(x))(sources)
    assert np.allclose(mean, 0.3 * x * np.expm1(0.5 + 0.25**2 / 2))


def test_light_keys_give_independent_normals():
    draw = lambda key: jax.random.normal(key, (10**4,))
    rows = jax.jit(lambda key: jax.vmap(draw)(jax.random.split(light_key(key), 20)))
    rows = np.asarray(rows(jax.random.key(0)))
    assert abs(np.cov(np.vstack([rows[:, 1:], rows[:, :-1]])) - np.eye(40)).max() < 0.05
    assert np.mean(rows**4) == pytest.approx(3, abs=0.07)


@pytest.mark.parametrize(("shift", "steps"), [(0.0, False), (0.1, True)])
def test_a_step_is_told_from_a_kink(shift, steps):
    payoff = lambda x: jnp.where(x > 0, x + shift, 0)
    points = np.random.default_rng(0).normal(size=(64, 1))
    assert jax.jit(lambda points: _has_step(payoff, points))(points) == steps
