"""Changes of variable. Each turns a problem into one that looks different, and keeps its answer."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .draw import Draw
from .equation import Equation, Posed, Sides


class Change(NamedTuple):
    """How the new t, x and y stand to the old."""

    old_x: Callable = lambda x: x
    new_x: Callable = lambda old, x: old  # What the old state leaves open is taken from x.
    old_y: Callable = lambda t, x, y: y
    new_y: Callable = lambda t, x, old: old
    time_unit: float = 1.0


class Changed(NamedTuple):
    equation: Equation
    points: np.ndarray
    change: Change


def _conjugated(old: Equation, change: Change, **coefficients) -> Equation:
    """The equation with these coefficients, and with all its data carried over."""
    old_x, new_x, old_y, new_y, unit = change
    carried = lambda data: data and (lambda t, x: new_y(t, x, data(t / unit, old_x(x))))
    stretched = lambda times: None if times is None else unit * times

    def rule(t, x, u):
        later = lambda there: old_y(t, new_x(there, x), u(new_x(there, x)))
        return new_y(t, x, old.rule(t / unit, old_x(x), later))

    new = old._replace(
        horizon=unit * old.horizon,
        terminal=lambda x: new_y(unit * old.horizon, x, old.terminal(old_x(x))),
        obstacle=carried(old.obstacle),
        ceiling=carried(old.ceiling),
        exercise_times=stretched(old.exercise_times),
        dates=stretched(old.dates),
        rule=old.rule and rule,
        switches=tuple(map(stretched, old.switches)),
        **coefficients,
    )
    return new._replace(sides=new.sides and new.sides._replace(value=carried(old.sides.value)))


def to_prices(draw: Draw, old: Equation, points: np.ndarray, reach: float) -> Changed:
    """x becomes exp(x / length), so that drift, noise and jumps all vanish at 0."""
    jump = 4 * old.law.scale if old.law else 0  # A longer jump might have no mean.
    length = max(draw.uniform(0.1, 0.5) * reach, abs(points).max() / 2, jump)
    log = lambda x: length * jnp.log(jnp.maximum(x, 1e-30))
    change = Change(old_x=log, new_x=lambda old, x: jnp.exp(old / length))

    def drift(t, x, y, a):
        noise = old.diffusion(t, log(x), y, a) / length
        growth = old.drift(t, log(x), y, a) / length + noise**2 / 2
        if old.law and old.compensated:
            growth += old.intensity(t, log(x), a) * old.law.cumulant(1 / length)
        return x * growth

    price = lambda side: jnp.exp(side / length)
    new = _conjugated(
        old,
        change,
        drift=drift,
        diffusion=lambda t, x, y, a: x * old.diffusion(t, log(x), y, a) / length,
        generator=lambda t, x, y, z, gamma, a: old.generator(t, log(x), y, z, gamma, a),
        intensity=lambda t, x, a: old.intensity(t, log(x), a),
        size=lambda t, x, e: x * jnp.expm1(e / length),
        sides=old.sides and Sides(price(old.sides.lower), price(old.sides.upper), None),
    )
    return Changed(new, np.exp(points / length), change)


def to_two_states(draw: Draw, old: Equation, points: np.ndarray) -> Changed:
    """A second state is sheared into the first, and a wave in it is added to Y.

    The two noises are correlated, and the second may be absent. Sides must lie along the axes, so
    a problem with sides is not sheared.
    """
    horizon, width = old.horizon, np.ptp(points)
    noise = draw.pick([0.0, 1.0, 1.0]) * draw.log_uniform(0.1, 0.7) * width / horizon**0.5
    velocity, k = draw.uniform(-0.5, 0.5) * width / horizon, draw.uniform(1, 3) / width
    correlation = draw.uniform(-0.8, 0.8)
    second = noise * np.array([correlation, (1 - correlation**2) ** 0.5])
    shear = 0.0 if old.sides else draw.uniform(-0.8, 0.8)
    along_first, along_second = np.array([1.0, 0.0]), np.array([shear, 1.0])

    angle = lambda t, x: k * (x[1] + velocity * (horizon - t))
    height = lambda t: 0.2 * jnp.exp(-((k * noise) ** 2) * (horizon - t) / 2)
    wave = lambda t, x: 0.2 + height(t) * jnp.sin(angle(t, x))
    wave_slope = lambda t, x: k * height(t) * jnp.cos(angle(t, x))
    first = lambda x: x[0] - shear * x[1] if shear else x[0]
    change = Change(
        old_x=first,
        new_x=lambda old, x: jnp.array([old + shear * x[1], x[1]]),
        old_y=lambda t, x, y: y - wave(t, x),
        new_y=lambda t, x, old: old + wave(t, x),
    )

    def drift(t, x, y, a):
        own = old.drift(t, first(x), y - wave(t, x), a)
        return jnp.array([own + shear * velocity, velocity])

    def diffusion(t, x, y, a):
        own = old.diffusion(t, first(x), y - wave(t, x), a)
        return jnp.array([[own + shear * second[0], shear * second[1]], second])

    def generator(t, x, y, z, gamma, a):
        own_z = z[..., 0] - second[0] * wave_slope(t, x)
        return old.generator(t, first(x), y - wave(t, x), own_z, gamma, a)

    size = old.size or (lambda t, x, e: e)
    new = _conjugated(
        old,
        change,
        drift=drift,
        diffusion=diffusion,
        generator=generator,
        intensity=lambda t, x, a: old.intensity(t, first(x), a),
        size=lambda t, x, e: jnp.array([size(t, first(x), e), 0.0]),
        sides=old.sides
        and Sides(
            jnp.array([old.sides.lower, -np.inf]), jnp.array([old.sides.upper, np.inf]), None
        ),
    )
    others = width / 4 * np.sin(2.4 * np.arange(len(points)))
    return Changed(new, np.outer(points, along_first) + np.outer(others, along_second), change)


def to_logarithm(draw: Draw, old: Equation, points: np.ndarray) -> Changed:
    """Y becomes log(1 + cY) / c, whose generator is quadratic in Z and exponential in each jump."""
    c = draw.log_uniform(0.5, 5)
    old_y = lambda t, x, y: jnp.expm1(c * y) / c
    change = Change(old_y=old_y, new_y=lambda t, x, old: jnp.log1p(c * old) / c)

    def generator(t, x, y, z, gamma, a):
        old_z = (z.T * jnp.exp(c * y)).T  # Y's axis comes first.
        own = old.generator(t, x, old_y(t, x, y), old_z, None, a) * jnp.exp(-c * y)
        squares = z**2 if z.ndim == y.ndim else jnp.sum(z**2, axis=-1)
        return own + c * squares / 2 + (gamma if old.law else 0)

    new = _conjugated(
        old,
        change,
        drift=lambda t, x, y, a: old.drift(t, x, old_y(t, x, y), a),
        diffusion=lambda t, x, y, a: old.diffusion(t, x, old_y(t, x, y), a),
        generator=generator,
        integrand=lambda t, x, e, u: jnp.expm1(c * u) / c - u,
    )
    return Changed(new, points, change)


def to_other_units(draw: Draw, old: Equation, points: np.ndarray) -> Changed:
    """Each state, t and Y get a unit from 1e-9 to 1e9, and x may get a distant origin."""
    shape = points.shape[1:]
    metre = np.reshape([draw.log_uniform(1e-9, 1e9) for _ in np.ndindex(shape)], shape)
    second, coin = draw.log_uniform(1e-9, 1e9), draw.log_uniform(1e-9, 1e9)
    origin = metre * np.ptp(points, axis=0) * draw.pick([0.0, 0.0, 300.0])
    old_x, new_x = lambda x: (x - origin) / metre, lambda old, x=None: origin + metre * old
    change = Change(old_x, new_x, lambda t, x, y: y / coin, lambda t, x, old: coin * old, second)
    per_noise = (metre[:, None] if shape else metre) / second**0.5

    def generator(t, x, y, z, gamma, a):
        in_old_units = y / coin, z * second**0.5 / coin, gamma * second / coin
        return coin / second * old.generator(t / second, old_x(x), *in_old_units, a)

    reward = lambda t, x: coin / metre * old.mirrors.value(t / second, old_x(x))
    switch_size = lambda t, x, i, j: metre * old.switch_size(t / second, old_x(x), i, j)
    size = old.size or (lambda t, x, e: e)
    integrand = lambda t, x, e, u: coin * old.integrand(t / second, old_x(x), e, u / coin)
    new = _conjugated(
        old,
        change,
        drift=lambda t, x, y, a: metre / second * old.drift(t / second, old_x(x), y / coin, a),
        diffusion=lambda t, x, y, a: per_noise * old.diffusion(t / second, old_x(x), y / coin, a),
        generator=generator,
        intensity=lambda t, x, a: old.intensity(t / second, old_x(x), a) / second,
        size=lambda t, x, e: metre * size(t / second, old_x(x), e),
        integrand=old.integrand and integrand,
        sides=old.sides and Sides(new_x(old.sides.lower), new_x(old.sides.upper), None),
        mirrors=old.mirrors and Sides(*map(new_x, old.mirrors[:2]), reward),
        rates=None if old.rates is None else old.rates / second,
        switch_size=old.switch_size and switch_size,
    )
    return Changed(new, new_x(points), change)


def draw_changes(draw: Draw, posed: Posed, reach: float) -> list[Changed]:
    """The problem as it was posed, and then after each of the changes that are drawn."""
    equation, law, one_state = posed.equation, posed.equation.law, posed.points.ndim == 1
    # Only a change of units carries a reward, or the jump at a switch, over as it is.
    bends = one_state and not (equation.mirrors or equation.switch_size)
    endless = equation.horizon == np.inf
    chosen = {
        functools.partial(to_prices, reach=reach): draw.has(
            "varying coefficients", 0.2, bends and (not law or law.light_tails)
        ),
        to_two_states: draw.has("two states", 0.17, bends and not (endless or equation.others)),
        to_logarithm: draw.has("quadratic", 0.2, posed.positive),
        to_other_units: draw.has("units", 0.25),
    }
    if "two states" not in draw.features:
        draw.note("one state")
    stages = [Changed(posed.equation, posed.points, Change())]
    for change in filter(chosen.get, chosen):
        old, points = stages[-1][:2]
        # Every regime is changed by the same draws.
        others = tuple(change(copy.deepcopy(draw), each, points).equation for each in old.others)
        new = change(draw, old, points)
        stages.append(new._replace(equation=new.equation._replace(others=others)))
    return stages
