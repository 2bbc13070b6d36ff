"""Jumps of a broken line, in closed form.

A broken line is a straight one plus a ramp at each node. A jump changes a ramp at the distance a
by the mean of (e − a)⁺ on its side, so the whole is one convolution. Nothing wraps around, and a
kink at a barrier is no harder than the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from ..._base.checks import tiny
from ..._base.spectra import irfft, rfft
from ..._grid.grid import Axis
from ..._problem.marks import DoubleExponential, Exponential, Normal
from .bands import around


def _normal(law: Normal, side: Any, distance: Array) -> Array:
    gap, std = side * law.mean - distance, jnp.maximum(law.std, tiny())
    score = jnp.clip(gap / std, -40, 40) / 2**0.5
    return std * jnp.exp(-(score**2)) / (2 * np.pi) ** 0.5 + gap * lax.erfc(-score) / 2


def _exponential(law: Exponential, side: Any, distance: Array) -> Array:
    return (side > 0) * jnp.exp(-law.rate * distance) / law.rate


def _double_exponential(law: DoubleExponential, side: Any, distance: Array) -> Array:
    rate = jnp.where(side > 0, law.rate_up, law.rate_down)
    return jnp.where(side > 0, law.p_up, 1 - law.p_up) * jnp.exp(-rate * distance) / rate


# The mean of (side·e − distance)⁺. By exact type, since a subclass may be another law.
OVERSHOOTS: dict[type, Callable[[Any, Any, Array], Array]] = {
    Normal: _normal,
    Exponential: _exponential,
    DoubleExponential: _double_exponential,
}


class Kernel(NamedTuple):
    """It is linear in the measure."""

    mass: Array
    mean: Array
    waves: Array


def kernel(law: Any, axis: Axis) -> Kernel:
    length = _length(axis)
    cells = -np.fft.fftfreq(length, 1 / length)  # From a node to the ramp.
    sides = np.append(np.where(cells < 0, -1.0, 1.0), -1)
    means = OVERSHOOTS[type(law)](law, sides, np.append(abs(cells), 0) * axis.spacing)
    up, down = means[0], means[-1]
    waves = rfft(jnp.where(cells == 0, (up + down) / 2, means[:-1]), (length,))
    return Kernel(jnp.ones(()), up - down, waves)


def change(field: Array, jumps: Kernel, axis: Axis, closed: Any) -> Array:
    """∫ (u(x + e) − u(x)) ν(de). u is level beyond `closed` nodes, and straight beyond an edge."""
    index, length = np.arange(axis.size), _length(axis)
    # On average a chord lies above its curve by this much.
    bias = jnp.where((index > 0) & (index < axis.last), (sum(around(field)) - 2 * field) / 12, 0)
    below, above = around(field := field - bias)
    ahead, behind = above - field, field - below
    behind = jnp.where(index > 0, behind, ~closed * ahead)
    ahead = jnp.where(index < axis.last, ahead, ~closed * behind)
    ramps = jnp.where(index <= axis.last, ahead - behind, 0)
    bent = irfft(rfft(ramps, (length,)) * jumps.waves, (length,))[:, : axis.size]
    return (jumps.mean * (ahead + behind) / 2 + bent) / axis.spacing - jumps.mass * bias


def _length(axis: Axis) -> int:
    return next_fast_len(2 * axis.size, real=True)
