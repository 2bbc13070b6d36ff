"""The characteristic function of a log price whose variance is a square-root process."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Variance(NamedTuple):
    """The parameters of `Heston`."""

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array

    def exponent(self, k: Array, maturity: Array) -> Array:
        """log E exp(ikX), for X the log of the price over its forward. NaN if infinite."""
        # Heston's formula, arranged to have no branch cut, and no division by `xi` or `maturity`.
        kappa, load = self.kappa + 1e-10, k * (k + 1j)
        b = kappa - 1j * self.rho * self.xi * k
        d = jnp.sqrt(b**2 + self.xi**2 * load)
        slope = -load / (b + d)
        span = -jnp.expm1(-d * maturity) / d
        w = self.xi**2 * slope * span / 2
        safe = jnp.where(small := abs(w) < 1e-4, 1, w)
        log_ratio = jnp.where(small, 1 - w * (1 / 2 - w * (1 / 3 - w / 4)), jnp.log1p(safe) / safe)
        value = kappa * self.theta * slope * (maturity - span * log_ratio)
        value -= self.v0 * load * span / (2 + 2 * w)
        exploded = jnp.where(self._has_moment(-k.imag, maturity), 0, np.nan)
        return value + exploded

    def _has_moment(self, power: Array, maturity: Array) -> Array:
        """Whether E[S^power] is finite: whether Riccati's equation for it has not yet blown up."""
        b = self.kappa - self.rho * self.xi * power
        square = b**2 - self.xi**2 * power * (power - 1)
        d = jnp.sqrt(abs(square))
        angle = d * maturity / 2
        return jnp.where(square < 0, angle < jnp.arctan2(d, -b), -b * jnp.tanh(angle) <= d)
