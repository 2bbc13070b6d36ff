"""The monotone scheme's operations on one grid."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .equation import Equation

_CELL = (np.arange(8) - 3.5) / 8  # Data are averaged over these points of each cell.


class Mesh(NamedTuple):
    nodes: jax.Array
    places: jax.Array  # The nodes, held within a span. Data are read here.
    spacing: float
    coarsest: float
    landing: jax.Array  # The Fourier transform of the chances to land so many nodes away.
    blur: float  # The variance that landing on nodes adds to a jump, in cells squared.
    largest_correction: float


def coefficients(equation: Equation, t, x, y, a) -> tuple:
    """The drift between jumps, the noise, and the rate of jumps from all sources."""
    drift, noise = equation.drift(t, x, y, a), equation.diffusion(t, x, y, a)
    if not equation.law:
        return drift, noise, 0.0
    intensity = equation.intensity(t, x, a)
    compensator = intensity * equation.law.mean if equation.compensated else 0.0
    return drift - compensator, noise, intensity * len(equation.law.measures)


def _padded(u: jax.Array, width: int) -> jax.Array:
    """Beyond the grid, u stays level."""
    return jnp.pad(u, [(width, width)] + [(0, 0)] * (u.ndim - 1), mode="edge")


def rate_of_change(equation: Equation, mesh: Mesh, t: jax.Array, u: jax.Array) -> jax.Array:
    """−∂u/∂t."""
    slopes = jnp.diff(_padded(u, 2), axis=0) / mesh.spacing
    bends = jnp.diff(slopes, axis=0)
    left, right, bend = slopes[1:-2], slopes[2:-1], bends[1:-1]
    from_left = left + _correction(bend, bends[:-2], mesh.largest_correction)
    from_right = right - _correction(bend, bends[2:], mesh.largest_correction)
    jump = 0 * u
    if equation.law:
        half, sources = len(u) // 2, len(equation.law.measures)
        landed = jnp.fft.irfft(jnp.fft.rfft(_padded(u, half).T) * mesh.landing).T
        excess = mesh.blur / 2 * jnp.diff(landed, 2, axis=0)[half - 1 : 1 - half]
        bound = mesh.largest_correction * mesh.spacing
        jump = (landed[half:-half] - jnp.clip(excess, -bound, bound)) / sources - u

    def at(x, y, central, from_left, from_right, curvature, jump):
        def under(a):
            drift, noise, intensity = coefficients(equation, t, x, y, a)
            # Upwind where the coarsest grid needs it, so that the error has one form on all three.
            upwind = jnp.where(drift > 0, from_right, from_left)
            slope = jnp.where(abs(drift) * mesh.coarsest > noise**2, upwind, central)
            gamma = intensity * jump
            linear = drift * slope + noise**2 / 2 * curvature + gamma
            return linear + equation.generator(t, x, y, noise * slope, gamma, a)

        return _best(equation, under)

    derivatives = (left + right) / 2, from_left, from_right, bend / mesh.spacing
    return jax.vmap(at)(mesh.places, u, *derivatives, jump)


def _correction(here: jax.Array, beside: jax.Array, bound: float) -> jax.Array:
    """Half a second difference, weighted to give a slope order 3. It is 0 beside a kink."""
    limits = abs(2 * here + beside) / 6, abs(here), abs(beside), bound
    return jnp.where(here * beside > 0, jnp.sign(here) * functools.reduce(jnp.minimum, limits), 0)


def _best(equation: Equation, rate: Callable) -> jax.Array:
    """The best of `rate(a)`. On an interval it must be a parabola in a, as `rough` makes it."""
    values = [rate(a) for a in equation.controls or [0.0]]
    if isinstance(equation.controls, tuple):
        middle, radius = np.mean(equation.controls), np.ptp(equation.controls) / 2
        bend = values[0] - 2 * rate(middle) + values[1]
        vertex = jnp.where(bend != 0, (values[0] - values[1]) / (2 * bend), 0)
        values.append(rate(middle + radius * jnp.clip(vertex, -1, 1)))
    return functools.reduce(jnp.maximum if equation.maximize else jnp.minimum, values)


def averaged(function: Callable, mesh: Mesh) -> jax.Array:
    return jax.vmap(jax.vmap(function))(mesh.places[:, None] + mesh.spacing * _CELL).mean(axis=1)


def is_inside(equation: Equation, x: jax.Array, spacing: float) -> jax.Array:
    lower, upper = equation.sides[:2] if equation.sides else (-np.inf, np.inf)
    return (x > lower + spacing / 2) & (x < upper - spacing / 2)


def held(equation: Equation, mesh: Mesh, t: jax.Array, u: jax.Array) -> jax.Array:
    """u, raised to an obstacle that always applies, and at the sides' value beyond them."""

    def at(node, x, y):
        if equation.obstacle and equation.exercise_times is None:
            y = jnp.maximum(y, equation.obstacle(t, x))
        if equation.sides:
            y = jnp.where(is_inside(equation, node, mesh.spacing), y, equation.sides.value(t, x))
        return y

    return jax.vmap(at)(mesh.nodes, mesh.places, u)


def interpolant(equation: Equation, mesh: Mesh, t: jax.Array, u: jax.Array) -> Callable:
    """u between the nodes, as an event's rule reads it."""
    bends = jnp.diff(_padded(u, 1), 2, axis=0)

    def later(x):
        position = jnp.clip((x - mesh.nodes[0]) / mesh.spacing, 0, len(u) - 2)
        cell, share = position.astype(int), position % 1
        bend = _correction(bends[cell], bends[cell + 1], mesh.largest_correction * mesh.spacing)
        value = (1 - share) * u[cell] + share * u[cell + 1] - share * (1 - share) * bend
        if not equation.sides:
            return value
        return jnp.where(is_inside(equation, x, 0), value, equation.sides.value(t, x))

    return later
