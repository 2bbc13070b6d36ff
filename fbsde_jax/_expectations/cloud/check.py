"""Z and Γ at x0, measured on fresh paths, and what that says of the fit's values.

Z is the gradient of a path's receipts in its start. Γ is the difference from the receipts of a
twin, which starts after a jump and then meets the same noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._base import loops
from ..._tracing.keys import opened, packed
from .forward import Forward
from .receipts import Leg, receipts
from .surface import Surface, before, jump_term, with_slopes

_BLOCKS = 16  # In as many paths as the cloud has.
_SMALLEST_BLOCK = 512
_SOUGHT = 2.0  # Over the root of the cloud's count: the relative noise at which sampling stops.


class Measured(NamedTuple):
    value: Array
    fitted: Array
    noise: Array  # The standard error of `value`.


class Check(NamedTuple):
    slopes: Float[Array, "p q"]  # What the fit misses of Y's gradient.
    z: Measured
    gamma: Measured


class _Tally(NamedTuple):
    """Of samples of what the fit misses."""

    total: Array
    squares: Array
    largest: Array

    def measured(self, fitted: Array, count: Array) -> Measured:
        mean = self.total / count
        variance = jnp.maximum(self.squares / count - mean**2, 0)
        # An entry that few paths move may have been moved by none.
        return Measured(fitted + mean, fitted, jnp.sqrt(variance / count) + self.largest / count)


def checked(
    forward: Forward,
    legs: Leg,
    unravel: Callable[[Array], Surface],
    x0: Float[Array, " q"],
    points: int,
    effort: Array,
    crossed: Array,
    key: Array,
) -> Check:
    """It takes at most `effort` × `points` paths. `crossed` is whether they cross a step."""
    model, sources, t = forward.model, forward.sources, jnp.zeros(())
    surface = unravel(legs.row[jnp.argmax(legs.taken)])
    function, sigma = before(model, t, surface.after(model, surface.y)), model.diffusion(t, x0)
    y, slopes = with_slopes(function, x0)
    fits = slopes @ sigma, jump_term(sources, function, t, x0)
    size = max(points // _BLOCKS // _SMALLEST_BLOCK, 1) * _SMALLEST_BLOCK
    starts, inverse = jnp.broadcast_to(x0, (size, len(x0))), jnp.linalg.pinv(sigma)

    def block(key: Array) -> tuple[Array, tuple[Array, Array]]:
        path_key, jump_key = jax.random.split(key)
        keys = packed(path_key, (len(legs.time), 2))

        def summed(starts: Array) -> tuple[Array, Any]:
            received, noise = receipts(forward, legs, unravel, starts, keys)
            return received.sum(axis=0), (received, noise)

        pathwise, (received, noise) = jax.jacrev(summed, has_aux=True)(starts)
        # Across a step a path has no gradient, so its receipts are weighted by its first noise.
        weighted = (received - received.mean(axis=0))[..., None] * (noise @ inverse)[:, None]
        missed = jnp.where(crossed, weighted, pathwise.swapaxes(0, 1)) - slopes
        gamma = jnp.zeros_like(received)
        if sources:
            jump = sources.draw(t, starts, jump_key)
            twin = receipts(forward, legs, unravel, starts + jump.size, keys)[0]
            gamma = twin - received - (jax.vmap(function)(starts + jump.size) - y)
            gamma *= (jump.rate * jump.weight)[:, None]
        return missed.sum(axis=0), (missed @ sigma, gamma)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, total, tallies = state
        missed, samples = block(jax.random.fold_in(opened(packed(key, ())), count))
        return count + size, total + missed, list(map(_added, tallies, samples))

    def noisy(state: tuple[Any, ...]) -> Array:
        count, _, tallies = state
        both = [tally.measured(fit, count) for tally, fit in zip(tallies, fits, strict=True)]
        vague = [
            jnp.sum(each.noise**2) * effort * points > _SOUGHT**2 * jnp.sum(each.value**2)
            for each in both
        ]
        return (count == 0) | (vague[0] | vague[1]) & (count < effort * _most(forward) * points)

    blank = [
        _Tally(*[jnp.zeros_like(fit)] * 2, jnp.zeros(len(y)).reshape(-1, *[1] * (fit.ndim - 1)))
        for fit in fits
    ]
    count, total, tallies = loops.while_loop(noisy, add, (0, jnp.zeros_like(slopes), blank))
    z, gamma = (tally.measured(fit, count) for tally, fit in zip(tallies, fits, strict=True))
    return lax.stop_gradient(Check(total / count, z, gamma))


def _most(forward: Forward) -> float:
    return 1.0


def _added(tally: _Tally, samples: Array) -> _Tally:
    largest = abs(samples).max(axis=0).reshape(len(tally.largest), -1).max(axis=1)
    return _Tally(
        tally.total + samples.sum(axis=0),
        tally.squares + jnp.sum(samples**2, axis=0),
        jnp.maximum(tally.largest, largest.reshape(tally.largest.shape)),
    )
