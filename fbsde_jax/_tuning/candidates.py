"""The schemes that suit a problem, from the most special to the one that takes anything."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import epsilon
from .._base.devices import on_cpu
from .._expectations.compact import CompactScheme
from .._expectations.dense import DenseScheme
from .._expectations.differences import FiniteDifferenceScheme
from .._expectations.fourier import FourierScheme
from .._expectations.hybrid import HybridScheme
from .._problem.model import Model, T, X
from .._problem.samples import known_values
from .._solve.reach import STILL, motions, natural_length
from .domain import first_extents
from .trials import Trial

_SCAN = 2304
# Past these, explicit jumps need short steps, and even cells are too wide for a boundary layer.
_MOST_JUMPS, _OUTDONE = 30, 12


def first_trials(model: Model, region: np.ndarray, tol: float) -> Iterator[Trial]:
    """`region` has shape (2, q)."""

    def trial(scheme: Any, crowded: bool = False) -> Trial:
        aim = max(tol, 10 * epsilon())
        return Trial(first_extents(model, region, aim, scheme, crowded), scheme)

    if region.shape[1] == 1 and _diffuses_onto_a_boundary(model, region):
        # A free boundary calls for fine cells, but events prefer even ones.
        crowded = model.american and not model.events
        first = trial(CompactScheme(), crowded or model.forward_depends_on(X))
        axis = first.extents[0].axis()
        nodes = np.linspace(axis.lower, axis.upper, _SCAN)[:, None]
        if not _drifts_off_a_wall(model, nodes[[0, -1]]):  # There it would have only order 1.
            yield first.replace(scheme=CompactScheme(peaked=_may_peak(model, nodes)))
    if region.shape[1] == 1 and not DenseScheme().unsupported(model):
        yield trial(DenseScheme(), crowded=True)
    if not (model.forward_depends_on(X) or model.box):
        yield trial(FourierScheme())
    elif hybrid := HybridScheme.suiting(model):
        yield trial(hybrid)
    yield trial(FiniteDifferenceScheme(), crowded=True)


def _diffuses_onto_a_boundary(model: Model, region: np.ndarray) -> bool:
    """And whether three points would serve, on a machine that is quick at recurrences."""
    if not (model.american or model.box) or not on_cpu():
        return False
    if CompactScheme().unsupported(model):
        return False
    centre = region.mean(axis=0)
    motion = motions(model, centre[None], 0, 1, natural_length(model, centre, 0))[0]
    others = abs(motion.mean) + abs(motion.counts @ motion.sizes) + motion.spread
    return bool(motion.counts.sum() < _MOST_JUMPS and others < _OUTDONE * motion.diffusive_spread)


def _drifts_off_a_wall(model: Model, edges: np.ndarray) -> bool:
    span = float(np.ptp(edges))
    there = motions(model, edges, 0, 1, span)
    return any(each.is_still(span) and abs(each.mean) > STILL**2 * span for each in there)


def _may_peak(model: Model, nodes: np.ndarray) -> bool:
    if not (model.obstacle and model.american):
        return False
    floor = known_values(model, np.zeros(len(nodes)), nodes).floor
    bends = np.diff(np.nan_to_num(floor), 2, axis=0)
    noise = 100 * epsilon() * abs(floor[3:-3])
    peaks = -bends[2:-2] > 2 * (abs(bends[:-4]) + abs(bends[4:])) + noise
    return bool(peaks.any() or model.obstacle.degree(T))
