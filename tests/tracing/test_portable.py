"""A traced function survives as plain data, with its values, its derivatives and its kinks."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from fbsde_jax._tracing.portable import function_from_data, function_to_data
from fbsde_jax._tracing.traced import trace

from .test_jax_releases import KINKED, SMOOTH, TABLE

MATRIX = np.eye(3) + np.outer(TABLE, TABLE)


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


@jax.custom_vjp
def shallow(x):
    return jnp.sin(x)


steep.defjvps(lambda dx, _, x: 2 * x * dx)
shallow.defvjp(lambda x: (jnp.sin(x), x), lambda x, back: (x * back / 2,))
mapped_loop = jax.vmap(lambda x: lax.while_loop(lambda y: y < 2, lambda y: 1.5 * y + 0.1, x))
OTHERS = {
    "custom_jvp": steep,
    "custom_vjp": shallow,
    "softplus": jax.nn.softplus,
    "normal": lambda x: stats.norm.cdf(x) + special.log_ndtr(x) + special.ndtri(x),
    "logsumexp": lambda x: special.logsumexp(x * TABLE),
    "bessel": lambda x: special.i0(x) + special.gammainc(2.0, x),
    "while": lambda x: mapped_loop(x * np.array([1, 9.0])).sum(),
    "table in a loop": lambda x: lax.fori_loop(0, 3, lambda i, y: y * jnp.asarray(TABLE)[i], x),
    "solve": lambda x: jnp.linalg.solve(MATRIX + x, TABLE)[0],
    "gaussian": lambda x: stats.multivariate_normal.pdf(x * TABLE, 0 * TABLE, MATRIX),
    "complex": lambda x: jnp.conj(jnp.fft.fft(jnp.exp(1j * x * TABLE)))[1].real,
    "logic": lambda x: x * (((x > 0) & ~(x > 0.2)) | ((x > 0.5) ^ jnp.isnan(x))),
    "ranks": lambda x: x * jnp.argmax(TABLE * x) + lax.top_k(x * TABLE, 2)[0][1],
    "median": lambda x: jnp.median(x * TABLE) + jnp.cumprod(x + TABLE)[2],
    "convolve": lambda x: jnp.convolve(x * TABLE, TABLE)[2],
    "updates": lambda x: jnp.zeros(3).at[jnp.int32(3 * x)].add(x).at[:2].max(x / 2).sum(),
    "polynomial": lambda x: jnp.polyval(TABLE, x) + jnp.arange(3.0) @ (TABLE * x),
}
FUNCTIONS = SMOOTH | KINKED | OTHERS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_the_same_after_storing(name):
    traced = trace(name, FUNCTIONS[name], ())
    data = pickle.dumps(function_to_data(traced))
    assert b"jax" not in data
    opened = function_from_data(pickle.loads(data), traced.constants, None)

    def described(function):
        slope = jax.jacfwd(function) if name == "while" else jax.grad(function)
        at = lambda x: jnp.append(jnp.stack([function(x), slope(x)]), function.switches(x))
        return jax.jit(jax.vmap(at))(np.array([0.05, 0.1, 0.15, 0.6]))

    np.testing.assert_allclose(described(opened), described(traced), rtol=1e-13)
