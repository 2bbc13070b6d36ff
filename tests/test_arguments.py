"""Bad input is refused by the name of the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax import finance as fin
from tests.models import nonlinear

GRID, PLANE = fj.Grid(-6, 6, 64), fj.Grid([-1, -1], [1, 1], 8)
BOX = fj.Absorbing(-1, 1)
solve = lambda **changes: fj.solve(nonlinear(**changes), GRID, 4)
on_plane = lambda **parts: fj.solve(fj.FBSDE(terminal=jnp.sum, horizon=1, **parts), PLANE, 4)

BAD_INPUT = [
    ("intensity", lambda: fj.Jumps(-1, fj.Normal(0, 1))),
    ("intensity", lambda: fj.Jumps([1, 2], fj.Normal(0, 1))),
    ("marks", lambda: fj.Jumps(1, 0.3)),
    ("std", lambda: fj.Normal(0, -1)),
    ("mean", lambda: fj.Normal(np.nan, 1)),
    ("low", lambda: fj.Uniform(1, 0)),
    ("rate", lambda: fj.Exponential(0)),
    ("p_up", lambda: fj.DoubleExponential(1.5, 1, 1)),
    ("probabilities", lambda: fj.Discrete([0, 1], [0.5, 0.6])),
    ("pdf", lambda: fj.Density(jnp.sin, -1, 1)),
    ("cov", lambda: fj.MultivariateNormal([0, 0], [[1, 2], [2, 1]])),
    ("Y", lambda: fj.CGMY(1, 5, 5, 2)),
    ("beta", lambda: fj.NIG(1, 2, 1)),
    ("alpha", lambda: fj.Stable(2)),
    ("nu", lambda: fj.VarianceGamma(0.1, 0, 0)),
    ("horizon", lambda: nonlinear(horizon=-1)),
    ("drift", lambda: nonlinear(drift="fast")),
    ("terminal", lambda: nonlinear(terminal=1.0)),
    ("jumps", lambda: nonlinear(jumps=fj.Normal(0, 1))),
    ("exercise_times", lambda: nonlinear(exercise_times=[0.5])),
    ("exercise_times", lambda: nonlinear(obstacle=lambda t, x: x, exercise_times=[2])),
    ("lower", lambda: fj.Absorbing(1, -1)),
    ("lower", lambda: fj.Grid(1, 0, 8)),
    ("points", lambda: fj.Grid(0, 1, 2)),
    ("points", lambda: fj.Grid([0, 0], [1, 1], [8, 8, 8])),
    ("axes", lambda: fj.Grid.from_axes([0, 2, 1, 3])),
    ("generator", lambda: solve(generator=lambda t, x, y: y)),
    ("generator", lambda: solve(generator=lambda t, x, y, z, gamma: jnp.array([y, y]))),
    ("terminal", lambda: solve(terminal=lambda x: x * jnp.eye(2))),
    ("drift", lambda: on_plane(drift=[1, 2, 3])),
    ("diffusion", lambda: on_plane(diffusion=0.3)),
    ("marks", lambda: on_plane(jumps=fj.CGMY(1, 5, 5, 0.5))),
    ("grid", lambda: fj.solve(nonlinear(), (0, 1, 8), 4)),
    ("grid", lambda: solve(absorbing=fj.Absorbing(7, 8))),
    ("steps", lambda: fj.solve(nonlinear(), GRID, 0)),
    ("steps", lambda: fj.solve(nonlinear(), GRID, 0.1)),
    ("steps", lambda: fj.solve(nonlinear(), GRID, [0, 0.5, 0.9])),
    ("steps", lambda: jax.jit(lambda steps: fj.solve(nonlinear(), GRID, steps))(4)),
    ("order", lambda: fj.solve(nonlinear(), GRID, 4, order=1)),
    ("save", lambda: fj.solve(nonlinear(), GRID, 4, save=[2])),
    ("scheme", lambda: fj.solve(nonlinear(), GRID, 4, scheme="tensor")),
    ("absorbing", lambda: fj.solve(nonlinear(absorbing=BOX), GRID, 4, scheme=fj.TensorScheme())),
    ("absorbing", lambda: fj.solve(nonlinear(absorbing=BOX), fj.Grid(-1, 1, 8, True), 4)),
    ("x", lambda: solve().y(7)),
    ("t", lambda: solve().y(0, 0.5)),
    ("region", lambda: fj.tune(nonlinear(), (1, 0), 1e-3)),
    ("tol", lambda: fj.tune(nonlinear(), (0, 1), 0)),
    ("tune", lambda: jax.jit(lambda rate: fj.tune(nonlinear(rate), (0, 1), 1e-3))(1.0)),
    ("solution", lambda: fj.sample_paths(nonlinear(), solve(), 0, jax.random.key(0), 4)),
    ("rate_up", lambda: fin.Kou(0.2, 1, 0.5, 0.9, 2)),
    ("kind", lambda: fin.European("straddle", 100, 1)),
    ("spot", lambda: fin.price(fin.BlackScholes(0.2), fin.European("put", 100, 1), -1)),
]


@pytest.mark.parametrize(("name", "call"), BAD_INPUT, ids=[name for name, _ in BAD_INPUT])
def test_bad_input_is_named(name, call):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        call()
