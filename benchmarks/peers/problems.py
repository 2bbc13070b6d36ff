"""The problems, stated once for every contender.

A problem's fields are its numbers: jitted contenders take them as traced arguments, and all work
that depends on them is timed. Its class variables (the domain, and the probes where Y is wanted at
t = 0) are known in advance. `drift` is the drift between jumps, and `xp` is NumPy or jax.numpy.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax.tree_util import register_dataclass

Array = Any  # A float, or an array of NumPy or JAX.


@register_dataclass
@dataclass(frozen=True)
class Manufactured:
    """A growing front, u = (1 + t/2)·erf(x - t/2), with normal marks and η(e) = exp(tilt·e)."""

    drift: float = 0.3
    sigma: float = 0.7
    intensity: float = 2.0
    jump_mean: float = -0.2
    jump_std: float = 0.3
    tilt: float = 0.8
    horizon: float = 1.0

    domain: ClassVar = (-5.0, 5.0)
    probes: ClassVar = np.linspace(0.0, 1.0, 11)

    def jump_symbol(self, xp: ModuleType, k: Array) -> Array:
        """The Fourier multiplier of u ↦ λ E[u(x + e) - u(x)]."""
        return self.intensity * (_normal_mgf(xp, self, 1j * k) - 1)

    def gamma_symbol(self, xp: ModuleType, k: Array) -> Array:
        """The Fourier multiplier of u ↦ Γ."""
        mean_weight = _normal_mgf(xp, self, self.tilt)
        return self.intensity * (_normal_mgf(xp, self, self.tilt + 1j * k) - mean_weight)

    def solution(self, xp: ModuleType, t: Array, x: Array) -> Array:
        return (1 + t / 2) * _erf(xp, x - t / 2)

    def terminal(self, xp: ModuleType, x: Array) -> Array:
        return self.solution(xp, self.horizon, x)

    def generator(self, xp: ModuleType, t: Array, x: Array, y: Array, z: Array, g: Array) -> Array:
        return self._nonlinearity(xp, y, z, g) + self._source(xp, t, x)

    def _nonlinearity(self, xp: ModuleType, y: Array, z: Array, g: Array) -> Array:
        return -0.5 * y / (1 + y * y) + 0.3 * xp.tanh(z) + 0.2 * xp.sqrt(1 + g * g)

    def _source(self, xp: ModuleType, t: Array, x: Array) -> Array:
        """Minus the residual that u leaves in the PIDE."""
        height, s = 1 + t / 2, x - t / 2
        front = _erf(xp, s)
        u = height * front
        u_x = height * (2 / np.sqrt(np.pi)) * xp.exp(-s * s)
        # A normal mark shifts and widens the front; an exponential weight shifts the mark.
        width = xp.sqrt(1 + 2 * self.jump_std**2)
        shifted = s + self.jump_mean
        jumped = height * _erf(xp, shifted / width)
        tilted = height * _erf(xp, (shifted + self.tilt * self.jump_std**2) / width)
        gamma = self.intensity * _normal_mgf(xp, self, self.tilt) * (tilted - u)
        local = front / 2 + (self.drift - 0.5 - self.sigma**2 * s) * u_x
        nonlinear = self._nonlinearity(xp, u, self.sigma * u_x, gamma)
        return -(local + self.intensity * (jumped - u) + nonlinear)


@dataclass(frozen=True)
class Merton:
    """An option under Merton's model, in x = log(S / 100)."""

    sigma: float
    intensity: float
    jump_mean: float
    jump_std: float
    rate: float
    horizon: float

    domain: ClassVar[tuple[float, float]]
    probes: ClassVar[np.ndarray]
    # Each leg pays quantity·max(sign·(S - strike), 0).
    legs: ClassVar[tuple[tuple[float, float, float], ...]]
    american: ClassVar = False
    gamma_symbol: ClassVar = None  # These generators ignore Γ, so no peer computes it.

    @property
    def growth(self) -> float:
        return self.rate

    @property
    def drift(self) -> float:
        xp = jax.numpy if isinstance(self.jump_mean, jax.Array) else np
        compensator = self.intensity * (_normal_mgf(xp, self, 1.0) - 1)
        return self.growth - self.sigma**2 / 2 - compensator

    def jump_symbol(self, xp: ModuleType, k: Array) -> Array:
        return self.intensity * (_normal_mgf(xp, self, 1j * k) - 1)

    def terminal(self, xp: ModuleType, x: Array) -> Array:
        spot = 100 * xp.exp(x)
        return sum(n * xp.maximum(sign * (spot - strike), 0) for n, sign, strike in self.legs)

    def generator(self, xp: ModuleType, t: Array, x: Array, y: Array, z: Array, g: Array) -> Array:
        return -self.rate * y

    def smoothed_terminal(self, x: np.ndarray, width: Array) -> np.ndarray:
        """The payoff's exact average under a hat of half-width `width`, which tames its kinks."""

        def second_antiderivative(x: np.ndarray) -> np.ndarray:
            total = np.zeros_like(x)
            for n, sign, strike in self.legs:
                s = sign * np.maximum(sign * (x - np.log(strike / 100)), 0)
                total += n * sign * strike * (np.expm1(s) - s - s * s / 2)
            return total

        left, centre, right = second_antiderivative(np.stack([x - width, x, x + width]))
        return (left - 2 * centre + right) / width**2


@register_dataclass
@dataclass(frozen=True)
class CallSpread(Merton):
    """Bergman's call spread, hedged by lending at `rate` and borrowing dearer, with jumps added."""

    sigma: float = 0.2
    intensity: float = 0.5
    jump_mean: float = -0.1
    jump_std: float = 0.15
    rate: float = 0.01
    horizon: float = 0.25
    borrowing_rate: float = 0.06
    stock_return: float = 0.05

    domain: ClassVar = (-0.8, 0.8)
    probes: ClassVar = np.log(np.linspace(0.9, 1.1, 21))
    legs: ClassVar = ((1.0, 1.0, 95.0), (-2.0, 1.0, 105.0))

    @property
    def growth(self) -> float:
        return self.stock_return

    def generator(self, xp: ModuleType, t: Array, x: Array, y: Array, z: Array, g: Array) -> Array:
        stock = z / self.sigma
        loan = xp.maximum(stock - y, 0)
        premium, spread = self.stock_return - self.rate, self.borrowing_rate - self.rate
        return spread * loan - self.rate * y - premium * stock


@register_dataclass
@dataclass(frozen=True)
class SpreadGradient(CallSpread):
    """The derivatives of the call spread's price at 100 spots in 4 parameters, shaped (100, 4)."""

    probes: ClassVar = np.log(np.linspace(0.9, 1.1, 100))
    parameters: ClassVar = ("sigma", "intensity", "jump_mean", "jump_std")


@register_dataclass
@dataclass(frozen=True)
class AmericanPut(Merton):
    """The American put of d'Halluin, Forsyth and Labahn."""

    sigma: float = 0.15
    intensity: float = 0.1
    jump_mean: float = -0.9
    jump_std: float = 0.45
    rate: float = 0.05
    horizon: float = 0.25

    domain: ClassVar = (-2.5, 0.75)
    probes: ClassVar = np.log(np.linspace(0.9, 1.1, 21))
    legs: ClassVar = ((1.0, -1.0, 100.0),)
    american: ClassVar = True


@register_dataclass
@dataclass(frozen=True)
class StrikeStrip(Merton):
    """European calls at 13 strikes on a spot of 100, with BENCHOP's Merton parameters."""

    sigma: float = 0.15
    intensity: float = 0.4
    jump_mean: float = -0.5
    jump_std: float = 0.4
    rate: float = 0.03
    horizon: float = 1.0

    strikes: ClassVar = np.linspace(70.0, 130.0, 13)
    domain: ClassVar = (-6.0, 2.0)
    probes: ClassVar = np.log(100 / strikes)


@register_dataclass
@dataclass(frozen=True)
class BatesPut:
    """A put under Bates's model with mild jumps, in x = (log(S / strike), variance)."""

    kappa: float = 2.0
    theta: float = 0.04
    xi: float = 0.25
    rho: float = -0.5
    intensity: float = 0.2
    jump_mean: float = -0.1
    jump_std: float = 0.1
    rate: float = 0.03
    horizon: float = 0.5

    variance: ClassVar = 0.04
    strike: ClassVar = 100.0
    spots: ClassVar = np.array([90.0, 100.0, 110.0])
    probes: ClassVar = np.column_stack([np.log(spots / strike), [variance] * 3])
    american: ClassVar = False


@register_dataclass
@dataclass(frozen=True)
class AmericanBatesPut(BatesPut):
    american: ClassVar = True


Problem1D = Manufactured | Merton
Problem = Problem1D | BatesPut


def family(problem: Problem) -> list[Problem]:
    """The problem, and two whose numbers, all but the horizon, are 5% up and down in turn."""
    numbers = [(name, value) for name, value in vars(problem).items() if name != "horizon"]
    moved = lambda by: {name: x * (1 + by * (-1) ** i) for i, (name, x) in enumerate(numbers)}
    return [replace(problem, **moved(by)) for by in (0, 0.05, -0.05)]


def _normal_mgf(xp: ModuleType, problem: Manufactured | Merton, s: Array) -> Array:
    """E[exp(s·e)] for the problem's normal marks."""
    return xp.exp(s * problem.jump_mean + 0.5 * (s * problem.jump_std) ** 2)


def _erf(xp: ModuleType, x: Array) -> Array:
    return scipy.special.erf(x) if xp is np else jax.scipy.special.erf(x)
