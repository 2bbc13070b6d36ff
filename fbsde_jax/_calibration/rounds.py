"""Searching until the compiled predictions agree with concrete ones, which a solver checks.

Inside the search nothing can be refined, and nothing can warn. So each search ends with a call of
`predict` on concrete numbers. If that gives other values, the search resumes with the difference
added to its own.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .._base.boundary import overheard
from .._base.errors import SolveError
from .flatten import flatten, to_device, unflatten
from .least_squares import Linearization, Trial, Vector, is_minimum, levenberg_marquardt
from .objective import Objective, Predictor

_STALL = 15  # Steps that leave the loss exactly as it was, after which a search has stalled.
_MOST_ROUNDS = 12
_MOST_REFUSALS = 3  # Of points where `predict` is NaN, after which the solvers are tuned anew.
# Predictions agree if their difference could move no parameter by this share of its standard error,
_OF_NOISE = 0.1
_OF_SIZE, _ROUND_OFFS = 1e-6, 10  # or if it is below this share of them, or so many round-offs.


class Outcome(NamedTuple):
    point: Linearization  # The best.
    history: list[float]
    stalled: bool
    refusals: int  # Trial points at which `predict` or its derivative was not finite.
    doubts: tuple[str, ...] = ()  # Of the solver, about the predictions at the best point.


def settled(
    predictor: Predictor, objective: Objective, optimizer: Any, max_steps: int, bar: tqdm
) -> Outcome:
    x, history = flatten(objective.initial), list[float]()
    trials = _trials(objective, optimizer, x)
    if not np.isfinite((first := next(trials)).loss):
        predictor(_params(objective, x))  # A failed solve then raises an error with its cause.
        raise ValueError(
            "`predict` or its derivative is not finite at `initial`. Start from other values."
        )
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        patience = _MOST_REFUSALS if predictor.retune and rounds_left else np.inf
        steps = max_steps - max(len(history) - 1, 0)
        found = _followed(objective, first, itertools.islice(trials, steps), patience, bar)
        x, history = found.point.x, [*history[:-1], *found.history]
        found = found._replace(history=history)
        try:
            predictor = predictor.retuned(_params(objective, x))
            exact, doubts = _concretely(predictor, objective, x)
        except SolveError as error:
            return found._replace(doubts=(str(error),))
        gap = np.linalg.norm(objective.weigh(exact - found.point.predicted))
        left_its_solvers = found.refusals >= patience and found.history[-1] < first.loss
        if not np.isfinite(gap):
            return found._replace(doubts=(*doubts, "On concrete numbers, `predict` gives NaN."))
        if (agrees := gap <= _allowed(objective, found.point)) and not left_its_solvers:
            return found._replace(doubts=doubts)
        if len(history) > max_steps or not rounds_left:
            break
        objective = objective.by(predictor).corrected(x, exact)
        trials = _trials(objective, optimizer, x)
        if not np.isfinite((first := next(trials)).loss):
            return found._replace(doubts=(*doubts, "With the new solvers, `predict` gives NaN."))
    disagreement = f"Checked predictions still differ from those of the search by {gap:.1e}."
    return found._replace(doubts=(*doubts, *[disagreement] * (not agrees)))


def _trials(objective: Objective, optimizer: Any, x: Vector) -> Iterator[Trial]:
    if optimizer is None:
        return levenberg_marquardt(objective.linearize, x, objective.box)
    from .optax_search import optax_search  # optax is slow to import.

    return optax_search(objective, optimizer, x)


def _followed(
    objective: Objective, first: Trial, trials: Iterator[Trial], patience: float, bar: tqdm
) -> Outcome:
    """Until it stops gaining at a minimum, stalls, or has gained and been refused so often."""
    best = last = first
    history, idle, unchanged, refusals = [best.loss], 0, 0, 0
    for trial in trials:
        idle = 0 if trial.loss < best.loss * (1 - 1e-12) else idle + 1
        unchanged = unchanged + 1 if trial.loss == last.loss else 0
        best, last = min(best, trial, key=lambda t: t.loss), trial
        refusals += trial.refused
        history.append(best.loss)
        bar.set_postfix(loss=best.loss, refresh=False)
        bar.update()
        if unchanged == _STALL or (idle == 2 and is_minimum(best.linearize(), objective.box)):
            break
        if refusals >= patience and best is not first:
            break
    return Outcome(best.linearize(), history, unchanged == _STALL, refusals)


def _params(objective: Objective, x: Vector) -> Any:
    return jax.tree.map(to_device, unflatten(x, objective.initial))


def _concretely(
    predictor: Predictor, objective: Objective, x: Vector
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The predictions, and the warnings that only concrete numbers give."""
    with overheard() as doubts:
        exact = predictor(_params(objective, x))
    exact = np.concatenate([np.ravel(each) for each in jax.tree.leaves(exact)])
    return exact, tuple(each for each in dict.fromkeys(doubts) if each not in objective.remarks)


def _allowed(objective: Objective, point: Linearization) -> float:
    scatter = np.linalg.norm(point.residuals) / np.sqrt(np.count_nonzero(objective.weights))
    size = np.linalg.norm(objective.weigh(point.predicted))
    noise = 1.0 if objective.known_noise else scatter
    return float(max(_OF_NOISE * noise, _OF_SIZE * size, _ROUND_OFFS * point.round_off))
