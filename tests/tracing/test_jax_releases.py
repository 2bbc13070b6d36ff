"""What `_tracing` takes from JAX's internals. A release that changes them should fail here.

An operation that cannot be read is searched, so users would lose only speed, and nothing would say.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import fbsde_jax as fj
from fbsde_jax._tracing.equations import body, has_rule, is_plain_call, name_of
from fbsde_jax._tracing.traced import trace

TABLE = np.array([-0.4, 0.1, 0.7])
SMOOTH = {
    **{name: getattr(jnp, name) for name in ["exp", "exp2", "expm1", "log", "log10", "log1p"]},
    **{name: getattr(jnp, name) for name in ["sqrt", "cbrt", "square", "reciprocal", "sinc"]},
    **{name: getattr(jnp, name) for name in ["sin", "cos", "tan", "arcsin", "arccos", "arctan"]},
    **{name: getattr(jnp, name) for name in ["sinh", "cosh", "tanh", "arcsinh", "arctanh"]},
    **{name: getattr(special, name) for name in ["erf", "erfc", "erfinv", "expit", "gammaln"]},
    "density": stats.norm.pdf,
    "silu": jax.nn.silu,
    "powers": lambda x: x**2 + x**1.5 + 2**x,
    "sums": lambda x: jnp.cumsum(x * TABLE).mean() + jnp.prod(x + TABLE) + jnp.var(x * TABLE),
    "products": lambda x: jnp.einsum("i,ij,j", x * TABLE, jnp.outer(TABLE, TABLE), x + TABLE),
    "norm": lambda x: jnp.linalg.norm(x + TABLE),
    "matrices": lambda x: jnp.trace(jnp.diag(x * TABLE).T @ jnp.tril(jnp.ones((3, 3)))),
    "entries": lambda x: jnp.roll(jnp.zeros(3).at[1].set(x), 1)[::-1][0],
    "joins": lambda x: jnp.pad(jnp.tile(jnp.stack([x, 2 * x]), 2), 1).sum(),
    "loop": lambda x: lax.fori_loop(0, 3, lambda i, total: jnp.sin(total) + x, x),
}
# Each has a kink or a step at 0.1, and none else within 0.05 of it.
KINKED = {
    "maximum": lambda x: jnp.maximum(x, 0.1),
    "clip": lambda x: jnp.clip(x, 0.1, 0.7),
    "where": lambda x: jnp.where(x > 0.1, 1.0, 0.0),
    "abs": lambda x: abs(x - 0.1),
    "sign": lambda x: jnp.sign(x - 0.1),
    "heaviside": lambda x: jnp.heaviside(x - 0.1, 0.5),
    "floor": lambda x: jnp.floor(x + 0.9),
    "round": lambda x: jnp.round(x + 0.4),
    "remainder": lambda x: (x + 0.9) % 1.0,
    "select": lambda x: jnp.select([x < 0.1, x < 0.7], [x, 1.0], 2.0),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0.1], [jnp.sin, jnp.cos]),
    "searchsorted": lambda x: jnp.searchsorted(TABLE, x),
    "digitize": lambda x: jnp.digitize(x, TABLE),
    "interp": lambda x: jnp.interp(x, TABLE, TABLE**2),
    "max": lambda x: jnp.array([x, 0.1]).max(),
    "sort": lambda x: jnp.sort(jnp.array([x, 0.1, 0.7]))[0],
    "relu": lambda x: jax.nn.relu(x - 0.1),
    "leaky_relu": lambda x: jax.nn.leaky_relu(x - 0.1),
    "checkpoint": lambda x: jax.checkpoint(lambda x: abs(x - 0.1))(x),
    "cond": lambda x: lax.cond(x > 0.1, jnp.sin, jnp.cos, x),
    "scan": lambda x: lax.scan(lambda total, at: (total + (x > at), None), 0.0, TABLE)[0],
}
# JAX turns these on in time. Each gives a familiar function a new form.
FLAGS = [f for f in ("jax_custom_jvp3", "jax_remat3") if f in jax.config.values]


@pytest.fixture(params=[None, *FLAGS])
def release(request):
    if request.param is None:
        yield
        return
    before = jax.config.values[request.param]
    jax.config.update(request.param, not before)
    yield
    jax.config.update(request.param, before)


def test_smooth_functions_are_known_to_be_smooth(release):
    assert [name for name, f in SMOOTH.items() if trace(name, f, ()).branches(0)] == []


def test_kinks_are_read_off_the_program(release):
    def is_found(function):
        traced = trace("f", function, ())
        signs = np.sign(jax.jit(jax.vmap(traced.switches))(0.1 + np.array([-1e-9, 1e-9])))
        return not traced.hides_kinks(0) and np.any(signs[0] != signs[1])

    assert [name for name, function in KINKED.items() if not is_found(function)] == []


def test_a_function_traced_again_is_the_same_program(release):
    again = lambda f: trace("f", lambda x: f(x), ()).program
    assert [name for name, f in (SMOOTH | KINKED).items() if again(f) != again(f)] == []


def test_calls_are_told_from_custom_derivatives(release):
    ruled = jax.custom_jvp(jnp.sin)
    ruled.defjvps(lambda dx, _, x: 2 * dx)
    for function, plain in ((jax.jit, True), (jax.checkpoint, True), (lambda _: ruled, False)):
        (eqn,) = jax.make_jaxpr(function(lambda x: jnp.sin(x)))(1.0).eqns
        assert (is_plain_call(eqn), has_rule(eqn)) == (plain, not plain), name_of(eqn)
        assert body(eqn) is not None


def test_no_other_folder_reads_jaxs_internals():
    internals = re.compile(r"jax\.(_src|extend|interpreters|core\.(?!Tracer))|_jaxpr\b|\.eqns\b")
    files = (f for f in Path(fj.__file__).parent.rglob("*.py") if f.parent.name != "_tracing")
    assert [f.name for f in files if internals.search(f.read_text("utf-8"))] == []
