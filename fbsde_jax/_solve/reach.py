"""How far the forward process goes, and what cutting the space off there would cost.

These are estimates, made on the host from concrete values. They start `tune` off, and they let
`solve` warn.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import xp
from .._base.checks import tiny
from .._base.chunks import pointwise
from .._problem.model import Model
from .._problem.samples import known_values

_EXPONENTS = np.geomspace(0.05, 3000, 40)  # Values of θ·distance at which to try Chernoff's bound.
_SHARES = np.geomspace(2e-3, 1, 16)  # Of the θ that is best for a normal law.
# A spread that is this share of the span counts as none. Users often floor a variance at 1e-12.
STILL = 1e-4
_USUAL_JUMPS = 0.1  # Longer jumps than the usual one are expected this often in the horizon.
_MOST_RESCALINGS = 8


class Motion(NamedTuple):
    """The process along one direction, frozen at one point and averaged over time."""

    mean: np.ndarray  # Over the whole horizon, as are the next two.
    variance: np.ndarray  # Of the diffusion.
    counts: np.ndarray  # The expected number of jumps of each size.
    sizes: np.ndarray
    reversion: np.ndarray  # −∂drift/∂x times the horizon.

    @property
    def spread(self) -> float:
        """The standard deviation at the horizon."""
        return float(np.sqrt(self._memory * (self.variance + self.counts @ self.sizes**2)))

    @property
    def diffusive_spread(self) -> float:
        return float(np.sqrt(self._memory * self.variance))

    @property
    def drift(self) -> float:
        """The part of the mean that comes between jumps."""
        return float(self.mean - self.counts @ self.sizes)

    @property
    def shift(self) -> float:
        return float(self._memory * abs(self.mean))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self[:4])

    @property
    def stride(self) -> float:
        """A typical distance, which exists even where the jumps have no variance."""
        longest_first = np.argsort(-abs(self.sizes))
        expected = np.cumsum(self.counts[longest_first])
        usual = longest_first[np.argmax(expected >= min(expected[-1] / 2, _USUAL_JUMPS))]
        return self.diffusive_spread + self.shift + float(abs(self.sizes[usual]))

    def is_still(self, span: float) -> bool:
        """Whether the diffusion is nothing beside this distance."""
        return bool(self.variance < (STILL * span) ** 2)

    def is_blocked(self, span: float) -> bool:
        """Whether nothing here moves X forwards, as at a variance or a price of 0."""
        forwards = max(self.counts @ np.maximum(self.sizes, 0), self.drift)
        return self.is_still(span) and bool(forwards < STILL**3 * span)

    @property
    def _memory(self) -> float:
        """The share of the horizon over which noise adds up, under mean reversion."""
        decay = 2 * float(self.reversion)
        return -np.expm1(-decay) / decay if decay > 1e-6 else 1.0

    def log_tail(self, distances: np.ndarray) -> np.ndarray:
        """Chernoff's bound on the log-probability of ever moving each distance forwards."""
        theta = _EXPONENTS / distances[:, None]
        # A jump past the distance might as well land on it, which keeps heavy tails finite.
        sizes = np.minimum(self.sizes, distances[:, None])[:, None]
        powers = np.minimum(theta[..., None] * sizes, 600)
        jumps = (np.expm1(powers) - powers) @ self.counts
        cumulant = self._memory * (theta * self.mean + theta**2 * self.variance / 2 + jumps)
        return np.minimum(np.min(np.maximum(cumulant, 0) - _EXPONENTS, axis=1), 0)


def motions(model: Model, points: np.ndarray, axis: int, side: int, span: float) -> list[Motion]:
    """The motion along `side` (±1) times an axis, at each of `points`, of shape (n, q)."""

    def along(mean: Any, variance: Any, counts: Any, sizes: Any, reversion: Any) -> list[Motion]:
        parts = side * mean[:, axis], variance[:, axis], counts, side * sizes[..., axis]
        return [Motion(*each) for each in zip(*parts, reversion[:, axis], strict=True)]

    scaled = model, np.asarray(span, float)
    if not model.feedback:
        return along(*_frozen(scaled, points))
    pace = lambda motion: 3 * motion.spread + motion.mean if motion.is_finite else np.inf
    members = zip(*_frozen_members(scaled, points), strict=True)
    return [max(along(*each), key=pace) for each in members]


def natural_length(model: Model, x: np.ndarray, axis: int) -> float:
    """About how far X goes from x along an axis, or 1 if it stays.

    The rule for a Lévy measure needs a span, and sees only jumps near it, so this is iterated.
    """
    length = 1.0
    for _ in range(_MOST_RESCALINGS):
        motion, guess = motions(model, x[None], axis, 1, length)[0], length
        length = motion.stride if motion.is_finite and motion.stride else guess
        if guess / 10 < length < 10 * guess:
            break
    return length


def travel(model: Model, x: Any, span: Any, rarity: float) -> Any:
    """How far X may go from x, down and up each axis, but for a probability of `rarity`.

    It is Chernoff's bound again, for problems that may be traced. The drift counts on both sides,
    as it stands in for the growth of the payoff.
    """
    mean, variance, counts, sizes, reversion = (a[0] for a in _frozen((model, span), x[None]))
    exponent = -np.log(rarity)
    decay = xp.maximum(2 * reversion, 1e-6)
    memory = -xp.expm1(-decay) / decay
    spread = xp.sqrt(memory * (variance + xp.sum(counts[:, None] * sizes**2, axis=0)))
    theta = np.sqrt(2 * exponent) * _SHARES[:, None, None] / xp.maximum(spread, tiny())
    powers = xp.minimum(theta[:, :, None] * np.array([-1, 1])[:, None, None] * sizes, 60)
    jumps = xp.sum(counts[:, None] * (xp.expm1(powers) - powers), axis=2)
    cumulant = memory * (theta**2 * variance / 2 + jumps)
    return memory * abs(mean) + xp.min((cumulant + exponent) / theta, axis=0)


def final_profile(model: Model, points: np.ndarray) -> np.ndarray:
    """Y at the horizon, of shape (n, p), at points of shape (n, q)."""
    return known_values(model, np.zeros(len(points)), points).final


def truncation_errors(
    distances: np.ndarray, profile: np.ndarray, log_tail: np.ndarray
) -> np.ndarray:
    """For an edge at each distance but the first: how much a straight line beyond it misses."""
    with np.errstate(all="ignore"):
        slopes = np.diff(profile, axis=0) / np.diff(distances)[:, None]
        beyond = distances - distances[1:, None]
        line = profile[1:, None] + slopes[:, None] * beyond[..., None]
        missed = np.exp(np.log(abs(profile - line).max(axis=2)) + log_tail)
    return np.max(missed, axis=1, where=(beyond > 0) & np.isfinite(missed), initial=0)


def ray(origin: np.ndarray, axis: int, offsets: np.ndarray) -> np.ndarray:
    return origin + offsets[:, None] * np.eye(len(origin))[axis]


@pointwise(64)
def _frozen_members(scaled: tuple[Model, Array], x: Array) -> list[Array]:
    model, span = scaled
    frozen = lambda fed: _frozen((model.feedback.member(model, fed), span), x[None])
    return [part[:, 0] for part in jax.vmap(frozen)(model.feedback.typical(model, x, span))]


@pointwise(64)
def _frozen(scaled: tuple[Model, Array], x: Array) -> tuple[Array, ...]:
    model, span = scaled  # All points share the rules for the marks, which can be dear.
    rules = [j.marks.rule(5 if j.marks.shape else 48, span / 1e3, span) for j in model.jumps]

    def at(t: Array) -> tuple[Array, ...]:
        mean, parts = model.drift(t, x), [] if rules else [(jnp.zeros(1), jnp.zeros((1, x.size)))]
        for jumps, (marks, weights) in zip(model.jumps, rules, strict=True):
            sizes = jax.vmap(jumps.size, (None, None, 0))(t, x, marks)
            parts.append((counts := jumps.intensity(t, x) * weights, sizes))
            mean += 0 if jumps.compensated else jnp.sum(counts[:, None] * sizes, axis=0)
        counts, sizes = map(jnp.concatenate, zip(*parts, strict=True))
        variance = jnp.sum(model.diffusion(t, x) ** 2, axis=1)
        return mean, variance, counts, sizes, -jnp.diagonal(jax.jacfwd(model.drift, 1)(t, x))

    mean, variance, counts, sizes, reversion = jax.vmap(at)(model.horizon * np.array([1, 3, 5]) / 6)
    total = lambda rate: model.horizon * rate.mean(axis=0)
    return total(mean), total(variance), total(counts), sizes[1], total(reversion)
