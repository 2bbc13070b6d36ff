"""Fitting a tuned setting to another problem: the domain to its spread, the steps to its pulses."""

from typing import Any

import equinox as eqx
import numpy as np

from .._base.arrays import xp
from .._problem.model import Model
from .._solve.reach import travel
from .pulses import find_pulses

# The domain changes in notches, so that almost everywhere derivatives are those of the values.
_NOTCHES = 6  # To an octave.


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

    def pulses_in(self, model: Model) -> Any:
        """The times to step through for a concrete problem."""
        places = np.asarray(self.places)
        found = find_pulses(model, places, self.size, self.span, self.precision).knots
        return self.knots if found is None else found
