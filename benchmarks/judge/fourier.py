"""Payoffs with known transforms, and their expectations under a Lévy process."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .draw import Draw
from .motion import Motion


class Payoff(NamedTuple):
    value: Callable
    transform: Callable  # ∫ exp(−sx) value(x) dx. For a call, that of the put.
    damping: float  # The real part of s.
    length: float  # Neither the payoff nor a jump has a longer scale.
    is_call: bool = False


def draw_payoff(draw: Draw, motion: Motion) -> Payoff:
    """It is continuous if there is no noise, and of bounded support if jumps have heavy tails."""
    width = motion.spread(motion.horizon) * draw.pick([0.5, 1, 1.5, 2])
    length = max(2 * width, 4 * motion.law.scale if motion.law else 0)
    tent = lambda s: (2 * np.sinh(s * width / 2) / s) ** 2 / width
    put = lambda s: 1 / (s * (s * length - 1))
    damping = -0.5 / length
    payoffs = [Payoff(lambda x: jnp.maximum(1 - abs(x) / width, 0), tent, 0.0, length)]
    if motion.noise:
        band = lambda x: jnp.where(abs(x) < width, 1.0, 0.0)
        payoffs.append(Payoff(band, lambda s: 2 * np.sinh(s * width) / s, 0.0, length))
    if not motion.law or motion.law.light_tails:
        gain = lambda x: jnp.expm1(x / length)
        payoffs.append(Payoff(lambda x: jnp.maximum(-gain(x), 0), put, damping, length))
        payoffs.append(Payoff(lambda x: jnp.maximum(gain(x), 0), put, damping, length, True))
    return draw.pick(payoffs)


def expectations(
    payoff: Payoff, motion: Motion, clock: float, start: np.ndarray
) -> list[np.ndarray]:
    """E payoff(start + X), where X is the motion's noise and jumps at the time `clock`.

    Each of the three levels has twice the period and twice the highest frequency of the last.
    """

    def exponent(s):
        jumps = motion.intensity * motion.law.exponent(s, motion.compensated) if motion.law else 0
        return clock * ((motion.noise * s) ** 2 / 2 + jumps)

    heavy = motion.law and not motion.law.light_tails
    shortest = (400 if heavy else 40) * payoff.length + 4 * abs(start).max()
    levels = []
    for refinement in (1, 2, 4):
        count, spacing = 2**14 * refinement**2, 2 * np.pi / (shortest * refinement)
        k = np.arange(count) + 0.5
        s = payoff.damping + 1j * spacing * k
        # The filter confines the error of a kink that nothing smooths to its neighbourhood.
        terms = payoff.transform(s) * np.exp(exponent(s) - 36 * (k / count) ** 8) * spacing / np.pi
        matters = abs(terms) > 1e-18
        values = np.array([np.dot(np.exp(s[matters] * x), terms[matters]).real for x in start])
        if payoff.is_call:
            values += np.expm1(start / payoff.length + exponent(1 / payoff.length))
        levels.append(values)
    return levels
