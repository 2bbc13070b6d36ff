"""The first trial of each method that suits a problem, from the most special to the general."""

from collections.abc import Iterator

import numpy as np

from .._base.checks import epsilon
from .._methods.choose import schemes_for
from .._problem.model import Model
from .._solve.reach import STILL, motions, natural_length
from .domain import first_extents
from .trials import Trial

# Past these, explicit jumps need short steps, and even cells are too wide for a boundary layer.
_MOST_JUMPS, _OUTDONE = 30, 12


def first_trials(model: Model, region: np.ndarray, tol: float) -> Iterator[Trial]:
    """`region` has shape (2, q)."""

    aim = max(tol, 10 * epsilon())
    for scheme in schemes_for(model):
        if scheme._needs_diffusion and not _diffuses(model, region):
            continue
        first = Trial(first_extents(model, region, aim, scheme), scheme)
        if not (scheme._needs_diffusion and _drifts_off_a_wall(model, first)):
            yield first


def _diffuses(model: Model, region: np.ndarray) -> bool:
    """Whether the diffusion of one state outweighs its drift and its jumps."""
    centre = region.mean(axis=0)
    motion = motions(model, centre[None], 0, 1, natural_length(model, centre, 0))[0]
    others = abs(motion.mean) + abs(motion.counts @ motion.sizes) + motion.spread
    return bool(motion.counts.sum() < _MOST_JUMPS and others < _OUTDONE * motion.diffusive_spread)


def _drifts_off_a_wall(model: Model, trial: Trial) -> bool:
    """There three points would have only order 1."""
    axis = trial.extents[0].axis()
    edges = np.array([[axis.lower], [axis.upper]])
    span = float(np.ptp(edges))
    there = motions(model, edges, 0, 1, span)
    return any(each.is_still(span) and abs(each.mean) > STILL**2 * span for each in there)
