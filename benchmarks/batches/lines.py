"""The nonlinear family by the method of lines, under diffrax and `vmap`, on every core.

The state is a cosine series, so all members share the matrices of the transforms, whatever their
domains. `benchmarks.peers.lines` would make a matrix for each member.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..gpu.workers import cores
from .references import POINTS

METHODS = "Bosh3", "Tsit5", "Dopri8"
_SAMPLES = 4  # Of the final value, for each mode, so that it does not alias.


def build(method, chunk, rows, modes, steps, margin, deviations):
    """The domain reaches `margin` and so many `deviations` of X from the points' centre."""
    padded = np.resize(rows, (-(-len(rows) // chunk), chunk, rows.shape[1]))
    solve = lambda rows: np.asarray(
        _program(method, int(modes))(rows, int(steps), float(margin), float(deviations))
    )

    def call():
        if len(padded) == 1:
            return solve(padded[0])[: len(rows)]
        with ThreadPoolExecutor(cores()) as pool:
            return np.concatenate(list(pool.map(solve, padded)))[: len(rows)]

    return call


@functools.cache
def _program(method, modes):
    orders, centre = np.arange(modes), POINTS.mean()
    nodes = lambda count: np.pi * (np.arange(count) + 0.5) / count
    cosines = lambda count: np.cos(np.outer(nodes(count), orders))
    to_series = lambda count: cosines(count) * np.where(orders, 2, 1) / count
    sines = np.sin(np.outer(orders, nodes(modes)))
    sines_to_series = sines @ to_series(modes)

    def solve(row, steps, margin, deviations):
        sigma, intensity, mean, std = row
        reach = margin + deviations * jnp.sqrt(sigma**2 + intensity * (mean**2 + std**2))
        k = np.pi * orders / (2 * reach)
        gamma = intensity * (jnp.exp(1j * k * mean - (k * std) ** 2 / 2) - 1)
        linear = 1.2 * gamma - 1j * k * intensity * mean - (k * sigma) ** 2 / 2 - 0.05

        def slope(t, u, args):
            z = (-sigma * k * u) @ sines
            odd = (linear.imag * u) @ sines_to_series
            return linear.real * u - odd + 0.1 * jnp.tanh(z) @ to_series(modes)

        x = centre + reach * (2 * nodes(_SAMPLES * modes) / np.pi - 1)
        result = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            getattr(diffrax, method)(),
            t0=0.0,
            t1=1.0,
            dt0=1 / steps,
            y0=jnp.tanh(x) @ to_series(_SAMPLES * modes),
            # The leanest loop diffrax has: no checkpoints, no step limit, no host callback.
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        return jnp.cos(jnp.outer(POINTS - centre + reach, k)) @ result.ys[0]

    return jax.jit(jax.vmap(solve, (0, None, None, None)))
