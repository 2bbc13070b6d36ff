"""A Lévy measure as a table in log |e|, which is cheap to read between every pair of nodes."""

import operator
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import take, xp
from ..._base.compiling import Program
from ..._base.quadrature import legendre
from ..._problem.model import JumpModel

_ENTRIES, _DEPTH = 2048, 36.0  # On each side, and the e-folds that they span.
_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True))


class Density(NamedTuple):
    cubics: Any  # For |e| times the density: for e < 0 and then for e > 0, from `longest` inwards.
    longest: Any
    power: Any  # The Blumenthal–Getoor index.
    mean: Any  # A principal value.

    def per_log(self, e: Any) -> Any:
        """|e| times the density."""
        place = xp.log(self.longest / abs(e)) * (_ENTRIES / _DEPTH)
        entry = xp.clip(place, 0, _ENTRIES).astype(int)
        share, entry = place - entry, entry + (e > 0) * (_ENTRIES + 4)
        *lower, value = (take(coefficients, entry) for coefficients in self.cubics)
        for coefficient in reversed(lower):
            value = value * share + coefficient
        return xp.where(place > -1e-3, value, 0)

    def within(self, side: int, reach: Any, degree: int) -> Any:
        """∫ (|e| / reach)^k ν(de) up to each `reach`, with a last axis for k from 2 to `degree`."""
        powers = np.arange(2, degree + 1)
        least = xp.maximum(1e-7 * reach, self.longest * np.exp(-_DEPTH))
        sizes, masses = self._rule(side, least, reach)
        terms = list(accumulate([sizes / reach[:, None]] * degree, operator.mul, initial=masses))
        shortest = self.per_log(side * least)[:, None] * (least / reach)[:, None] ** powers
        return xp.stack(terms[2:]).sum(axis=-1).T + shortest / (powers - self.power)

    def beyond(self, side: int, reach: Any) -> tuple[Any, Any]:
        """∫ (1, |e|) ν(de) from each `reach` on."""
        sizes, masses = self._rule(side, reach, xp.maximum(reach, self.longest))
        # The longest jump stands for a power tail as well; a tempered one has no mass left there.
        rest = self.per_log(side * self.longest) / xp.maximum(self.power, 1e-2)
        return masses.sum(axis=1) + rest, (masses * sizes).sum(axis=1) + rest * self.longest

    def _rule(self, side: int, start: Any, stop: Any) -> tuple[Any, Any]:
        unit, weights = legendre(8, panels=14)
        folds = xp.log(stop / start)[:, None]
        sizes = start[:, None] * xp.exp(folds * unit)
        return sizes, folds * weights * self.per_log(side * sizes)


@Program
def tabulated(jumps: JumpModel, span: Array) -> Density:
    measure: Any = jumps.marks
    longest = lax.stop_gradient(measure.longest_jump(span))
    sizes = longest * np.tile(np.exp(-np.arange(-1, _ENTRIES + 3) * _DEPTH / _ENTRIES), 2)
    values = measure.regular_part(sizes * np.repeat([-1, 1], _ENTRIES + 4)) / sizes**measure.index
    four = jnp.stack([values[k : len(values) - 3 + k] for k in range(4)])
    cubics = jnp.sum(_CUBIC[..., None] * four, axis=1)
    marks, weights = measure.rule(192, longest / 1e5, span)
    return Density(cubics, longest, measure.index, jnp.sum(marks * weights))
