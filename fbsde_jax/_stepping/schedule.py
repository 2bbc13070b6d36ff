"""The times that a solve steps through, and what happens at each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._problem.model import Model


class Steps(NamedTuple):
    """Consecutive steps, from later times to earlier ones."""

    time: Array  # Where each ends.
    length: Array  # Zero where two nodes coincide; such a step is skipped.
    exercise: Array | None
    shown: Array  # Whether the result is saved.
    slot: Array | None  # Where to save the result; out of range for nowhere.


class Grading(eqx.Module):
    """A clock that slows time down quadratically just before each break, where kinks are fresh."""

    breaks: Array  # Increasing from 0 to the horizon.
    two_sided: bool = eqx.field(static=True)  # Whether to slow down after each break too.

    def to_time(self, clock: Array) -> Array:
        if self.two_sided:
            return self._between_breaks(clock, lambda s: s**2 * (3 - 2 * s))
        return self._between_breaks(clock, lambda s: s * (2 - s))

    def to_clock(self, times: Array) -> Array:
        if self.two_sided:
            return self._between_breaks(times, lambda s: 0.5 - jnp.sin(jnp.arcsin(1 - 2 * s) / 3))
        return self._between_breaks(times, lambda s: 1 - jnp.sqrt(1 - s))

    def _between_breaks(self, points: Array, warp: Callable[[Array], Array]) -> Array:
        index = jnp.sum(points[:, None] >= self.breaks[1:-1], axis=1)
        start, width = self.breaks[index], jnp.diff(self.breaks)[index]
        inside = (points > start) & (points < self.breaks[index + 1])
        share = jnp.where(inside, (points - start) / jnp.where(inside, width, 1), 0.5)
        return jnp.where(inside, start + width * warp(share), points)


class Schedule(eqx.Module):
    """Nodes on a clock that runs from the horizon to 0, and is time itself unless graded.

    Every shape is static, so the horizon and the times that matter may be traced.
    """

    clock: Array
    grading: Grading | None
    exercise: Array | None  # For each node.
    saved: Array  # The times to keep, increasing from 0.
    slots: Array | None  # For each node. None if only time 0 is kept.
    sources: Array  # The slot of each saved time.
    even: bool = eqx.field(static=True)  # Whether all steps have one length.
    ragged: bool = eqx.field(static=True)  # Whether nodes may coincide.

    @property
    def count(self) -> int:
        return len(self.clock) - 1

    @property
    def times(self) -> Array:
        return _to_time(self.clock, self.grading)

    def steps(self, split: Any, first: Any) -> Steps:
        """`count` steps from the `first` on, when every step is split in `split` equal ones."""
        node, part = jnp.divmod(first + jnp.arange(self.count + 1), split)
        start, end = (self.clock[jnp.minimum(i, self.count)] for i in (node, node + 1))
        times = _to_time(start + (end - start) * part / split, self.grading)
        arrived = ((part == 0) & (node <= self.count))[1:]
        at_nodes = lambda values, default: jnp.where(arrived, values[node[1:]], default)
        slots = None if self.slots is None else at_nodes(self.slots, len(self.saved))
        return Steps(
            times[1:],
            # Compared on the clock, because equal times need not round alike.
            jnp.where((start == end)[:-1], 0, -jnp.diff(times)),
            None if self.exercise is None else at_nodes(self.exercise, False),
            at_nodes(self.clock == 0, False) if slots is None else slots < len(self.saved),
            slots,
        )


def build_schedule(
    model: Model, fractions: Array, save: Array | str | None, *, uniform: bool, graded: bool
) -> Schedule:
    """Merge nodes, given as decreasing `fractions` of the horizon, with the times that matter."""
    horizon = model.horizon
    ends = jnp.stack([0 * horizon, horizon])
    dates = (
        jnp.zeros(0) if model.exercise_times is None else _snap(model, model.exercise_times, ends)
    )
    # New kinks leave an error of order h in a thin layer, which short last steps clear.
    grading = Grading(jnp.sort(jnp.append(ends, dates)), model.keeps_kinking) if graded else None
    kept = jnp.zeros(0) if save is None or isinstance(save, str) else save
    kept = _snap(model, kept, jnp.append(ends, dates))
    knots = jnp.append(dates, _to_clock(kept, grading))
    clock = horizon * fractions
    arrival = jnp.arange(clock.size + knots.size)  # The node that a step arrives at.
    if knots.size:
        clock = jnp.sort(jnp.append(_snap(model, clock, knots), knots), descending=True)
        apart = -jnp.diff(clock, prepend=jnp.inf) > 8 * jnp.finfo(clock.dtype).eps * horizon
        arrival = lax.cummax(jnp.where(apart, arrival, 0))
        clock = clock[arrival]
    node_of = lambda points: jnp.argmin(abs(clock - points[:, None]), axis=1)

    exercise = jnp.zeros(clock.shape, bool).at[node_of(dates)].set(True) if dates.size else None
    saved, slots, sources = jnp.zeros(1), None, jnp.zeros(1, int)
    if isinstance(save, str):
        saved, slots, sources = _to_time(clock, grading)[::-1], arrival, arrival[::-1]
    elif save is not None:
        saved = jnp.sort(jnp.append(saved, kept))
        nodes = node_of(_to_clock(saved, grading))
        slots = jnp.full(clock.shape, len(saved)).at[nodes].min(jnp.arange(len(saved)))
        sources = slots[nodes]
    even = uniform and not graded and not knots.size
    return Schedule(clock, grading, exercise, saved, slots, sources, even, ragged=bool(knots.size))


def _snap(model: Model, times: Array, targets: Array) -> Array:
    """Replace each time by a target that it all but equals."""
    close = model.same_time(times[:, None], targets)
    return jnp.where(close.any(axis=1), targets[jnp.argmax(close, axis=1)], times)


def _to_time(clock: Array, grading: Grading | None) -> Array:
    return grading.to_time(clock) if grading else clock


def _to_clock(times: Array, grading: Grading | None) -> Array:
    return grading.to_clock(times) if grading else times
