"""The two examples of Zhao, Zhang and Zhang, with their exact solutions."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._problem.fbsde import FBSDE, Jumps
from ._problem.marks import Uniform

__all__ = ["Example", "example_1", "example_2"]


class Example(NamedTuple):
    """A problem, and a function `exact(t, x)` that returns its (Y, Z, Γ)."""

    problem: FBSDE
    exact: Callable[[float, Array], tuple[Array, Array, Array]]


def example_1() -> Example:
    """Brownian motion with uniform jumps, and the solution sin(x + t) + 2."""

    def exact(t: float, x: Array) -> tuple[Array, Array, Array]:
        return jnp.sin(x + t) + 2, jnp.cos(x + t), 2 * (jnp.sin(1.0) - 1) * jnp.sin(x + t)

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        u = jnp.sin(x + t) + 2
        return (y - 2) * jnp.exp(y - u) / 2 - z * y / u - gamma

    problem = FBSDE(
        diffusion=1.0,
        jumps=Jumps(2.0, Uniform(-1.0, 1.0)),
        generator=generator,
        terminal=lambda x: exact(1.0, x)[0],
        horizon=1.0,
    )
    return Example(problem, exact)


def example_2() -> Example:
    """Coefficients that depend on (t, x), and the solution (sin t + 2)·exp(−x).

    The generator has the term −cos(t)·exp(−x), which the paper leaves out.
    """
    drift = lambda t, x: jnp.sin(2 * x + t)
    diffusion = lambda t, x: jnp.cos(x) + t + 2
    solution = lambda t, x: (jnp.sin(t) + 2) * jnp.exp(-x)

    def exact(t: float, x: Array) -> tuple[Array, Array, Array]:
        u = solution(t, x)
        return u, -diffusion(t, x) * u, 2 * (jnp.sinh(1.0) - 1) * u

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        sigma = diffusion(t, x)
        transport = drift(t, x) * y * z / (sigma * solution(t, x))
        return -transport - sigma**2 * y / 2 - gamma - jnp.cos(t) * jnp.exp(-x)

    problem = FBSDE(
        drift=drift,
        diffusion=diffusion,
        jumps=Jumps(2.0, Uniform(-1.0, 1.0)),
        generator=generator,
        terminal=lambda x: solution(1.0, x),
        horizon=1.0,
    )
    return Example(problem, exact)
