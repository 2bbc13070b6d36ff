"""A first guess at the grid for `tune`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import epsilon
from .._base.chunks import pointwise
from .._methods.scheme import Scheme
from .._problem.events import Event
from .._problem.model import Model
from .._problem.term import X
from .._solve.reach import (
    STILL,
    Motion,
    final_profile,
    motions,
    natural_length,
    ray,
    truncation_errors,
)
from .extent import SIDES, Extent, Pair

_LEGS = 6
_THINNEST = 400  # The ratio of cells in the interior to those by a side of the box.
_LONG = 4  # Natural lengths in a span that holds most jumps.
_DIP = 20  # How far the noise must fall among the samples, for a wall to be sought there.
_ZOOMS = 9  # Each narrows a search 32 times.


def first_extents(
    model: Model,
    region: np.ndarray,
    tol: float,
    scheme: Scheme,
) -> tuple[Extent, ...]:
    """`region` has shape (2, q)."""
    centre, q = region.mean(axis=0), region.shape[1]
    # How far X goes along one axis may depend on where it is on the others: two passes.
    box = region
    for _ in range(min(q, 2)):
        views = [_viewpoints(region, box, a) for a in range(q)]
        reach = np.array(
            [[_reach(model, region, views[a], a, s, tol) for a in range(q)] for s in SIDES]
        )
        box = region + SIDES[:, None] * reach
    extents = []
    for a in range(q):
        span = float(np.ptp(box[:, a]))
        walls = [_wall(model, region, _viewpoints(region, box, a), a, s, span) for s in SIDES]
        motion = motions(model, centre[None], a, 1, span)[0]
        # A heavy tail's variance says little about where the bulk is. A drift carries it along.
        spread = min(max(motion.spread, motion.shift), reach[:, a].max() / 3)
        banded, focus = a == scheme._banded_axis, None
        if banded:  # Short waves vary quickly by a wall, and far nodes cost little.
            reach[:, a] *= 2
            wall = min(walls, key=lambda wall: abs(wall - centre[a]))
            if abs(wall - centre[a]) < spread:
                focus, spread = wall, abs(wall - centre[a])
        graded = banded or scheme._grades_grid(model)
        pairs = region[:, a], reach[:, a], walls, np.array(model.walls)[:, a]
        extent = Extent(*(tuple(map(float, pair)) for pair in pairs), spread, 16, graded, focus)  # type: ignore
        if graded:
            layers = _layers(model, extent, centre, a, motion, scheme)
            extent = dataclasses.replace(extent, layers=layers)
        extents.append(extent.refined(_points(model, extent, centre, a, motion, tol, scheme) / 16))
    if model.feedback and model.kinked:
        extents = [_at_jump(model, extent, centre, a) for a, extent in enumerate(extents)]
    return tuple(extents)


def _layers(
    model: Model, extent: Extent, centre: np.ndarray, index: int, motion: Motion, scheme: Scheme
) -> Pair:
    """Where X drifts onto a side of the box or off it, Y meets its value within variance / drift.

    With endless short jumps and no diffusion, it does so as a fractional power of the depth.
    """
    axis = extent.axis()
    on_side = (edges := np.array([axis.lower, axis.upper])) == extent.box
    if scheme._bears_any_grading:
        thinness = epsilon() ** (-1 / 3)
    elif motion.variance > 0:
        sides = ray(centre, index, edges - centre[index])
        there = motions(model, sides, index, 1, float(axis.span))
        off = -SIDES * [each.drift / each.variance if each.variance > 0 else 0 for each in there]
        steepness = np.fmax(SIDES * motion.mean / motion.variance, off)
        thinness = np.minimum(steepness * axis.span / 30, _THINNEST)
    else:
        thinness = _THINNEST * any(j.infinite and index in j.moving_axes for j in model.jumps)
    lower, upper = np.log(np.maximum(on_side * thinness, 1)).tolist()
    return lower, upper


def _at_jump(model: Model, extent: Extent, centre: np.ndarray, axis: int) -> Extent:
    """With feedback, a jump in the terminal value costs the width of its cell. So narrow that."""
    nodes = np.linspace(extent.axis().lower, extent.axis().upper, 1024)
    profile = np.nan_to_num(final_profile(model, ray(centre, axis, nodes - centre[axis])))
    rises = abs(np.diff(profile, axis=0)).max(axis=1)
    excess = rises[1:-1] - 10 * (rises[:-2] + rises[2:])
    if excess.max() <= 1e-6 * rises.max():
        return extent
    place = float(nodes[1 + excess.argmax() :][:2].mean())
    return dataclasses.replace(extent, focus=place, tight=True)


def _viewpoints(region: np.ndarray, box: np.ndarray, axis: int) -> np.ndarray:
    """The region's centre, and points some way out from it along each other axis."""
    centre, outer = region.mean(axis=0), region + (box - region) / 4
    others = [ray(centre, b, outer[:, b] - centre[b]) for b in range(len(centre)) if b != axis]
    return np.vstack([centre, *others])


def _reach(
    model: Model, region: np.ndarray, views: np.ndarray, axis: int, side: int, tol: float
) -> float:
    """Walk outwards in legs, each a share of what the coefficients where it starts call for."""
    start, width = region[int(side > 0), axis], np.ptp(region[:, axis])
    origin = region.mean(axis=0)
    unit = max(width, _LONG * natural_length(model, origin, axis))
    origin[axis] = start
    reach, legs = 0.0, _LEGS if model.forward_depends_on(X) else 1
    for _ in range(legs):
        views[:, axis] = start + side * reach
        found = [m for m in motions(model, views, axis, side, unit) if m.is_finite]
        if found:
            fastest = max(found, key=lambda motion: 3 * motion.spread + motion.mean)
            reach += _distance(model, origin, axis, side, fastest, tol) / legs
    # Where X stays at a single point, any neighbourhood will do.
    return (
        max(reach, width / 8, epsilon() ** 0.5 * abs(start))
        if reach or width
        else 1e-3 * (abs(start) or unit)
    )


def _distance(
    model: Model, origin: np.ndarray, axis: int, side: int, motion: Motion, tol: float
) -> float:
    """The nearest edge at which truncation should cost well under `tol`."""
    # Rare jumps add little to the spread, but still have to fit.
    typical_jump = motion.counts @ abs(motion.sizes) / (motion.counts.sum() or 1)
    scale = motion.spread + abs(motion.mean) + typical_jump / 10
    if not scale > 0:
        return 0.0
    distances = scale * np.geomspace(0.25, 400, 64)
    log_tail = motion.log_tail(distances)
    profile = final_profile(model, ray(origin, axis, side * distances))
    nearby = abs(profile[:12])
    size = max(np.max(nearby, where=np.isfinite(nearby), initial=0), 1e3 * tol)
    errors = truncation_errors(distances, profile, log_tail) + size * np.exp(log_tail[1:]) / 10
    worst_beyond = np.maximum.accumulate(errors[::-1])[::-1]
    # Past the round-off, a wider grid only takes in larger values, and more round-off with them.
    tol = max(tol, 50 * epsilon() * size)
    # Against a strong drift, leave room for the stencils and for a generator's own transport.
    return max(distances[1:][min(np.sum(worst_beyond > tol / 4), 62)], motion.spread)


def _wall(
    model: Model, region: np.ndarray, views: np.ndarray, axis: int, side: int, span: float
) -> float:
    """Where X cannot pass on this side, or the problem ceases to be defined."""
    start = region[int(side > 0), axis]
    limits, stop = [side * np.inf], model.walls[int(side > 0)][axis]

    def defined(offsets: np.ndarray) -> np.ndarray:
        points = ray(views[0], axis, start + side * offsets - views[0, axis])
        finite = [motion.is_finite for motion in motions(model, points, axis, side, span)]
        readable = not model.events or _rules_read_somewhere(model, points)
        return readable & np.array(finite) & ~np.isnan(final_profile(model, points)).any(axis=1)

    for wall in _possible_walls(model, views[0], start, axis, side, span):
        views[:, axis] = wall
        found = [motion for motion in motions(model, views, axis, side, span) if motion.is_finite]
        if found and all(m.is_blocked(span) for m in found) and _moves(model, region, axis, span):
            # A value such as log(x) has no limit at the wall, so stop just short of it.
            singular = not np.isfinite(final_profile(model, views[:1])).all()
            limits.append(wall + 1e-4 * singular * (start - wall))
    good, bad = 0.0, min(8 * span, *(side * (limit - start) for limit in (*limits, stop)))
    for _ in range(4):
        offsets = np.linspace(good, bad, 64)
        if (fine := defined(offsets)).all():
            break
        first = max(int(np.argmin(fine)), 1)
        good, bad = offsets[first - 1], offsets[first]
    else:
        limits.append(start + side * good)
    return float(side * min(side * limit for limit in limits))


def _possible_walls(
    model: Model, view: np.ndarray, start: float, axis: int, side: int, span: float
) -> list[float]:
    """0, and the first place beyond `start` at which the noise stops falling."""
    if not model.forward_depends_on(X):  # Only coefficients that depend on x can close the way.
        return []
    walls = [0.0] * int(side * start <= 0)
    ends: np.ndarray = start + side * span * np.array([0, 2])
    for _ in range(_ZOOMS):
        places = np.linspace(ends[0], ends[1], 64)
        there = motions(model, ray(view, axis, places - view[axis]), axis, side, span)
        noise = np.array([each.variance + each.counts @ each.sizes**2 for each in there])
        rises = np.diff(
            noise, prepend=np.inf if there[0].is_still(span) else -np.inf, append=np.inf
        )
        lowest = np.argmax((rises[:-1] < 0) & (rises[1:] >= 0))
        if noise[lowest] > np.nanmax(noise, initial=0) / _DIP and not there[lowest].is_still(span):
            return walls
        ends = places[np.clip(lowest + np.array([-1, 1]), 0, 63)]
    wall = float(f"{places[lowest]:.10g}")
    return walls if abs(wall) < STILL * span else [*walls, wall]


@pointwise(64)
def _rules_read_somewhere(model: Model, x: Array) -> Array:
    """Not so for a rule that reads u(log(exp(x) − d)), at a price below d."""

    def at(event: Event, t: Array) -> Array:
        reads = jnp.zeros((event.places.shape[0], *model.terminal.shape))
        return (t > model.horizon) | ~jnp.isnan(event.places(t, x, reads)).any()

    every = [jax.vmap(at, (None, 0))(event, event.times) for event in model.events]
    return jnp.concatenate(every).all()


def _moves(model: Model, region: np.ndarray, axis: int, span: float) -> bool:
    """Whether X has any noise along the axis. If not, standing still somewhere is no wall."""
    points = ray(region.mean(axis=0), axis, span * np.array([-0.1, 0, 0.1]))
    return any(motion.spread > 0 for motion in motions(model, points, axis, 1, span))


def _points(
    model: Model,
    extent: Extent,
    centre: np.ndarray,
    axis: int,
    motion: Motion,
    tol: float,
    scheme: Scheme,
) -> float:
    """Enough to see the terminal value's features, and to resolve a kink once it has spread."""
    fewest: float
    fewest, most = {1: (48, 4096), 2: (24, 192)}.get(len(centre), (16, 48))
    fewest *= 1 + scheme._bears_any_grading  # Its layers take up many.
    nodes = np.linspace(extent.axis().lower, extent.axis().upper, 1025)
    profile = np.nan_to_num(final_profile(model, ray(centre, axis, nodes - centre[axis])))
    planar = scheme._banded_axis is not None and len(centre) == 2
    if planar and axis == scheme._banded_axis and not np.ptp(profile, axis=0).any():
        return 16
    if model.kinked and np.ptp(profile, axis=0).any():
        width = (
            motion.diffusive_spread
            or extent.spread / (2 if model.american else 4)
            or extent.length / 50
        )
        size = abs(profile[abs(nodes - centre[axis]) <= extent.spread + np.ptp(nodes) / 1024]).max()
        if planar and axis != scheme._banded_axis:
            # Long tails come with a sharp peak, growth needs a tilt, and a free boundary on too
            # coarse a grid gets worse with shorter steps.
            growth = np.log1p(abs(profile).max() / max(size, tol))
            wanted = (extent.length / width) ** 1.5, 12 * growth, 256 if model.american else 48
            fewest, most = max(wanted), 512 if model.american else 640
        if model.events and not model.american and len(centre) == 1:
            fewest = max(fewest, min(16 * np.sqrt(model.dates.size), 240))  # Each may kink anew.
        order = scheme._order_at_kinks(model)
        spacing = 2.5 * width * (tol / max(size, 1e3 * tol)) ** (1 / order)
        return float(np.clip(extent.length / spacing, fewest, most))
    # A narrow bump can hide between the nodes of two grids alike, but not from its own integral.
    window = np.sin(np.linspace(0, np.pi, len(nodes)))[:, None] ** 8
    weighted = profile * window
    for stride in (32, 16, 8, 4, 2, 1):
        missed = abs(stride * weighted[::stride].sum(axis=0) - weighted.sum(axis=0)).max()
        if missed <= 1e-3 * abs(weighted).sum():
            break
    return float(np.clip(1024 / stride, fewest, most))
