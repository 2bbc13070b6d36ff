"""Fitting a tuned setting to another problem: the domain to its spread, the steps to its pulses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import loops
from .._base.arrays import xp
from .._base.checks import is_eager
from .._problem.model import Model
from .._solve.reach import travel
from .pulses import find_pulses, switch_gap

# The domain changes in notches, so that almost everywhere derivatives are those of the values.
_NOTCHES = 6  # To an octave.
_SCAN = 1024


class Following(eqx.Module):
    """What was seen of the tuned problem."""

    places: Any  # Where it was looked at, of shape (n, q). The first is the region's centre.
    span: Any  # The longest jump that matters.
    distances: Any  # How far X went, of shape (2, q).
    knots: Any
    precision: float = eqx.field(static=True)  # The tolerance, relative to Y.
    size: float = eqx.field(static=True)  # Of Y.

    def scales(self, model: Model) -> Any:
        """How many times as far X goes in this problem, on each side of each axis."""
        distances = travel(model, self.places[0], self.span, self.precision)
        known = (self.distances > 0) & (distances < np.inf)
        ratios = xp.where(known, distances / xp.where(known, self.distances, 1), 1)
        return 2 ** (xp.round(_NOTCHES * xp.log2(xp.clip(ratios, 1e-4, 1e4))) / _NOTCHES)

    def knots_for(self, model: Model) -> Any:
        if is_eager((model, self)):
            found = find_pulses(
                model, np.asarray(self.places), self.size, self.span, self.precision
            ).knots
            return self.knots if found is None else found
        if self.knots is None:
            return None
        switches, gap = _switch_times(model), switch_gap(lax.stop_gradient(model.horizon))
        return jnp.concatenate([self.knots, jnp.maximum(switches - gap, 0), switches + gap])


def _switch_times(model: Model) -> Array:
    """The first and last root of each of the model's switches in time, or 0, differentiably."""
    count = jax.eval_shape(model.time_switches, model.horizon).size
    if not count:
        return jnp.zeros(0)
    cell = lax.stop_gradient(model.horizon) / _SCAN
    above = jax.vmap(model.time_switches)(cell * np.arange(_SCAN + 1)) > 0
    crosses = above[1:] != above[:-1]
    first = jnp.concatenate([crosses.argmax(axis=0), _SCAN - 1 - crosses[::-1].argmax(axis=0)])
    which = np.tile(np.arange(count), 2)
    own = lambda times: jax.vmap(lambda t, i: model.time_switches(t)[i])(times, which)

    def halve(start: Array, width: Array) -> tuple[Array, None]:
        return start + width * ((own(start + width) > 0) == above[first, which]), None

    roots = lax.stop_gradient(loops.scan(halve, cell * first, cell / 2.0 ** np.arange(1, 43))[0])
    values, slopes = jax.jvp(own, (roots,), (jnp.ones_like(roots),))
    moved = (values - lax.stop_gradient(values)) / lax.stop_gradient(jnp.where(slopes, slopes, 1))
    return jnp.where(crosses.any(axis=0)[which], roots - moved, 0)
