"""Regimes, reflection, ceilings and infinite horizons, solved by sums of exponentials."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

from .draw import Draw
from .equation import Equation, Posed, Sides
from .motion import Motion, draw_diffusion, draw_motion


def _draw_rates(draw: Draw, count: int, horizon: float) -> np.ndarray:
    """From slow to far faster than any step."""
    pace = draw.log_uniform(0.3, 3e4) / horizon
    rates = np.reshape([draw.uniform(0.2, 1) for _ in range(count**2)], (count, count))
    return draw.vary("switching", pace, pace * draw.pick([0.1, 10])) * (rates * (1 - np.eye(count)))


def _in_regimes(regime, rates, size=None) -> Equation:
    first, *others = (regime(i) for i in range(len(rates)))
    return first._replace(others=tuple(others), rates=rates, switch_size=size)


def switching(draw: Draw) -> Posed:
    """Waves under a Lévy process whose pace, drift and discount depend on the regime."""
    draw.note("exponentials", "regimes")
    tuned, count = draw_motion(draw), draw.pick([2, 2, 3, 5])
    motion, horizon, length = tuned.varied(draw), tuned.horizon, tuned.spread(tuned.horizon)
    paces, leans, heights, discounts = np.transpose(
        [[draw.log_uniform(0.2, 2), *(draw.uniform(-1, 1) for _ in range(3))] for _ in range(count)]
    )
    rates, k = _draw_rates(draw, count, horizon), draw.log_uniform(0.3, 2) / length
    # Fast switches that move X would soon level any wave.
    moves = draw.chance(0.4) and draw.numbers["switching"].value * horizon < 10
    sizes = moves * length / 2 * np.sin(1 + np.arange(count**2)).reshape(count, count)
    rate = (1 + discounts) / horizon
    income = draw.has("no horizon", 0.3) * heights / horizon
    endless = "no horizon" in draw.features

    def regime(i):
        return Equation(
            horizon=np.inf if endless else horizon,
            terminal=lambda x: (not endless) * heights[i] * jnp.cos(k * x),
            drift=lambda t, x, y, a: leans[i] * motion.drift,
            diffusion=lambda t, x, y, a: paces[i] ** 0.5 * motion.noise,
            generator=lambda t, x, y, z, gamma, a: income[i] * jnp.cos(k * x) - rate[i] * y,
            law=motion.law,
            intensity=lambda t, x, a: paces[i] * motion.intensity,
            compensated=motion.compensated,
        )

    points = length * np.linspace(-1, draw.uniform(0, 2), 33)

    def answer() -> list[np.ndarray]:
        law = motion.law
        jumps = motion.intensity * law.exponent(1j * k, motion.compensated) if law else 0
        own = 1j * k * leans * motion.drift + paces * (jumps - (k * motion.noise) ** 2 / 2) - rate
        matrix = np.diag(own - rates.sum(axis=1)) + rates * np.exp(1j * k * sizes)
        factors = (
            linalg.solve(-matrix, income) if endless else linalg.expm(horizon * matrix) @ heights
        )
        return [np.outer(np.exp(1j * k * points), factors).real]

    equation = _in_regimes(regime, rates, (lambda t, x, i, j: sizes[i, j]) if moves else None)
    return Posed(equation, points, (1e-6, 1e-3), length, lambda: 14 * length, answer)


def _powers(motion: Motion, rate: float) -> np.ndarray:
    """The two θ for which exp(θx) solves the equation without a source: falling, and rising."""
    return np.sort(np.roots([motion.noise**2 / 2, motion.drift, -rate]).real)


def _perpetual(motion: Motion, rate: float, income=lambda x: 0.0, **parts) -> Equation:
    return Equation(
        horizon=np.inf,
        terminal=lambda x: 0 * x,
        drift=lambda t, x, y, a: motion.drift,
        diffusion=lambda t, x, y, a: motion.noise,
        generator=lambda t, x, y, z, gamma, a: income(x) - rate * y,
        **parts,
    )


def regulated(draw: Draw) -> Posed:
    """Dividends at an upper side, until X stops at a lower one or is pushed up at a cost.

    The terminal value is the stationary one plus a mode that decays, so any horizon will do.
    """
    draw.note("exponentials", "reflection", "sides")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, horizon, noise = tuned.varied(draw), tuned.horizon, tuned.noise
    length = min(tuned.spread(horizon), 10 * noise**2 / abs(tuned.drift))
    rate, stops = draw.log_uniform(0.1, 2) / horizon, draw.chance(0.6)
    barrier = draw.vary("barrier", length, 1.5 * length)
    rewards, endless = np.array([-1.5, 1]) / length, draw.has("no horizon", 0.5)

    def steady(x):
        root = jnp.sqrt(motion.drift**2 + 2 * rate * motion.noise**2)
        powers = (jnp.array([-1, 1]) * root - motion.drift) / motion.noise**2
        modes = lambda x: jnp.exp(powers * (x - barrier * jnp.arange(2)))
        lower = modes(0.0) if stops else -powers * modes(0.0)
        matrix = jnp.stack([lower, powers * modes(barrier)])
        return modes(x) @ jnp.linalg.solve(
            matrix, jnp.array([0.2 if stops else rewards[0], rewards[1]])
        )

    # It is 0 at the lower side and level at both, so it changes neither condition.
    bump = lambda x: jnp.sin(np.pi * x / barrier) ** 2
    k = 2 * np.pi / barrier
    moved = lambda x: (
        k / 2 * (motion.drift * jnp.sin(k * x) + motion.noise**2 * k / 2 * jnp.cos(k * x))
    )
    fading = lambda t: 0.0 if endless else jnp.cos(3 * t / horizon)
    speed = lambda t: 0.0 if endless else -3 / horizon * jnp.sin(3 * t / horizon)
    source = lambda t, x: (rate * fading(t) - speed(t)) * bump(x) - fading(t) * moved(x)
    reward = lambda t, x: jnp.where(x > barrier / 2, rewards[1], rewards[0])
    equation = _perpetual(
        motion,
        rate,
        sides=Sides(0.0, np.inf, lambda t, x: 0.2) if stops else None,
        mirrors=Sides(-np.inf if stops else 0.0, barrier, reward),
    )
    if not endless:
        equation = equation._replace(
            horizon=horizon,
            terminal=lambda x: steady(x) + fading(horizon) * bump(x),
            generator=lambda t, x, y, z, gamma, a: source(t, x) - rate * y,
        )
    points = length * np.linspace(0.02, 0.9, 33)
    answer = lambda: [np.array([steady(x) + fading(0.0) * bump(x) for x in points])]
    return Posed(equation, points, (1e-6, 1e-3), length, lambda: 2 * length, answer)


def game(draw: Draw) -> Posed:
    """A perpetual income of x, which one player may stop for −1, and another perhaps for 1."""
    draw.note("exponentials", "no horizon", "obstacle")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, rate = tuned.varied(draw), draw.log_uniform(0.3, 3) / tuned.horizon
    length, capped = tuned.spread(1 / rate), draw.has("ceiling", 0.6)
    floor = draw.vary("floor", -1.0, -2.0)
    equation = _perpetual(
        motion,
        rate,
        lambda x: rate * x / length,
        obstacle=lambda t, x: floor,
        ceiling=(lambda t, x: 1.0) if capped else None,
    )
    points = length * np.linspace(-draw.uniform(0.5, 3), draw.uniform(0.5, 3), 33)

    def answer() -> list[np.ndarray]:
        (down, up), lead = _powers(motion, rate) * length, motion.drift / rate / length

        def slopes(width):
            """Of the two modes, each at its own boundary, for smooth pasting at both."""
            return np.linalg.solve([[1, np.exp(-up * width)], [np.exp(down * width), 1]], [-1, -1])

        def above_line(s, width):
            falling, rising = slopes(width)
            return falling / down * np.exp(down * s) + rising / up * np.exp(up * (s - width))

        rise = lambda width: width + above_line(width, width) - above_line(0, width)
        width = (
            optimize.brentq(lambda w: rise(w) - 1 + floor, 1e-3, 1e3, xtol=1e-14) if capped else 1e6
        )
        stop = floor - lead - above_line(0, width)
        s = np.clip(points / length - stop, 0, width)
        return [stop + s + lead + above_line(s, width)]

    return Posed(equation, points, (1e-5, 1e-3), length, lambda: 14 * length, answer)
