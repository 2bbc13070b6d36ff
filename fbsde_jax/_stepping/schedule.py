"""The times that a solve steps through, and what happens at each."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import epsilon
from .._base.compiling import namespace, on_host
from .._problem.model import same_time

_SIZES = (2**10, 2**15)  # Counts of steps up to each of these share a compilation.


class Step(NamedTuple):
    """A step from a later time to an earlier one, or several along a first axis."""

    time: Array  # Where it ends.
    length: Array  # Zero where two nodes coincide; such a step is skipped.
    shown: Array  # Whether the result is saved.
    slot: Array | None  # Where to save the result; out of range for nowhere.
    dated: Array | None  # Whether something happens where it ends.
    before: Array | None  # A moment before the end, where that differs from it.


class Grading(NamedTuple):
    """For each node, the stretch between two dates in which the step from it lies."""

    start: Any
    width: Any


class Schedule(eqx.Module):
    """Nodes on a clock that runs from the horizon to 0, and is time itself unless graded.

    A graded clock slows time down quadratically just before the horizon and each date, where kinks
    are fresh. Every shape is static, so the horizon and the times that matter may be traced.
    """

    clock: Any
    grading: Grading | None
    dated: Any  # For each node. None without dates.
    slots: Any  # For each node. None if only the last state is kept.
    saved: Any  # The times to keep, increasing from 0.
    sources: Any  # The slot of each saved time.
    longest: Any  # Step.
    ends_on_date: Any
    count: Any  # How many of the steps to take, if not all.
    two_sided: bool = eqx.field(static=True)  # Whether time slows down after each date too.
    even: bool = eqx.field(static=True)  # Whether all steps have one length.
    ragged: bool = eqx.field(static=True)  # Whether nodes may coincide.
    nudge: float = eqx.field(static=True)  # Off a date, to its own side, per unit of horizon.

    @property
    def size(self) -> int:
        return len(self.clock) - 1

    @property
    def start(self) -> Array:
        return self.clock[0] * (1 - self.nudge)

    def steps(self, split: Any, part: Any) -> Step:
        """When every step is cut in `split` equal ones: the `part`-th as many of those."""
        first = part * (self.size if self.count is None else self.count)
        node, share = jnp.divmod(first + np.arange(self.size + 1), split)
        at = lambda values, ahead=0: jnp.take(values, node + ahead, mode="clip")
        start, end = at(self.clock), at(self.clock, 1)
        times = start + (end - start) * share / split
        times = _to_time(times, jax.tree.map(at, self.grading), self.two_sided)
        # Compared on the clock, because equal times need not round alike.
        length = jnp.where((start == end)[:-1], 0, times[:-1] - times[1:])
        on_arrival = lambda values, default: jnp.where(share == 0, values, default)[1:]
        slot, dated, before, time = None, None, None, times[1:]
        if self.slots is not None:
            slot = on_arrival(at(self.slots), len(self.saved))
        if self.dated is not None:
            dated = on_arrival(at(self.dated), False)
            gap = self.nudge * self.clock[0] * dated
            time, before = time + gap, time - gap
        shown = on_arrival(start == 0, False) if slot is None else slot < len(self.saved)
        return Step(time, length, shown, slot, dated, before)

    def padded(self) -> "Schedule":
        """The same steps, in a shape that many counts share. It must be concrete."""
        extra = next((size for size in _SIZES if size >= self.size), self.size) - self.size
        longer = self._with_nodes(np.minimum(np.arange(self.size + extra + 1), self.size))
        return dataclasses.replace(longer, count=np.asarray(self.size))

    def _with_nodes(self, index: np.ndarray) -> "Schedule":
        names = "clock", "grading", "dated", "slots"
        pick = lambda name: jax.tree.map(lambda values: values[index], getattr(self, name))
        return dataclasses.replace(self, **{name: pick(name) for name in names})


@on_host
def build_schedule(
    horizon: Array,
    steps: int | Array,
    dates: Array,
    save: Array | str | None,
    *,
    graded: bool,
    two_sided: bool,
    nudged: bool,
) -> Schedule:
    """Merge a count of steps, or increasing times, with the dates and the times to save."""
    xp = namespace(horizon, steps, dates, save)
    ends = xp.stack([0 * horizon, horizon])

    def snap(times: Any, targets: Any) -> Any:
        close = same_time(times[:, None], targets, horizon)
        return xp.where(close.any(axis=1), targets[xp.argmax(close, axis=1)], times)

    dates = snap(xp.where(dates > horizon, horizon, dates), ends)
    breaks = xp.sort(xp.append(ends, dates))

    def stretch(points: Any) -> Grading | None:
        index = xp.sum(points[:, None] > breaks[1:-1], axis=1)
        return Grading(breaks[index], xp.diff(breaks)[index]) if graded else None

    to_clock = lambda times: _to_clock(times, stretch(times), two_sided)
    kept = snap(xp.zeros(0) if save is None or isinstance(save, str) else save, breaks)
    knots = xp.append(dates, to_clock(kept))
    if isinstance(steps, int):
        clock = horizon * (np.arange(steps, -1, -1) / steps)
    else:
        clock = xp.concatenate(
            [ends[1:], xp.where(steps > horizon, horizon, steps)[-2:0:-1], ends[:1]]
        )
    if knots.size:
        clock = xp.sort(xp.append(snap(clock, knots), knots))[::-1]
    arrival = np.arange(clock.size)  # The node that a step arrives at.
    ragged = bool(knots.size) or not isinstance(steps, int)
    if ragged:
        apart = -xp.diff(clock, prepend=np.inf) > 8 * epsilon() * horizon
        arrival = xp.maximum.accumulate(xp.where(apart, arrival, 0))
        clock = clock[arrival]
    node_of = lambda points: xp.argmin(abs(clock - points[:, None]), axis=1)
    times = _to_time(clock, grading := stretch(clock), two_sided)

    is_node = lambda nodes: np.arange(clock.size)[:, None] == nodes
    saved, slots, sources = xp.zeros(1), None, np.zeros(1, int)
    if isinstance(save, str):
        saved, slots, sources = times[::-1], arrival, arrival[::-1]
    elif knots.size:
        saved = xp.sort(xp.append(saved, kept))
        nodes = node_of(to_clock(saved))
        slots = xp.where(is_node(nodes), np.arange(len(saved)), len(saved)).min(axis=1)
        sources = slots[nodes]
    schedule = Schedule(
        clock,
        grading,
        is_node(node_of(dates)).any(axis=1) if dates.size else None,
        slots,
        saved,
        sources,
        longest=-xp.diff(times).min() if ragged or graded else horizon / steps,
        ends_on_date=xp.asarray((dates == 0).any()),
        count=None,
        two_sided=two_sided and graded,
        even=not (ragged or graded),
        ragged=ragged and xp is not np,
        nudge=64 * epsilon() * nudged,
    )
    return schedule._with_nodes(np.unique(arrival)) if xp is np else schedule


def _to_time(clock: Any, grading: Grading | None, two_sided: bool) -> Any:
    warp = (lambda s: s**2 * (3 - 2 * s)) if two_sided else lambda s: s * (2 - s)
    return _warped(clock, grading, warp)


def _to_clock(times: Any, grading: Grading | None, two_sided: bool) -> Any:
    xp = namespace(times, grading)
    if two_sided:
        return _warped(times, grading, lambda s: 0.5 - xp.sin(xp.arcsin(1 - 2 * s) / 3))
    return _warped(times, grading, lambda s: 1 - xp.sqrt(1 - s))


def _warped(points: Any, grading: Grading | None, warp: Any) -> Any:
    if grading is None:
        return points
    xp, (start, width) = namespace(points, grading), grading
    inside = (points > start) & (points - start < width)
    share = xp.where(inside, (points - start) / xp.where(inside, width, 1), 0.5)
    return xp.where(inside, start + width * warp(share), points)
