"""Lévy measures of infinite activity."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from .._base import quadrature
from .._base.checks import Requirement, as_function, as_scalar, finite, positive
from .._base.special import exprel, where_finite
from .._base.trees import Shape
from .marks import Measure

_NODES_PER_PANEL = 4


class LevyMeasure(Measure):
    """A measure with density `regular_part(e)` / |e|^(1 + index) on the real line.

    Integrals against it are principal values: the marks e and −e are taken together.
    """

    continuous = True
    weight: eqx.AbstractVar[Callable[[Array], Any] | None]

    @property
    @abc.abstractmethod
    def index(self) -> Array:
        """The Blumenthal–Getoor index, below 2."""

    @abc.abstractmethod
    def regular_part(self, e: Array) -> Array:
        """The density times |e|^(1 + index), which is bounded at 0."""

    @abc.abstractmethod
    def longest_jump(self, span: Array) -> Array:
        """Where a quadrature rule may stop."""

    @property
    def shape(self) -> Shape:
        return ()

    def rule(self, count: int, spacing: Array, span: Array) -> tuple[Array, Array]:
        longest = self.longest_jump(span)
        short = jnp.minimum(2 * spacing, longest / 100)
        near, near_weights = self._short_jumps(short)
        # From there on, Gauss–Legendre panels in log |e|.
        unit, unit_weights = quadrature.legendre(
            _NODES_PER_PANEL, max(count // _NODES_PER_PANEL, 1)
        )
        far = short * (longest / short) ** unit
        far_weights = unit_weights * jnp.log(longest / short) * far**-self.index
        # The last node stands for a power tail as well; a tempered one has no mass left there.
        far_weights = far_weights.at[-1].add(longest**-self.index / jnp.maximum(self.index, 1e-2))
        sizes, weights = jnp.concatenate([near, far]), jnp.concatenate([near_weights, far_weights])
        nodes = jnp.concatenate([-sizes[::-1], sizes])
        return nodes, jnp.concatenate([weights[::-1], weights]) * self.regular_part(nodes)

    def _short_jumps(self, limit: Array) -> tuple[Array, Array]:
        """The two-point Gauss–Jacobi rule on [0, limit], for integrands that vanish like e²."""
        power = 1 - self.index
        middle = (power + 2) / (power + 4)
        half_gap = jnp.sqrt(middle**2 - (power + 1) * middle / (power + 3))
        upper_share = 0.5 + ((power + 1) / (power + 2) - middle) / (2 * half_gap)
        nodes = limit * jnp.stack([middle - half_gap, middle + half_gap])
        mass = limit ** (power + 1) / (power + 1)
        return nodes, mass * jnp.stack([1 - upper_share, upper_share]) / nodes**2


class VarianceGamma(LevyMeasure):
    """Brownian motion with drift `theta` and volatility `sigma`, on a gamma clock of variance
    rate `nu`, compensated to mean zero. `weight(e)` is the η of Γ."""

    sigma: Array
    nu: Array
    theta: Array
    weight: Callable[[Array], Any] | None

    def __init__(
        self, sigma: Any, nu: Any, theta: Any, *, weight: Callable[[Array], Any] | None = None
    ) -> None:
        self.sigma, self.nu = as_scalar("sigma", sigma), as_scalar("nu", nu)
        self.theta, self.weight = as_scalar("theta", theta), as_function("weight", weight)

    def requirements(self) -> Iterator[Requirement]:
        yield from (positive("sigma", self.sigma), positive("nu", self.nu))
        yield finite("theta", self.theta)

    @property
    def index(self) -> Array:
        return jnp.zeros(())

    def regular_part(self, e: Array) -> Array:
        along = jnp.sign(e) * self.theta
        # On the side of `theta`, the decay less `along` would cancel for a small `sigma`.
        gentle = 2 / (self.nu * (self._decay + abs(along)))
        rate = jnp.where(along > 0, gentle, (self._decay - along) / self.sigma**2)
        return jnp.exp(-rate * abs(e)) / self.nu

    def longest_jump(self, span: Array) -> Array:
        return 20 * self.nu * (self._decay + abs(self.theta))

    def exponent(self, k: Array) -> Array:
        clock = lambda k: self.nu * ((self.sigma * k) ** 2 / 2 - 1j * self.theta * k)
        return where_finite(clock(1j * k.imag).real > -1, -jnp.log1p(clock(k)) / self.nu)

    @property
    def _decay(self) -> Array:
        return jnp.sqrt(self.theta**2 + 2 * self.sigma**2 / self.nu)


class CGMY(LevyMeasure):
    """The density C·exp(−G|e|) / |e|^(1 + Y) for e < 0, with M in place of G for e > 0,
    compensated to mean zero. `weight(e)` is the η of Γ."""

    C: Array
    G: Array
    M: Array
    Y: Array
    weight: Callable[[Array], Any] | None

    def __init__(
        self, C: Any, G: Any, M: Any, Y: Any, *, weight: Callable[[Array], Any] | None = None
    ) -> None:
        self.C, self.G, self.M = as_scalar("C", C), as_scalar("G", G), as_scalar("M", M)
        self.Y, self.weight = as_scalar("Y", Y), as_function("weight", weight)

    def requirements(self) -> Iterator[Requirement]:
        yield from (positive("C", self.C), positive("G", self.G), positive("M", self.M))
        yield from (finite("Y", self.Y), (self.Y < 2, "`Y` must be below 2."))

    @property
    def index(self) -> Array:
        return self.Y

    def regular_part(self, e: Array) -> Array:
        return self.C * jnp.exp(jnp.where(e > 0, -self.M, self.G) * e)

    def longest_jump(self, span: Array) -> Array:
        return 40 / jnp.minimum(self.G, self.M)

    def exponent(self, k: Array) -> Array:
        sides = self._side(jnp.stack([k, -k], -1), jnp.stack([self.M, self.G])).sum(axis=-1)
        return self._scale * sides + 1j * k * jnp.where(self._is_low, 0, self._mean)

    def _first_moment(self) -> Array:
        """Its `exponent` is slow to differentiate, but a subclass may have another."""
        return self._mean if type(self) is CGMY else super()._first_moment()

    @property
    def _is_low(self) -> Array:
        """Whether Y is nearer to the usual formula's pole at 0 than to that at 1."""
        return self.Y < 0.5

    @property
    def _scale(self) -> Array:
        return self.C * jnp.exp(gammaln(2 - self.Y))

    @property
    def _mean(self) -> Array:
        log_ratio = jnp.log(self.G / self.M)
        return self._scale * self.M ** (self.Y - 1) * log_ratio * exprel((self.Y - 1) * log_ratio)

    def _side(self, k: Array, rate: Array) -> Array:
        """rate^Y ((1 + w)^Y − 1 − Y w) / (Y (Y − 1)), without its poles at Y = 0 and Y = 1.

        For a low Y it has no term in Y w, which could dwarf the rest.
        """
        w = -1j * k / rate
        log, low = jnp.log1p(w), self._is_low
        power = jnp.where(low, self.Y, self.Y - 1)
        growth = jnp.where(low, 1, 1 + w) * log * exprel(power * log)
        value = rate**self.Y * (growth - jnp.where(low, 0, w)) / jnp.where(low, self.Y - 1, self.Y)
        return where_finite(rate + k.imag > 0, value)


class NIG(LevyMeasure):
    """The normal inverse Gaussian measure, compensated to mean zero. `weight(e)` is the η of Γ."""

    alpha: Array
    beta: Array
    delta: Array
    weight: Callable[[Array], Any] | None

    def __init__(
        self, alpha: Any, beta: Any, delta: Any, *, weight: Callable[[Array], Any] | None = None
    ) -> None:
        self.alpha, self.beta = as_scalar("alpha", alpha), as_scalar("beta", beta)
        self.delta, self.weight = as_scalar("delta", delta), as_function("weight", weight)

    def requirements(self) -> Iterator[Requirement]:
        yield from (positive("alpha", self.alpha), positive("delta", self.delta))
        yield abs(self.beta) < self.alpha, "`beta` must lie strictly between −alpha and alpha."

    @property
    def index(self) -> Array:
        return jnp.ones(())

    def regular_part(self, e: Array) -> Array:
        z = self.alpha * abs(e)
        return self.delta / jnp.pi * jnp.exp(self.beta * e - z) * _scaled_bessel(z)

    def longest_jump(self, span: Array) -> Array:
        return 40 / (self.alpha - abs(self.beta))

    def exponent(self, k: Array) -> Array:
        root = lambda shift: jnp.sqrt(
            (self.alpha - self.beta - shift) * (self.alpha + self.beta + shift)
        )
        # The difference of the two roots, which would cancel for a large `alpha`.
        value = self.delta * 1j * k * (2 * self.beta + 1j * k) / (root(0) + root(1j * k))
        return where_finite(abs(self.beta - k.imag) < self.alpha, value)


class Stable(LevyMeasure):
    """The symmetric stable measure, with exponent −(scale·|k|)^alpha for 0 < alpha < 2.
    `weight(e)` is the η of Γ."""

    alpha: Array
    scale: Array
    weight: Callable[[Array], Any] | None

    def __init__(
        self, alpha: Any, scale: Any = 1.0, *, weight: Callable[[Array], Any] | None = None
    ) -> None:
        self.alpha, self.scale = as_scalar("alpha", alpha), as_scalar("scale", scale)
        self.weight = as_function("weight", weight)

    def requirements(self) -> Iterator[Requirement]:
        yield (
            (self.alpha > 0) & (self.alpha < 2),
            "`alpha` must lie strictly between 0 and 2. For 2, use `diffusion=√2·scale`.",
        )
        yield positive("scale", self.scale)

    @property
    def index(self) -> Array:
        return self.alpha

    def regular_part(self, e: Array) -> Array:
        factor = jnp.exp(gammaln(1 + self.alpha)) * jnp.sin(jnp.pi * self.alpha / 2) / jnp.pi
        return factor * self.scale**self.alpha * jnp.ones_like(e)

    def longest_jump(self, span: Array) -> Array:
        return 4 * span

    def exponent(self, k: Array) -> Array:
        size = jnp.where(k.real == 0, 1, abs(k.real))
        value = jnp.where(k.real == 0, 0, -((self.scale * size) ** self.alpha))
        return where_finite(k.imag == 0, value + 0j)


def _scaled_bessel(z: Array) -> Array:
    """z·exp(z)·K₁(z), to 1e-11. JAX has no such function."""
    small, large = jnp.clip(z, 1e-30, 0.03), jnp.maximum(z, 0.03)[..., None]
    log = jnp.log(small / 2) + np.euler_gamma
    series = jnp.exp(small) * (1 + small**2 / 2 * (log - 0.5 + small**2 / 8 * (log - 1.25)))
    # The midpoint rule on z·∫ exp(z − z cosh t) cosh t dt converges geometrically.
    step = lax.stop_gradient(jnp.arcsinh(jnp.sqrt(15 / large)) / 12)
    excess = 2 * jnp.sinh(step * np.arange(0.25, 12, 0.5)) ** 2
    integral = jnp.sum(large * step * jnp.exp(-large * excess) * (1 + excess), axis=-1)
    return jnp.where(z < 0.03, series, integral)
