"""Problems as users have them: kinked data, and any mix of features. No formula solves them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .draw import Draw
from .equation import Equation, Posed, Sides
from .motion import Motion, draw_dates, draw_motion, draw_switch


def rough(draw: Draw) -> Posed:
    """Without noise nothing smooths a jump, so the data are then such that u is continuous."""
    draw.note("monotone")
    tuned = draw_motion(draw, infinite=False, longest_jump=2)
    horizon, noisy = tuned.horizon, tuned.noise > 0
    has_sides = draw.has("sides", 0.35)
    ruin = has_sides and not noisy  # X drifts away from the side, and only a jump crosses it.
    if ruin:
        tuned = tuned._replace(drift=abs(tuned.drift), compensated=tuned.law is None)
    reverts = draw.has("varying coefficients", 0.3, not ruin)
    reversion = min(draw.log_uniform(0.2, 2), 20 / horizon) if reverts else 0.0
    memory = horizon / max(1, reversion * horizon)  # For how long X remembers its start.
    length = tuned.spread(memory) * draw.log_uniform(0.6, 1.5)
    motion = tuned.varied(draw)

    payoff, continuous = _payoff(draw, length, noisy)
    equation = _discounted(draw, motion, payoff)
    if reverts:
        equation = _reverting(equation, reversion, length, payoff)
    if draw.has("growth", 0.2):
        equation = _growing(draw, equation)
    if draw.has("switches", 0.25):
        equation = _switching(draw, equation, payoff)
    if draw.has("control", 0.25):
        speed = tuned.drift / 4 if ruin else length / memory * draw.uniform(0.3, 1.5)
        equation = _controlled(draw, equation, tuned, speed, cost=speed / length)
    elif draw.has("coupling", 0.15, noisy):
        equation = _coupled(draw, equation, min(length / memory, 5 * tuned.noise**2 / length))
    elif draw.has("system", 0.2):
        equation = _regimes(draw, equation)
    if draw.has("obstacle", 0.3, continuous):
        equation = _exercised(draw, equation)
    if draw.has("events", 0.3):
        equation = _with_events(draw, equation, length, noisy, may_shift=not ruin)

    centre = 0.0 if reverts or has_sides else -tuned.net_drift * horizon
    lower, upper = centre - length * draw.uniform(0.5, 2), centre + length * draw.uniform(0.5, 2)
    if has_sides:
        equation = _absorbed(draw, equation, length, one_sided=ruin or draw.chance(0.5))
        lower = equation.sides.lower + length / 8
        upper = min(upper, equation.sides.upper - length / 8)

    def reach() -> float:
        jump = 8 * motion.law.scale if motion.law else 0.0
        travel = 1.6 * abs(motion.net_drift) * memory + 2 * length
        return 6 * motion.deviation(memory) + travel + jump

    tolerances = (1e-5, 1e-3) if noisy else (3e-4, 1e-2)
    return Posed(equation, np.linspace(lower, upper, 33), tolerances, length, reach, positive=True)


def _payoff(draw: Draw, length: float, noisy: bool) -> tuple[Callable, bool]:
    """A function with values from 0 to 1, and whether it is continuous."""
    sign = draw.pick([-1, 1])
    shape = draw.pick(["smooth", "ramp", "ramp", "tent"] + noisy * ["digital", "digital"])
    if shape != "smooth":
        draw.note("kinks")
    payoff = {
        "smooth": lambda x: jax.nn.sigmoid(3 * sign * x / length),
        "ramp": lambda x: jnp.clip(sign * x / (3 * length), 0, 1),
        "tent": lambda x: jnp.maximum(1 - abs(x) / length, 0),
        "digital": lambda x: jnp.where(sign * x > 0, 1.0, 0.0),
    }[shape]
    return payoff, shape != "digital"


def _plus(equation: Equation, term: Callable) -> Equation:
    """With `term(t, x, y, a)` added to the generator."""
    generator = lambda t, x, y, z, gamma, a: (
        equation.generator(t, x, y, z, gamma, a) + term(t, x, y, a)
    )
    return equation._replace(generator=generator)


def _discounted(draw: Draw, motion: Motion, payoff: Callable) -> Equation:
    rate = draw.log_uniform(0.03, 1.5) / motion.horizon
    rate = draw.vary("rate", rate, 3 * rate)
    return Equation(
        horizon=motion.horizon,
        terminal=payoff,
        drift=lambda t, x, y, a: motion.drift,
        diffusion=lambda t, x, y, a: motion.noise,
        generator=lambda t, x, y, z, gamma, a: -rate * y,
        law=motion.law,
        intensity=lambda t, x, a: motion.intensity,
        compensated=motion.compensated,
    )


def _reverting(equation: Equation, reversion: float, length: float, payoff: Callable) -> Equation:
    """X soon forgets where it began, so a running payoff keeps u from being flat."""
    swell = lambda x: 1 + 0.3 * jnp.tanh(x / length)
    return _plus(equation, lambda t, x, y, a: payoff(x) / equation.horizon)._replace(
        drift=lambda t, x, y, a: equation.drift(t, x, y, a) - reversion * x,
        diffusion=lambda t, x, y, a: equation.diffusion(t, x, y, a) * swell(x),
        intensity=lambda t, x, a: equation.intensity(t, x, a) / swell(x),
    )


def _growing(draw: Draw, equation: Equation) -> Equation:
    law, most = draw.pick(
        [(lambda y: y, 2), (lambda y: y * (1 - y), 5), (lambda y: y * (1 - y) * (y - 0.25), 15)]
    )
    growth = draw.uniform(most / 3, most) / equation.horizon
    growth = draw.vary("growth", growth, growth * draw.pick([0.2, 2]))
    return _plus(equation, lambda t, x, y, a: growth * law(y))


def _switching(draw: Draw, equation: Equation, payoff: Callable) -> Equation:
    """A pulse of running payoff, or a change in drift and noise."""
    start = draw_switch(draw, equation.horizon)
    if draw.chance(0.5):
        width = equation.horizon * draw.log_uniform(0.002, 0.2)
        pulse = lambda t, x, y, a: jnp.where(
            (t > start) & (t < start + width), (0.2 + 0.3 * payoff(x)) / width, 0.0
        )
        return _plus(equation, pulse)._replace(switches=(start, start + width))
    later = draw.pick([0.3, 1.6])
    pace = lambda t: jnp.where(t > start, later, 1.0)
    return equation._replace(
        drift=lambda t, x, y, a: pace(t) * equation.drift(t, x, y, a),
        diffusion=lambda t, x, y, a: pace(t) * equation.diffusion(t, x, y, a),
        switches=(start,),
    )


def _controlled(
    draw: Draw, equation: Equation, motion: Motion, speed: float, cost: float
) -> Equation:
    """A control from −1 to 1, of the drift, the noise or the intensity."""
    equation = equation._replace(maximize=draw.chance(0.6), controls=[-1.0, 1.0])
    lever = draw.pick(["drift"] * 2 + ["noise"] * (motion.noise > 0) + ["jumps"] * bool(motion.law))
    if lever == "noise":
        diffusion = lambda t, x, y, a: (1 + 0.3 * a) * equation.diffusion(t, x, y, a)
        return equation._replace(diffusion=diffusion)
    if lever == "jumps":
        intensity = lambda t, x, a: (1 + 0.5 * a) * equation.intensity(t, x, a)
        return equation._replace(intensity=intensity)
    drift = lambda t, x, y, a: equation.drift(t, x, y, a) + 0.5 * speed * a
    if draw.chance(0.4):
        return equation._replace(drift=drift)
    price = (-1 if equation.maximize else 1) * cost * draw.uniform(0.03, 0.15)
    costly = _plus(equation, lambda t, x, y, a: price * a**2)
    return costly._replace(drift=drift, controls=(-1.0, 1.0))


def _coupled(draw: Draw, equation: Equation, speed: float) -> Equation:
    push, swell = speed * draw.uniform(-1, 1), draw.pick([0.0, 0.3])
    return equation._replace(
        coupled=True,
        drift=lambda t, x, y, a: equation.drift(t, x, y, a) + push * jnp.tanh(y),
        diffusion=lambda t, x, y, a: equation.diffusion(t, x, y, a) * (1 + swell * jnp.tanh(y)),
    )


def _regimes(draw: Draw, equation: Equation) -> Equation:
    """Two to four components with payoffs of their own, each of which turns into the next."""
    shares = np.linspace(1, 0.2, draw.pick([2, 3, 4]))
    rate = draw.log_uniform(0.3, 30) / equation.horizon
    mixed = _plus(equation, lambda t, x, y, a: rate * (jnp.roll(y, 1) - y))
    return mixed._replace(terminal=lambda x: shares * equation.terminal(x))


def _exercised(draw: Draw, equation: Equation) -> Equation:
    dates = draw_dates(draw, equation.horizon) if draw.chance(0.3) else None
    return equation._replace(obstacle=lambda t, x: equation.terminal(x), exercise_times=dates)


def _with_events(
    draw: Draw, equation: Equation, length: float, noisy: bool, may_shift: bool
) -> Equation:
    dates = draw_dates(draw, equation.horizon)
    level = draw.pick([-1, -0.5, 0.5]) * length
    coupon, dividend = 0.5 / len(dates), draw.uniform(0.3, 1.5) * length / len(dates)
    rules = [lambda t, x, u: jnp.maximum(u(x), 0.6 * jnp.tanh((x - level) / length))]
    if may_shift:
        rules.append(lambda t, x, u: u(x - dividend))
        rules.append(lambda t, x, u: jnp.maximum(u(x), u(x + length / 2) - 0.1))
    if noisy:
        rules.append(lambda t, x, u: u(x) + jnp.where(x > level, coupon, 0.0))
        rules.append(lambda t, x, u: jnp.where(x > level - length, u(x), 0.0))
    return equation._replace(dates=dates, rule=draw.pick(rules))


def _absorbed(draw: Draw, equation: Equation, length: float, one_sided: bool) -> Equation:
    lower = -length * draw.pick([0.5, 1, 1.5])
    upper = np.inf if one_sided else length * draw.pick([1, 2, 3])
    rebate = draw.pick([0.0, 0.3, 1.0])
    # Where Y is held above the payoff, a side that paid less would never be used.
    value = lambda t, x: (
        jnp.maximum(rebate, equation.terminal(x))
        if equation.obstacle
        else jnp.full(jnp.shape(equation.terminal(x)), rebate)
    )
    return equation._replace(sides=Sides(lower, upper, value))
