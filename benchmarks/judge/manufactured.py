"""A smooth u is chosen, and the generator gets the source that makes it the solution."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .draw import Draw
from .equation import Equation, Posed, Sides
from .motion import Motion, draw_dates, draw_motion, draw_switch


class Wave:
    """u = sin(kx + ωt + phase) + a ramp in t that ends at a switch, with its derivatives."""

    def __init__(self, draw: Draw, motion: Motion, components: tuple[int, ...]) -> None:
        horizon = motion.horizon
        self.k = draw.log_uniform(0.3, 3) / min(motion.spread(horizon), 1)
        frequency = draw.pick([-1, 1]) * draw.uniform(0.5, 4) / horizon
        self.frequency = draw.vary("frequency", frequency, 5 * frequency)
        phase = draw.uniform(0, 6)
        self.phase = draw.vary("phase", phase, phase + 2, unit=1.0) + np.arange(
            np.prod(components)
        ).reshape(components)
        self.switch = draw_switch(draw, horizon) if draw.has("switches", 0.25) else None
        self.ramp = 1 / horizon

    def __call__(self, t, x):
        wave = self.times(1, t, x)
        return wave if self.switch is None else wave + self.ramp * jnp.maximum(self.switch - t, 0)

    def times(self, factor: complex, t, x):
        """The wave after an operator that multiplies exp(ikx) by `factor`."""
        angle = self.k * x + self.frequency * t + self.phase
        return np.real(factor) * jnp.sin(angle) + np.imag(factor) * jnp.cos(angle)

    def rate(self, t, x):
        wave = self.frequency * self.times(1j, t, x)
        return wave if self.switch is None else wave - jnp.where(t < self.switch, self.ramp, 0.0)


def manufactured(draw: Draw) -> Posed:
    draw.note("manufactured")
    tuned = draw_motion(draw)
    control = draw.has("control", 0.25)
    components = (draw.pick([2, 3]),) if draw.has("system", 0.25, not control) else ()
    u = Wave(draw, tuned, components)
    motion = tuned.varied(draw)
    horizon, length = motion.horizon, 1 / u.k

    equation = _coefficients(draw, motion, u, components)
    best = lambda t, x: [0.0]
    if control:
        equation, best = _controlled(draw, equation, u)
    elif draw.has("coupling", 0.3):
        equation = _coupled(draw, equation, u)
    equation = _with_source(equation, u, best)

    if draw.has("obstacle", 0.25):
        equation = _with_obstacle(draw, equation, u)
    if draw.has("events", 0.2):
        shift = length * draw.uniform(-1, 1)
        rule = lambda t, x, later: later(x + shift) - u(t, x + shift) + u(t, x)
        equation = equation._replace(dates=draw_dates(draw, horizon), rule=rule)
    lower, upper = -length, length * draw.uniform(0.5, 3)
    if draw.has("sides", 0.3):
        equation = equation._replace(sides=Sides(lower, draw.pick([3 * length, np.inf]), u))

    def reach() -> float:
        jump = 8 * motion.law.scale if motion.law else 0.0
        return (
            9 * motion.deviation(horizon) + 2 * abs(motion.net_drift) * horizon + 8 * length + jump
        )

    points = np.linspace(lower, upper, 33)
    answer = lambda: [np.array([u(0.0, x) for x in points])]
    is_smooth = not control and not equation.obstacle and (not tuned.law or tuned.law.light_tails)
    return Posed(equation, points, (1e-7 if is_smooth else 1e-5, 1e-3), length, reach, answer, u)


def _coefficients(draw: Draw, motion: Motion, u: Wave, components: tuple[int, ...]) -> Equation:
    """With a generator that is nonlinear in y, z and Γ, and as yet has no source."""
    horizon, varying = motion.horizon, draw.has("varying coefficients", 0.5)
    swell = lambda t, x: 1 + 0.4 * jnp.cos(0.7 * u.k * x + t / horizon) if varying else 1.0
    growth = draw.uniform(1, 3) / horizon if draw.has("growth", 0.25) else -min(1, 10 / horizon)
    reads_z = "no noise" not in draw.features and draw.chance(0.6)
    reads_gamma = motion.law and motion.law.finite and draw.chance(0.6)

    def generator(t, x, y, z, gamma, a):
        value = growth * (y + 0.3 * jnp.cos(y))
        if components:
            value += jnp.sin(jnp.roll(y, 1)) / horizon
        if reads_z:
            value += 0.3 * jnp.tanh(z) / max(1, horizon) ** 0.5
        if reads_gamma:
            value += 0.2 * jnp.sin(gamma)
        return value

    return Equation(
        horizon=horizon,
        terminal=lambda x: u(horizon, x),
        drift=lambda t, x, y, a: motion.drift * swell(t, x),
        diffusion=lambda t, x, y, a: motion.noise * swell(t, x),
        generator=generator,
        law=motion.law,
        intensity=lambda t, x, a: motion.intensity * swell(t, x),
        compensated=motion.compensated,
        switches=() if u.switch is None else (u.switch,),
    )


def _controlled(draw: Draw, equation: Equation, u: Wave) -> tuple[Equation, Callable]:
    """Also returns a function of (t, x) that lists controls, among which is the best."""
    speed = draw.uniform(0.3, 2) / (u.k * equation.horizon)
    steered = equation._replace(
        drift=lambda t, x, y, a: equation.drift(t, x, y, a) + speed * a,
        maximize=draw.chance(0.6),
    )
    if draw.chance(0.5):
        candidates = [-1.0, 0.3, 1.0]
        return steered._replace(
            diffusion=lambda t, x, y, a: (1 + 0.3 * a) * equation.diffusion(t, x, y, a),
            intensity=lambda t, x, a: (1 - 0.5 * a) * equation.intensity(t, x, a),
            controls=candidates,
        ), lambda t, x: candidates
    price = (1 if steered.maximize else -1) * speed * u.k * draw.uniform(0.5, 1.5)
    generator = lambda t, x, y, z, gamma, a: (
        equation.generator(t, x, y, z, gamma, a) - price * a**2 / 2
    )
    best = lambda t, x: [jnp.clip(speed * u.times(1j * u.k, t, x) / price, -1, 1)]
    return steered._replace(generator=generator, controls=(-1.0, 1.0)), best


def _coupled(draw: Draw, equation: Equation, u: Wave) -> Equation:
    push = draw.uniform(-1.5, 1.5) / (u.k * equation.horizon)
    # An error in y is multiplied by σ²u″, so over long times the noise must depend on it weakly.
    swell = draw.pick([0.0, 0.2]) / max(1, equation.horizon)
    return equation._replace(
        coupled=True,
        drift=lambda t, x, y, a: equation.drift(t, x, y, a) + push * jnp.mean(y),
        diffusion=lambda t, x, y, a: (
            equation.diffusion(t, x, y, a) * (1 + swell * jnp.sin(jnp.mean(y)))
        ),
    )


def _with_source(equation: Equation, u: Wave, best: Callable) -> Equation:
    law, s = equation.law, 1j * u.k

    def hamiltonian(t, x, a):
        y, slope = u(t, x), u.times(s, t, x)
        noise = equation.diffusion(t, x, y, a)
        value = equation.drift(t, x, y, a) * slope + noise**2 / 2 * u.times(s**2, t, x)
        gamma = 0.0
        if law:
            intensity = equation.intensity(t, x, a)
            value += intensity * u.times(law.exponent(s, equation.compensated), t, x)
            if law.finite:
                gamma = intensity * u.times(law.exponent(s, compensated=False), t, x)
        return value + equation.generator(t, x, y, noise * slope, gamma, a)

    def generator(t, x, y, z, gamma, a):
        optimum = jnp.maximum if equation.maximize else jnp.minimum
        value = functools.reduce(optimum, [hamiltonian(t, x, each) for each in best(t, x)])
        return equation.generator(t, x, y, z, gamma, a) - u.rate(t, x) - value

    return equation._replace(generator=generator)


def _with_obstacle(draw: Draw, equation: Equation, u: Wave) -> Equation:
    """It is u on one side of a moving boundary, where the generator pushes Y down onto it."""
    start, travel = draw.uniform(-0.7, 0.3), draw.uniform(-1, 1)
    beyond = lambda t, x: u.k * x - start - travel * t / equation.horizon
    generator = lambda t, x, y, z, gamma, a: (
        equation.generator(t, x, y, z, gamma, a) - jnp.clip(-beyond(t, x), 0, 1) / equation.horizon
    )
    obstacle = lambda t, x: u(t, x) - jnp.tanh(jnp.maximum(beyond(t, x), 0)) ** 2
    return equation._replace(generator=generator, obstacle=obstacle)
