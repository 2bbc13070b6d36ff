"""Families that a formula solves. Each is a kind of problem that solvers are known to miss."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

from .draw import Draw
from .equation import Equation, Posed, Sides
from .fourier import draw_payoff, expectations
from .motion import Motion, draw_dates, draw_diffusion, draw_motion, draw_switch


def _diffusing(motion: Motion, **parts) -> Equation:
    plain = {"drift": lambda t, x, y, a: motion.drift, "diffusion": lambda t, x, y, a: motion.noise}
    return Equation(horizon=motion.horizon, **(plain | parts))


def levy(draw: Draw) -> Posed:
    """A kinked payoff of any Lévy process, whose clock may change pace. The generator is linear."""
    draw.note("closed form", "kinks")
    tuned = draw_motion(draw)
    horizon, noisy = tuned.horizon, tuned.noise > 0
    if tuned.law and not noisy and draw.chance(0.5):
        tuned = tuned._replace(drift=0.0)
    motion, length = tuned.varied(draw), tuned.spread(horizon)
    payoff = draw_payoff(draw, tuned)
    strike = draw.vary("strike", 0.0, draw.pick([-2, 2]) * length, unit=length)

    rate = -draw.uniform(1, 4) if draw.has("growth", 0.15) else draw.log_uniform(0.03, 1.5)
    rate = draw.vary("rate", rate / horizon, 2 * rate / horizon)
    control = draw.has("control", 0.12)
    count = draw.pick([2, 5]) if draw.has("system", 0.2, not control) else 1
    mixing = draw.log_uniform(0.3, 30) / horizon * (np.roll(np.eye(count), 1, 0) - np.eye(count))
    shares = np.linspace(1, 0.2, count)
    shaped = lambda y: y if count > 1 else y[..., 0]

    # A reward with one peak, which may be narrow, somewhere among the controls.
    peak, width = draw.uniform(0.1, 0.9), draw.log_uniform(0.03, 0.5)
    income = 0.3 / horizon if control else 0.0

    def generator(t, x, y, z, gamma, a):
        value = -rate * y + mixing @ y if count > 1 else -rate * y
        return value + income * jnp.maximum(1 - ((a - peak) / width) ** 2, 0) if control else value

    switches = (draw_switch(draw, horizon),) if draw.has("switches", 0.25) else ()
    later = draw.pick([0.1, 3.0])
    pace = lambda t: jnp.where(t > switches[0], later, 1.0) if switches else 1.0
    dates = draw_dates(draw, horizon) if draw.has("events", 0.25) else np.zeros(0)
    dividend, coupon = np.array([length, 0.3]) / max(len(dates), 1)

    equation = _diffusing(
        motion,
        terminal=lambda x: shaped(shares) * payoff.value(x - strike),
        diffusion=lambda t, x, y, a: motion.noise * pace(t) ** 0.5,
        generator=generator,
        law=motion.law,
        intensity=lambda t, x, a: motion.intensity * pace(t),
        compensated=motion.compensated,
        controls=(0.0, 1.0) if control else None,
        switches=switches,
    )
    if len(dates):
        equation = equation._replace(dates=dates, rule=lambda t, x, u: u(x - dividend) + coupon)
    centre = len(dates) * dividend - tuned.net_drift * horizon
    points = centre + length * np.linspace(-draw.uniform(0.3, 2), draw.uniform(0.3, 2), 33)

    def answer() -> list[np.ndarray]:
        clock = switches[0] + later * (horizon - switches[0]) if switches else horizon
        start = points + motion.drift * horizon - len(dates) * dividend - strike
        final = linalg.expm(horizon * (mixing - rate * np.eye(count))) @ shares
        paid = coupon * np.exp(-rate * dates).sum() - income * np.expm1(-rate * horizon) / rate
        levels = expectations(payoff, motion, clock, start)
        return [shaped(np.outer(level, final) + paid) for level in levels]

    jump = 8 * motion.law.scale if motion.law else 0.0
    reach = lambda: 14 * motion.spread(horizon) + 3 * length + jump
    tolerances = (1e-7 if noisy and not control else 1e-4, 1e-3)
    return Posed(equation, points, tolerances, length, reach, answer, positive=True)


def front(draw: Draw) -> Posed:
    """A travelling wave that arrives from further away than X goes.

    It is Huxley's for a bistable reaction, or Ablowitz and Zeppetella's for Fisher's equation.
    """
    draw.note("closed form", "growth")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, horizon = tuned.varied(draw), tuned.horizon
    bistable, threshold = draw.chance(0.6), draw.uniform(0.1, 0.4)
    first = draw.log_uniform(3, 300 if bistable else 30) / horizon
    growth = draw.vary("growth", first, first * draw.pick([0.3, 2]))

    def width_and_speed(noise, growth):
        if bistable:
            return noise / growth**0.5, noise * growth**0.5 * (0.5 - threshold)
        return noise * (3 / growth) ** 0.5, 5 * noise * (growth / 12) ** 0.5

    length, first_speed = width_and_speed(tuned.noise, first)
    width, speed = width_and_speed(motion.noise, growth)
    origin = (tuned.drift - first_speed) * horizon

    def u(t, x):
        ahead = x - origin + (motion.drift - speed) * (horizon - t)
        return jax.nn.sigmoid(-ahead / width) ** (1 if bistable else 2)

    reaction = lambda y: growth * y * (1 - y) * (y - threshold if bistable else 1)
    equation = _diffusing(
        motion, terminal=lambda x: u(horizon, x), generator=lambda t, x, y, z, gamma, a: reaction(y)
    )
    points = length * np.linspace(-3, draw.uniform(0, 3), 33)
    reach = lambda: 12 * motion.spread(horizon) + speed * horizon
    answer = lambda: [np.asarray(u(0.0, points))]
    return Posed(equation, points, (1e-5, 1e-2), length, reach, answer, u, positive=True)


def burgers(draw: Draw) -> Posed:
    """Two viscous shocks that merge, by the transformation of Cole and Hopf."""
    draw.note("closed form", "coupling")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, horizon = tuned.varied(draw), tuned.horizon
    speed = tuned.noise * (draw.log_uniform(3, 300) / horizon) ** 0.5
    states = np.array([0.0, draw.uniform(0.3, 0.7), 1.0])
    meeting = horizon * draw.uniform(0.3, 1.2)  # Before the horizon.

    def u(t, x):
        moved = x + motion.drift * (horizon - t)
        exponents = states * moved + speed * states**2 * (horizon - t - meeting) / 2
        return states @ jax.nn.softmax(speed * exponents / motion.noise**2)

    drift = lambda t, x, y, a: motion.drift + speed * y
    equation = _diffusing(motion, terminal=lambda x: u(horizon, x), drift=drift, coupled=True)
    length = 4 * tuned.noise**2 / speed
    centre = -tuned.drift * horizon - speed * (horizon - meeting) / 2
    points = centre + length * np.linspace(-draw.uniform(1, 4), draw.uniform(1, 4), 33)
    reach = lambda: 8 * motion.spread(horizon) + speed * horizon
    answer = lambda: [np.array([u(0.0, x) for x in points])]
    return Posed(equation, points, (1e-6, 1e-3), length, reach, answer, u, positive=True)


def passage(draw: Draw) -> Posed:
    """The chance of reaching a side, read right up to it, where there may be a thin layer."""
    draw.note("closed form", "sides")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, horizon = tuned.varied(draw), tuned.horizon
    length = tuned.spread(horizon)
    layer = min(length, tuned.noise**2 / abs(tuned.drift))
    side = draw.vary("side", 0.0, -length, unit=layer / 2)
    equation = _diffusing(
        motion, terminal=lambda x: 0 * x, sides=Sides(side, np.inf, lambda t, x: 1.0)
    )
    points = np.union1d(layer * np.geomspace(0.03, 1, 12), length * np.linspace(0.1, 3, 21))

    def answer() -> list[np.ndarray]:
        gap, travel = points - side, motion.drift * horizon
        deviation = motion.deviation(horizon)
        image = special.log_ndtr((travel - gap) / deviation) - 2 * travel * gap / deviation**2
        return [special.ndtr(-(travel + gap) / deviation) + np.exp(image)]

    reach = lambda: 8 * motion.spread(horizon)
    return Posed(equation, points, (1e-6, 1e-3), length, reach, answer, positive=True)


def steering(draw: Draw) -> Posed:
    """Control without noise: Y is the largest payoff that X can be steered to."""
    draw.note("closed form", "control", "kinks")
    tuned = draw_diffusion(draw, noiseless=1)
    motion, horizon = tuned.varied(draw), tuned.horizon
    length = abs(tuned.drift) * horizon * draw.uniform(1, 4)
    speed = length / horizon * draw.uniform(0.5, 1.5)
    speed = draw.vary("speed", speed, 3 * speed)
    peaks, heights = length * np.array([-1.5, 1.0]), np.array([1.0, draw.uniform(0.3, 0.9)])
    payoff = lambda x: jnp.maximum(jnp.max(heights - abs(x - peaks) / length), 0)
    equation = _diffusing(
        motion,
        terminal=payoff,
        drift=lambda t, x, y, a: motion.drift + speed * a,
        controls=draw.pick([[-1.0, 1.0], (-1.0, 1.0)]),
    )
    points = length * np.linspace(-draw.uniform(2, 4), draw.uniform(2, 4), 33)

    def answer() -> list[np.ndarray]:
        short = abs(points[:, None] + motion.drift * horizon - peaks) - speed * horizon
        return [np.maximum(np.max(heights - np.maximum(short, 0) / length, axis=1), 0)]

    reach = lambda: (speed + abs(motion.drift)) * horizon + length
    return Posed(equation, points, (1e-3, 1e-2), length, reach, answer, positive=True)


def average(draw: Draw) -> Posed:
    """A call on the mean of X, which a second state gathers, at dates or all the time."""
    draw.note("closed form", "two states", "kinks")
    tuned = draw_diffusion(draw, noiseless=0)
    motion, horizon = tuned.varied(draw), tuned.horizon
    length = tuned.deviation(horizon)
    dates = draw_dates(draw, horizon) if draw.has("events", 0.5) else None
    if dates is None:
        mean_time, variance = horizon / 2, horizon / 3
    else:
        mean_time, variance = dates.mean(), np.minimum.outer(dates, dates).mean()
    start = length * draw.log_uniform(0.3, 20)
    strike = start + tuned.drift * mean_time
    equation = Equation(
        horizon=horizon,
        terminal=lambda x: jnp.maximum(x[1] - strike, 0) / length,
        drift=lambda t, x, y, a: jnp.array([motion.drift, x[0] / horizon if dates is None else 0]),
        diffusion=lambda t, x, y, a: jnp.array([[motion.noise], [0.0]]),
    )
    if dates is not None:
        rule = lambda t, x, u: u(jnp.array([x[0], x[1] + x[0] / len(dates)]))
        equation = equation._replace(dates=dates, rule=rule)
    points = np.array(
        [(start + x, a) for x in length * np.linspace(-1, 1, 11) for a in (0, length / 4)]
    )

    def answer() -> list[np.ndarray]:
        gain = points.sum(axis=1) + motion.drift * mean_time - strike
        deviation = motion.noise * variance**0.5
        call = gain * stats.norm.cdf(gain / deviation) + deviation * stats.norm.pdf(
            gain / deviation
        )
        return [call / length]

    reach = lambda: 8 * motion.spread(horizon)
    return Posed(equation, points, (1e-4, 1e-2), length, reach, answer, positive=True)
