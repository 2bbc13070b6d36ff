"""Seeded random problems whose answers come from NumPy formulas, not from the solver."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj

LAWS = ("normal", "uniform", "exponential", "double", "discrete", "density")


class Case(NamedTuple):
    family: str
    problem: fj.FBSDE
    region: tuple[float, float]
    tol: float
    exact: Callable
    fluxes: Callable | None = None  # Z and Γ. Either may be None.


def random_case(seed):
    """Seeds take turns over the mark laws, and over smooth and kinked problems."""
    rng = np.random.default_rng(seed)
    law = LAWS[seed % len(LAWS)]
    kind = "state-dependent" if seed % 100 >= 98 else ("smooth", "kinked")[seed // 6 % 2]
    horizon = log_uniform(rng, 1 / 365, 10)
    intensity = 0.0 if rng.random() < 0.08 else log_uniform(rng, 0.1, 200)
    scale = rng.uniform(0.05, 0.3) / np.sqrt(max(1, intensity * horizon / 10))
    marks, moment = _random_law(rng, law, scale)
    build = _kinked if kind == "kinked" else _smooth
    problem, *known = build(rng, horizon, intensity, marks, moment, kind == "state-dependent")
    lower = rng.uniform(-0.4, 0.1)
    region = lower, lower + rng.uniform(0.05, 0.8)
    return Case(f"{kind} {law}", problem, region, log_uniform(rng, 1e-8, 1e-3), *known)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_law(rng, name, scale):
    """A law, and its moment generating function."""
    a, b = scale * rng.uniform(-1.5, -0.3), scale * rng.uniform(0.3, 1.2)
    p = rng.uniform(0.2, 0.8)
    between = lambda s: (np.exp(s * b) - np.exp(s * a)) / s
    if name == "normal":
        return fj.Normal(a / 2, b), lambda s: np.exp(s * a / 2 + (s * b) ** 2 / 2)
    if name == "uniform":
        return fj.Uniform(a, b), lambda s: between(s) / (b - a)
    if name == "exponential":
        return fj.Exponential(1 / b), lambda s: 1 / (1 - s * b)
    if name == "double":
        law = fj.DoubleExponential(p, 1 / b, -1 / a)
        return law, lambda s: p / (1 - s * b) + (1 - p) / (1 - s * a)
    if name == "discrete":
        return fj.Discrete(
            [a, b], [p, 1 - p]
        ), lambda s: p * np.exp(s * a) + (1 - p) * np.exp(s * b)
    slope = p / scale
    return fj.Density(
        lambda e: jnp.exp(slope * e), a, b
    ), lambda s: between(s + slope) / between(slope)


def _derivative(moment, s):
    """By Cauchy's integral formula, which loses no digits."""
    circle = 0.25 * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    return float(np.mean(moment(s + circle) / circle).real)


def _smooth(rng, horizon, intensity, marks, moment, varying):
    """u = sin(k·x + w·t + phase) + slope·x, under a generator nonlinear in y, z and Γ."""
    k, w, phase = rng.uniform(0.5, 3), rng.uniform(-1, 1), rng.uniform(0, 6)
    slope, drift, level, tilt = rng.uniform([-0.5, -0.3, 0.1, 0.1], [0.5, 0.3, 0.8, 0.4])
    sigma = (lambda t, x: level * (1 + 0.3 * jnp.cos(x + t))) if varying else lambda t, x: level
    plain = complex(intensity * (moment(1j * k) - 1 - 1j * k * _derivative(moment, 0)))
    weighted = complex(intensity * (moment(1j * k + tilt) - moment(tilt)))
    on_line = intensity * _derivative(moment, tilt)
    nonlinear = lambda y, z, gamma: (
        0.3 * jnp.cos(y) - 0.4 * y + 0.2 * jnp.tanh(z) + 0.1 * jnp.sin(gamma)
    )

    def generator(t, x, y, z, gamma):
        sin, cos = jnp.sin(k * x + w * t + phase), jnp.cos(k * x + w * t + phase)
        u, u_x = sin + slope * x, k * cos + slope
        jumps = plain.real * sin + plain.imag * cos
        linear = w * cos + drift * u_x - (sigma(t, x) * k) ** 2 / 2 * sin + jumps
        exact_gamma = weighted.real * sin + weighted.imag * cos + slope * on_line
        return nonlinear(y, z, gamma) - nonlinear(u, sigma(t, x) * u_x, exact_gamma) - linear

    problem = fj.FBSDE(
        drift=drift,
        diffusion=sigma,
        jumps=fj.Jumps(intensity, marks, weight=lambda e: jnp.exp(tilt * e)),
        generator=generator,
        terminal=lambda x: jnp.sin(k * x + w * horizon + phase) + slope * x,
        horizon=horizon,
    )

    def fluxes(x):
        wave = np.exp(1j * (k * x + phase))
        return sigma(0.0, x) * (k * wave.real + slope), (weighted * wave).imag + slope * on_line

    return problem, lambda x: np.sin(k * x + phase) + slope * x, fluxes


def _kinked(rng, horizon, intensity, marks, moment, varying):
    """A put, a call or a digital in the log price, discounted, against a Fourier integral."""
    strike, drift, sigma, rate = rng.uniform([-0.2, -0.1, 0.1, 0], [0.2, 0.1, 0.5, 0.08])
    puts, calls, digitals = np.eye(3)[rng.integers(3)] * rng.choice([1.0, 100.0])
    mean = _derivative(moment, 0)

    def terminal(x):
        gain = jnp.exp(x - strike) - 1
        return puts * jnp.maximum(-gain, 0) + calls * jnp.maximum(gain, 0) + digitals * (x < strike)

    def expected(s):
        jumps = intensity * (moment(s) - 1 - s * mean)
        return np.exp(horizon * (s * drift + (s * sigma) ** 2 / 2 + jumps))

    def exact(x, symbol=None):
        """The solution, or after an operator that scales exp(s·x) by `symbol(s)`, and 1 by 0."""
        constant, symbol = symbol is None, symbol or (lambda s: 1)
        spacing = 0.04
        s = -0.5 + 1j * np.arange(spacing / 2, 10 / (sigma * np.sqrt(horizon)), spacing)
        terms = symbol(s) * expected(s) * ((puts + calls) / (s * (s - 1)) - digitals / s)
        below = np.array([np.sum(np.exp(s * (point - strike)) * terms).real for point in x])
        parity = calls * (np.exp(x - strike) * symbol(1.0) * expected(1.0) - constant)
        return np.exp(-rate * horizon) * (spacing / np.pi * below + parity)

    problem = fj.FBSDE(
        drift=drift,
        diffusion=sigma,
        jumps=fj.Jumps(intensity, marks),
        generator=lambda t, x, y, z, gamma: -rate * y,
        terminal=terminal,
        horizon=horizon,
    )
    symbols = lambda s: sigma * s, lambda s: intensity * (moment(s) - 1)
    return problem, exact, lambda x: tuple(exact(x, symbol) for symbol in symbols)
