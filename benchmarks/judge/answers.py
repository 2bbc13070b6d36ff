"""Known values, each with a bound on its own error."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# From one level to the next, errors fall by these factors at orders 1/2, 1, 2 and infinity.
_RATIOS = 2**0.5, 2.0, 4.0, np.inf


class Answer(NamedTuple):
    values: np.ndarray
    error: np.ndarray

    def miss(self, values: np.ndarray) -> float:
        """The error that these values are sure to have."""
        return float(np.max(np.maximum(abs(values - self.values) - self.error, 0)))


def settle(levels: list[np.ndarray]) -> Answer:
    """An exact value as it is, or Richardson's extrapolation of three levels.

    Of the two values that three levels give, the later is taken. Their difference bounds its
    error, if what is left falls at order 1/2 or better. A difference can vanish at one point by
    chance, so each point takes the largest of those around it.
    """
    if not np.isfinite(levels).all():
        raise ArithmeticError("The judge's own answer is not finite.")
    if len(levels) == 1:
        return Answer(levels[0], np.zeros_like(levels[0]))
    candidates = []
    for ratio in _RATIOS:
        earlier, later = np.array(levels[1:]) + np.diff(levels, axis=0) / (ratio - 1)
        gap = ndimage.maximum_filter(abs(later - earlier), size=5, mode="nearest")
        candidates.append(Answer(later, gap / (_RATIOS[0] - 1)))
    return min(candidates, key=lambda answer: answer.error.mean())
