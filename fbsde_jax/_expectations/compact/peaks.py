"""An obstacle that peaks or jumps between two nodes, where its samples miss the place to stop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.checks import epsilon
from ..._grid.cells import split_rule
from ..._grid.grid import Axis
from ..._problem.model import Term, X
from .sweeps import Tie


def ties_at_peaks(obstacle: Term, axis: Axis, t: Any) -> list[Tie]:
    """On each side of a peak, a node is no lower than the chord from there to the next node."""
    rule = split_rule(lambda x: obstacle.switches(t, x[None]), axis, 1, 1)
    if not (rule.roots.size and obstacle.degree(X)):
        return []
    nodes, share, cell = axis.nodes, rule.roots[:, 0], jnp.arange(axis.cells)
    widths, samples = jnp.diff(nodes), obstacle.on(t, axis.sampled(nodes)[None])
    beside = lambda by: obstacle.on(t, axis.sampled(nodes[:-1] + (share + by) * widths)[None])
    peak = jnp.maximum(*jax.vmap(beside)(epsilon() ** 0.5 * jnp.array([-1, 1])))
    missed = peak > samples[:, :-1] + share * jnp.diff(samples)
    applies = missed & rule.found[:, 0] & (cell > 0) & (cell < axis.last - 1)

    def tie(gap: Array, outwards: int) -> Tie:
        weight = gap / (gap + jnp.roll(widths, -outwards))
        parts = jnp.broadcast_arrays(applies, (1 - weight) * peak, weight)
        return Tie(*(jnp.pad(part, ((0, 0), (0, 1)[::-outwards])) for part in parts))

    return [tie(share * widths, -1), tie((1 - share) * widths, 1)]
