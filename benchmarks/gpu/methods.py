"""A small problem for every method, as a function of one number that enters it throughout.

`benchmarks.gpu` compares each on a GPU and a CPU, `benchmarks.launches` compiles each for an H100,
and the tests lower each for CUDA. To add a method to all three, add a line to `METHODS`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance

# `tune` picks these three, and no public name does.
from fbsde_jax._methods.nodal import CompactScheme, DenseScheme
from fbsde_jax._methods.spectral import HybridScheme


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """`problem(a)` is solved at a fixed setting, so that every device does the same sums."""

    problem: Callable[[Any], Any]
    grid: Callable[[], Any]  # Made late, in the precision of the solve.
    x: Any
    scheme: Any = None
    steps: int = 16
    fields: str = "yz"

    def __call__(self):
        return self.values

    def values(self, a):
        """The fields at the points `x`, one after the other."""
        solution = fj.solve(self.problem(a), self.grid(), self.steps, scheme=self.scheme)
        return jnp.hstack(
            [getattr(solution, name)(np.array(self.x)).ravel() for name in self.fields]
        )


def with_gradient(function):
    """The values, and the derivative of their sum in reverse mode."""

    def both(a):
        values, pull_back = jax.vjp(function, a)
        return values, pull_back(jnp.ones_like(values))[0]

    return both


def _generator(t, x, y, z, gamma):
    return -0.2 * jnp.sin(y) + 0.1 * jnp.tanh(jnp.sum(z)) + 0.2 * gamma


def _put(x):
    return jnp.maximum(1 - jnp.exp(x), 0)


def rough(a):
    """With a kink and little noise, the shortest wave lasts, and the drift makes it complex."""
    return fj.FBSDE(
        drift=0.7 * a,
        diffusion=0.03 * a,
        jumps=fj.Jumps(a, fj.Normal(-0.1, 0.2)),
        generator=_generator,
        terminal=lambda x: a * abs(jnp.sin(x - 0.3)),
        horizon=0.5,
    )


def rough_in_two_states(a):
    mixing = np.array([[1.0, 0.3], [-0.2, 1.0]])
    marks = fj.MultivariateNormal([0.1, -0.1], a * (0.02 * np.eye(2) + 0.01))
    return fj.FBSDE(
        drift=a * np.array([0.7, -0.4]),
        diffusion=0.1 * a * mixing,
        jumps=fj.Jumps(a, marks),
        generator=lambda t, x, y, z, gamma: _generator(t, x, y, mixing @ z, gamma),
        terminal=lambda x: a * abs(jnp.sin(x[0] - 0.3)) * abs(jnp.sin(x[1] - 0.2)),
        horizon=0.5,
    )


def merton_put(a, **features):
    return fj.FBSDE(
        drift=0.03,
        diffusion=0.2 * a,
        jumps=fj.Jumps(a, fj.Normal(-0.1, 0.15)),
        generator=lambda t, x, y, z, gamma: -0.05 * a * y,
        terminal=_put,
        horizon=1.0,
        **features,
    )


def american(a):
    return merton_put(a, obstacle=lambda t, x: _put(x))


def with_dividends(a):
    return merton_put(a, events=fj.Events([0.3, 0.7], lambda t, x, u: u(x - 0.02 * a)))


def in_a_box(a):
    return fj.FBSDE(
        drift=lambda t, x: -0.3 * a * x,
        diffusion=lambda t, x: 0.4 + 0.1 * a * jnp.sin(x),
        jumps=fj.Jumps(a, fj.Normal(-0.1, 0.2), size=lambda t, x, e: e * jnp.cos(x / 2)),
        generator=_generator,
        terminal=lambda x: jnp.cos(np.pi * x / 2),
        absorbing=fj.Absorbing(-1.0, 1.0, 0.0),
        horizon=0.5,
    )


def stochastic_volatility(a):
    volatility = lambda x: 0.3 + 0.1 * jnp.tanh(x[1])
    return fj.FBSDE(
        drift=lambda t, x: jnp.array([0.5 + 0.1 * x[1], -a * x[1]]),
        diffusion=lambda t, x: jnp.array([[volatility(x), 0.0], [-0.2 * a, 0.3]]),
        jumps=fj.Jumps(a, fj.Normal(-0.1, 0.2), size=lambda t, x, e: jnp.array([e, 0.0])),
        generator=_generator,
        terminal=lambda x: a * jnp.sin(x[0]) + 0.1 * jnp.cos(x[1]),
        horizon=0.5,
    )


def levy_in_a_box(a):
    return fj.FBSDE(
        drift=0.1 * a,
        diffusion=0.2,
        jumps=fj.CGMY(0.8 * a, 4.0, 6.0, 0.5),
        generator=_generator,
        terminal=lambda x: jnp.cos(np.pi * x / 2),
        absorbing=fj.Absorbing(-1.0, 1.0, 0.0),
        horizon=0.5,
    )


def uncertain_volatility(a):
    family = lambda sigma: fj.FBSDE(diffusion=a * sigma, terminal=jnp.sin, horizon=0.5)
    return fj.Controlled(family, [0.3, 0.5])


def steering(a):
    def family(speed):
        cost = lambda t, x, y, z, gamma: -a * speed**2 / 2
        return fj.FBSDE(drift=speed, diffusion=0.4, generator=cost, terminal=jnp.sin, horizon=0.5)

    return fj.Controlled(family, fj.Interval(-2.0, 2.0))


def burgers(a):
    drift = lambda t, x, y, z, gamma: a * y
    return fj.CoupledFBSDE(drift=drift, diffusion=0.5, terminal=jnp.sin, horizon=0.5)


def four_states(a, jumps=None):
    return fj.FBSDE(
        diffusion=0.4 * a * np.eye(4),
        jumps=jumps,
        generator=lambda t, x, y, z, gamma: -z @ z / 2 + 0.2 * gamma,
        terminal=lambda x: jnp.log(1 + x @ x),
        horizon=0.5,
    )


def four_states_with_jumps(a):
    return four_states(a, fj.Jumps(a, fj.Normal(0.1, 0.2), size=lambda t, x, e: e * np.ones(4)))


def europeans():
    model = lambda a: finance.Heston(0.04 * a, 1.5, 0.05, 0.4 * a, -0.6, rate=0.03)
    puts = finance.European("put", np.array([0.9, 1.0, 1.1]), 1.0)
    pricer = finance.Pricer(model(1.0), puts, 1.0, tol=1e-4)
    return lambda a: pricer.price(model(a), puts, 1.0)


def _circle():
    return fj.Grid(-np.pi, np.pi, 96, periodic=True)


def _line(edge, points=128):
    return lambda: fj.Grid(-edge, edge, points)


def _torus():
    return fj.Grid([-np.pi] * 2, [np.pi] * 2, [16, 24], periodic=True)


def _cylinder():
    return fj.Grid([-np.pi, -2], [np.pi, 2], [72, 24], periodic=[True, False])


def _cloud():
    return fj.Cloud(_START, 2048, key=jax.random.key(0))


_X, _XX, _START = [-0.3, 0.05, 0.4], [[-0.3, 0.2], [0.4, -0.1]], [0.5] * 4
_FOURIER, _DIFFERENCES = fj.FourierScheme(), fj.FiniteDifferenceScheme()
_TENSOR = fj.TensorScheme(mark_nodes=3, brownian_nodes=3)

# Calling one, outside any transformation, gives a function of a number near 1.
METHODS = {
    "Fourier": Method(rough, _circle, _X, _FOURIER),
    "Fourier, two states": Method(rough_in_two_states, _torus, _XX, _FOURIER),
    "Fourier, obstacle": Method(american, _line(2), _X, _FOURIER),
    "Fourier, events": Method(with_dividends, _line(2), _X, _FOURIER),
    "Differences, box": Method(in_a_box, _line(1), _X, _DIFFERENCES),
    "Differences, two states": Method(stochastic_volatility, _cylinder, _XX, _DIFFERENCES),
    "Tensor": Method(rough, _circle, _X, _TENSOR),
    "Hybrid": Method(stochastic_volatility, _cylinder, _XX, HybridScheme(axis=1)),
    "Compact": Method(american, _line(2), _X, CompactScheme()),
    # On a finer grid, its own round-off in float32 would pass for a disagreement.
    "Dense": Method(levy_in_a_box, _line(1, 16), _X, DenseScheme()),
    "Control, candidates": Method(uncertain_volatility, _circle, _X),
    "Control, interval": Method(steering, _circle, _X),
    "Coupling": Method(burgers, _circle, _X),
    "Cloud": Method(four_states, _cloud, _START, steps=4, fields="y"),
    "Cloud, jumps and Z": Method(four_states_with_jumps, _cloud, _START, steps=4),
    "Europeans": europeans,
}
