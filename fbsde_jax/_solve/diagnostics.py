"""Cheap checks on a concrete solution, for settings that are far from adequate."""

from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from .._base.compiling import to_host
from .._grid.box import open_sides
from .._grid.grid import Axis, region_points
from .._problem.model import Model
from .._problem.term import X
from .._solution.solution import Solution
from .kink_diagnostics import kink_diagnostics
from .reach import Motion, final_profile, motions, placed, truncation_errors

_NARROW, _ROUGH, _LONG_STEPS = 0.01, 0.02, 0.25  # Each relative to the solution's size.
_ROUND_OFF = 1e-14  # Relative to its largest value anywhere.


def diagnostics(solution: Solution, steps: int, time_term: Array) -> Iterator[str]:
    """Warnings, each with its remedy. Silence is no guarantee; `tune` gives one."""
    model, grid, values, time_term = to_host(
        (solution._model, solution.grid, solution.y_values, time_term)
    )
    if model.horizon == 0:
        return
    y = values[0].reshape(*grid.shape, -1)
    nodes = [np.asarray(axis.nodes) for axis in grid.dimensions]
    centre = tuple(n // 2 for n in grid.shape)
    middle = tuple(slice(n // 4, n - n // 4) for n in grid.shape)
    size = abs(y[middle]).max()

    def matters(error: float, share: float, size: float = size) -> bool:
        """Not if the solution has died away, and the error is round-off from its larger values."""
        if not error > share * size:
            return False
        final = final_profile(model, region_points(*map(np.ravel, (grid.lower, grid.upper))))
        largest = max(np.max(abs(each), where=np.isfinite(each), initial=0) for each in (y, final))
        return bool(error > _ROUND_OFF * largest)

    for a, axis in enumerate(grid.dimensions):
        name = f" along axis {a}" if len(nodes) > 1 else ""
        line = y[(*centre[:a], slice(None), *centre[a + 1 :])]
        points = _slowest_candidates(nodes, a)
        both = [_slowest(motions(model, points, a, side, axis.span)) for side in (-1, 1)]
        for side, is_open, motion in zip((-1, 1), open_sides(model, grid)[a], both, strict=True):
            crossed = is_open and _crosses(model, axis, a, side, points[0])
            if crossed and _too_narrow(model, nodes[a], line, points[0], a, side, motion, matters):
                yield (
                    f"The grid's domain is too narrow{name}: much of the solution comes from "
                    f"{'below its lower' if side < 0 else 'above its upper'} edge. Widen `grid`, "
                    "or let `tune` size it."
                )
                break
        renewed = any(term.may_jump() for term in model.functions.values()) or model.american
        smoothed = model.kinked and not (renewed or model.feedback) and bool(both[0].variance > 0)
        if _too_coarse(np.moveaxis(y[middle], a, 0), size, smoothed, matters):
            yield f"The grid is too coarse{name} for the solution. Use more `points`, or `tune`."
    term = abs(time_term[0][middle]).max()
    if matters(term, _LONG_STEPS) and not solution.scheme.exact_in_time(model):
        yield "The steps are too long for the generator. Raise `steps`, or use `tune`."
    yield from kink_diagnostics(model, grid, solution.scheme, size)
    if message := solution.scheme.diagnostic(model, both[0].counts.sum() / steps):
        yield message


def _slowest_candidates(nodes: list[np.ndarray], axis: int) -> np.ndarray:
    """The centre, then points near the edges of the other axes, where users may be looking."""
    centre = np.array([each[len(each) // 2] for each in nodes])
    near_edges = [
        placed(centre, b, each[[len(each) // 16, -1 - len(each) // 16]])
        for b, each in enumerate(nodes)
        if b != axis
    ]
    return np.vstack([centre, *near_edges])


def _slowest(candidates: Motion) -> Motion:
    return candidates.at(np.argmin(np.nan_to_num(candidates.spread, nan=np.inf)))


def _crosses(model: Model, axis: Axis, a: int, side: int, centre: np.ndarray) -> bool:
    """Whether X can cross this edge."""
    edge = axis.upper if side > 0 else axis.lower
    if not model.forward_depends_on(X):
        return True
    return not motions(model, placed(centre, a, edge), a, side, axis.span).is_blocked(axis.span)[0]


def _too_narrow(
    model: Model,
    nodes: np.ndarray,
    line: np.ndarray,
    centre: np.ndarray,
    a: int,
    side: int,
    motion: Motion,
    matters: Callable[..., bool],
) -> bool:
    last, edge = abs(nodes[[-2, -1] if side > 0 else [1, 0]] - centre[a])
    if not last > 0:
        return False
    inside = last * np.linspace(0, 1, 17)[1:]
    distances = np.r_[inside, edge, edge + (edge + motion.spread) * np.geomspace(0.02, 50, 30)]
    log_tail = motion.log_tail(distances)
    profile = final_profile(model, placed(centre, a, centre[a] + side * distances))
    error = truncation_errors(distances, profile, log_tail)[len(inside) - 1]
    size = abs(line[abs(nodes - centre[a]) <= max(motion.spread, np.diff(nodes).max())]).max()
    # The edge also flattens whatever curvature spreads out to it, and back.
    chord = line[0] + (line[-1] - line[0]) * ((nodes - nodes[0]) / np.ptp(nodes))[:, None]
    error += min(abs(line - chord).max(), size) * np.exp(2 * log_tail[len(inside)]) / 5
    # The error is of the terminal value, which the generator may have discounted since.
    undiscounted = np.max(abs(profile[: len(inside)]).T * np.exp(log_tail[: len(inside)]))
    return matters(error, _NARROW, max(size, undiscounted))


def _too_coarse(y: np.ndarray, size: float, smoothed: bool, matters: Callable[..., bool]) -> bool:
    """Whether the shortest waves along the first axis matter.

    A kink that diffusion has smoothed is held to more: high differences must fall off.
    """
    if len(y) <= 8:
        return False
    second, eighth = (abs(np.diff(y, n, axis=0)).max() for n in (2, 8))
    noise = 1e3 * np.finfo(y.dtype).eps
    unresolved_kink = smoothed and eighth > 2 * second and eighth / 256 > max(1e-6, noise) * size
    return bool(unresolved_kink) or matters(eighth / 256, _ROUGH)
