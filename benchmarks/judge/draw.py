"""Seeded random choices, with a record of the features and the numbers that were chosen."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

FEATURES = (
    "one state",
    "two states",
    "noise",
    "little noise",
    "no noise",
    "jumps",
    "infinite activity",
    "kinks",
    "varying coefficients",
    "sides",
    "obstacle",
    "ceiling",
    "reflection",
    "regimes",
    "no horizon",
    "events",
    "switches",
    "growth",
    "quadratic",
    "control",
    "coupling",
    "system",
    "short horizon",
    "long horizon",
    "units",
    "manufactured",
    "closed form",
    "exponentials",
    "monotone",
)
NEAR = 0.05  # The most that a number moves in a problem nearby, as a share of its unit.

Numbers = Mapping[str, Any]


class Number(NamedTuple):
    """A parameter that the judge varies, and differentiates in."""

    value: float
    near: float
    far: float
    unit: float  # A change of this size is a large one.


class Draw:
    """The choices of one seed.

    They do not depend on `numbers`, which only replace what `vary` returns. So a family that is
    run again poses the same problem at other numbers, which may be traced.
    """

    def __init__(self, seed: int, numbers: Numbers | None = None) -> None:
        self.seed = seed
        self._rng = np.random.default_rng(seed)
        self._given = numbers or {}
        self.features: set[str] = set()
        self.numbers: dict[str, Number] = {}

    def uniform(self, low: float, high: float) -> float:
        return float(self._rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def pick(self, options: Sequence, weights: Sequence[float] | None = None) -> Any:
        return options[self._rng.choice(len(options), p=weights)]

    def note(self, *features: str) -> None:
        self.features.update(features)

    def has(self, feature: str, probability: float, allowed: bool = True) -> bool:
        """Toss for a feature, and note it if it is won."""
        won = self.chance(probability) and allowed
        if won:
            self.note(feature)
        return won

    def vary(self, name: str, value: float, far: float, unit: float | None = None) -> Any:
        """Declare a number that is `value` when the solver is tuned. A zero stays as it is."""
        unit = abs(value) if unit is None else unit
        if not unit:
            return value
        self.numbers[name] = Number(value, value + unit * self.uniform(-NEAR, NEAR), far, unit)
        return self._given.get(name, value)
