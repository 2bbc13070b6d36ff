"""Risk-neutral models of the log price. Rates are continuous."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.checks import Requirement, as_scalar, enforce, finite, non_negative, summary
from .._problem import levy
from .._problem.fbsde import Jumps
from .._problem.marks import DoubleExponential, Measure, Normal


class Model(eqx.Module):
    """A model's fields are its parameters. It is a pytree, so it can be calibrated or batched."""

    _: dataclasses.KW_ONLY
    rate: Any = 0.0
    dividend: Any = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                object.__setattr__(self, name, as_scalar(name, value))

    def __check_init__(self) -> None:
        enforce(self.requirements())
        self.jump_measure()

    def __repr__(self) -> str:
        return summary(self)

    def requirements(self) -> Iterator[Requirement]:
        for name, value in vars(self).items():
            if value is not None:
                never_negative = name in ("sigma", "intensity", "v0", "kappa", "xi")
                yield (non_negative if never_negative else finite)(name, value)

    def jump_measure(self) -> tuple[Any, Measure] | None:
        """The intensity and the marks of the jumps in the log price."""
        return None

    def dynamics(self) -> dict[str, Any]:
        """The arguments of `FBSDE` that describe the forward process."""
        sigma = self._volatility()
        drift, jumps = self._growth(), self.jump_measure()
        return {
            "drift": drift - sigma**2 / 2,
            "diffusion": sigma,
            "jumps": jumps and Jumps(*jumps, compensated=False),
        }

    def generator(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return -self.rate * y

    def state(self, log_spot: Array) -> Array:
        """X at time 0."""
        return log_spot

    def _volatility(self) -> Any:
        return 0.0

    def _growth(self) -> Array:
        """The drift between jumps that makes the discounted price a martingale, before Itô's term.

        It is NaN for parameters that are out of range, so that a traced solve fails.
        """
        growth = self.rate - self.dividend
        if (jumps := self.jump_measure()) is not None:
            growth = growth - jumps[0] * jumps[1].exponent(jnp.asarray(-1j)).real  # type: ignore[union-attr]
        for holds in enforce(self.requirements()):
            growth = growth * jnp.where(holds, 1, jnp.nan)
        return growth


class BlackScholes(Model):
    """Constant volatility `sigma`.

    With `borrowing_rate`, cash earns `rate` and debt costs `borrowing_rate` (Bergman's problem).
    The hedge holds delta shares.
    """

    sigma: Any
    borrowing_rate: Any = eqx.field(default=None, kw_only=True)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.borrowing_rate is not None:
            yield self.sigma > 0, "`borrowing_rate` needs a positive `sigma`."

    def generator(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        if self.borrowing_rate is None:
            return -self.rate * y
        debt = jnp.maximum(z / self.sigma - y, 0)
        return -self.rate * y + (self.borrowing_rate - self.rate) * debt

    def _volatility(self) -> Any:
        return self.sigma


class Merton(BlackScholes):
    """Black-Scholes, with normal jumps in the log price."""

    intensity: Any
    mean: Any
    std: Any

    def jump_measure(self) -> tuple[Any, Measure]:
        return self.intensity, Normal(self.mean, self.std)


class Kou(BlackScholes):
    """Black-Scholes, with double-exponential jumps in the log price."""

    intensity: Any
    p_up: Any
    rate_up: Any
    rate_down: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield self.rate_up > 1, "`rate_up` must exceed 1, or the price has no mean."

    def jump_measure(self) -> tuple[Any, Measure]:
        return self.intensity, DoubleExponential(self.p_up, self.rate_up, self.rate_down)


class VarianceGamma(Model):
    """The log price is a variance gamma process."""

    sigma: Any
    nu: Any
    theta: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        has_mean = self.nu * (self.theta + self.sigma**2 / 2) < 1
        yield has_mean, "`nu`·(`theta` + `sigma`²/2) must be below 1, or the price has no mean."

    def jump_measure(self) -> tuple[Any, Measure]:
        return 1.0, levy.VarianceGamma(self.sigma, self.nu, self.theta)


class CGMY(Model):
    """The log price is a CGMY process."""

    C: Any
    G: Any
    M: Any
    Y: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield self.M > 1, "`M` must exceed 1, or the price has no mean."

    def jump_measure(self) -> tuple[Any, Measure]:
        return 1.0, levy.CGMY(self.C, self.G, self.M, self.Y)


class NIG(Model):
    """The log price is a normal inverse Gaussian process."""

    alpha: Any
    beta: Any
    delta: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield (
            self.beta + 1 < self.alpha,
            "`alpha` must exceed `beta` + 1, or the price has no mean.",
        )

    def jump_measure(self) -> tuple[Any, Measure]:
        return 1.0, levy.NIG(self.alpha, self.beta, self.delta)


class Heston(Model):
    """dv = kappa·(theta − v) dt + xi·√v dW from `v0`, with correlation `rho` to the price.

    The state is (log price, v).
    """

    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield non_negative("theta", self.theta)
        yield abs(self.rho) <= 1, "`rho` must lie between −1 and 1."

    def dynamics(self) -> dict[str, Any]:
        growth, jumps = self._growth(), self.jump_measure()
        # At |rho| = 1 the root has no derivative, although the covariance has one.
        rest = jnp.sqrt(jnp.maximum(1 - self.rho**2, 1e-30))
        mixing = jnp.array([[1, 0], [self.xi * self.rho, self.xi * rest]])
        size = lambda t, x, e: jnp.array([e, 0.0])
        return {
            "drift": lambda t, x: jnp.array([growth - x[1] / 2, self.kappa * (self.theta - x[1])]),
            "diffusion": lambda t, x: jnp.sqrt(x[1]) * mixing,
            "jumps": jumps and Jumps(*jumps, size=size, compensated=False),
        }

    def state(self, log_spot: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(log_spot, self.v0), axis=-1)


class Bates(Heston):
    """Heston, with normal jumps in the log price."""

    intensity: Any
    mean: Any
    std: Any

    def jump_measure(self) -> tuple[Any, Measure]:
        return self.intensity, Normal(self.mean, self.std)
