"""Higher orders in time, by Richardson extrapolation.

Order k takes k − 1 runs, which split every step in 1, 2, …, k − 1 parts. They are laid end to end
as legs of equal length, so the step is compiled once whatever the order.
"""

import math
from typing import Any, NamedTuple

import numpy as np

HIGHEST_ORDER = 8


class Legs(NamedTuple):
    """The plan of a march. Each entry describes one leg."""

    split: Any
    part: Any  # The leg's place in its run.
    weight: Any  # Of the leg's run in the result.


def extrapolation_weights(order: int) -> np.ndarray:
    """Weights on runs with steps h/1, …, h/(order − 1) that cancel h², …, h^(order − 1)."""
    splits = range(1, order)
    # Divided differences in h of y/h², scaled to sum to one.
    weights = [(-1) ** m * math.comb(order - 1, m) * m**order for m in splits]
    return np.array(weights, float) / sum(weights)


def plan_legs(order: int) -> Legs:
    """The runs come in pairs with equally many legs, and the finest is last."""
    total = order - 1 + order % 2
    pairs = [(m, total - m) for m in reversed(range(order % 2, (total + 1) // 2))]
    split, part = np.array([(m, j) for pair in pairs for m in pair for j in range(m)]).T
    return Legs(split, part, extrapolation_weights(order)[split - 1])


def single_run(split: int) -> Legs:
    return Legs(np.full(split, split), np.arange(split), np.ones(split))
