"""Fit any pytree of parameters to observations, and judge the result."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

from .._base.boundary import entry_point, warn
from .._base.progress import progress_bar
from .._solution.plots import plot_fit, plot_history
from .flatten import entry_names, flatten, name_entries, to_device, unflatten
from .least_squares import (
    Bounds,
    Trial,
    is_minimum,
    levenberg_marquardt,
    magnitude,
    standard_errors,
    unidentified,
)
from .objective import Objective, read_objective

if TYPE_CHECKING:
    import optax
    from matplotlib.axes import Axes

_STALL = 15  # Steps that leave the loss exactly as it was, after which a search has stalled.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `calibrate`.

    Attributes:
        params: The best parameters found, shaped like `initial`.
        loss: Σ (weights · (predicted − observed))² at `params`.
        converged: Whether `params` is a local minimum within the bounds.
        stderr: Standard errors, shaped like `params`. They take the weighted errors to be
            independent, with one variance that is estimated from the residuals. Infinite for a
            parameter that the data cannot identify, 0 for one that the bounds fix, and NaN if
            no observation is left over to estimate the variance.
        history: The lowest loss so far, at the start and after each step.
        predicted: `predict(params)`.
        observed: The observations, shaped like `predicted`.
    """

    params: Any
    loss: float
    converged: bool
    stderr: Any
    history: np.ndarray
    predicted: Any
    observed: Any

    def plot(self, ax: Any = None, *, history: bool = False) -> "Axes":
        """Draw the observations and the fitted values, or with `history` the loss at each step."""
        if history:
            return plot_history(self.history, ax)
        return plot_fit(flatten(self.observed), flatten(self.predicted), ax)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        rows = zip(
            entry_names(self.params), flatten(self.params), flatten(self.stderr), strict=True
        )
        lines = [f"  {name} = {value:.6g} ± {error:.2g}" for name, value, error in rows]
        if len(lines) > 12:
            lines[10:] = [f"  and {len(lines) - 10} more"]
        head = f"Fit: {outcome} after {len(self.history) - 1} steps, loss {self.loss:.6g}"
        return "\n".join([head, *lines])

    @staticmethod
    def _with_doubts(*args: Any, **options: Any) -> tuple["Fit", list[str]]:
        """`calibrate` with its warnings as values, for a caller that may search again."""
        return _search(*args, **options)


@entry_point
def calibrate(
    predict: Callable[[Any], Any],
    initial: Any,
    observed: Any,
    *,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise Σ (weights · (predict(params) − observed))².

    Args:
        predict: Maps parameters to an array, or a pytree of arrays. It is traced and compiled,
            and may return NaN, as a failed solve does, anywhere but at `initial`.
        initial: Any pytree. Its numbers are fitted; other leaves reach `predict` unchanged.
        observed: Shaped like the result of `predict`. Entries that are masked, or whose weight is
            0, are left out. So are those that are NaN or missing, with a warning.
        weights: Shaped like `observed`, or broadcast to it. Ideally 1 / (each error's std).
        bounds: `(lower, upper)`, each shaped like `initial`. One number stands for a whole
            subtree, and None for no bound. Equal bounds fix a parameter.
        optimizer: Any optax optimiser. The default is Levenberg-Marquardt, which needs no tuning.
        max_steps: By default 500, or 5,000 with an `optimizer`.
        progress: Whether to show progress. By default it appears after two seconds, in a terminal
            or a notebook, unless `TQDM_DISABLE` is set.

    Warns:
        AccuracyWarning: If the fit has not converged, or the data cannot identify a parameter.
    """
    fit, doubts = _search(
        predict, initial, observed, weights, bounds, optimizer, max_steps, progress
    )
    for doubt in doubts:
        warn(doubt)
    return fit


def _search(
    predict: Callable[[Any], Any],
    initial: Any,
    observed: Any,
    weights: Any,
    bounds: Any,
    optimizer: Any,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> tuple[Fit, list[str]]:
    if max_steps is None:
        max_steps = 500 if optimizer is None else 5000
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"`max_steps` must be an integer, 0 or more, not {max_steps!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an optax optimiser, such as `optax.adam(1e-2)`.")
    objective, outputs = read_objective(predict, initial, observed, weights, bounds)
    if optimizer is None:
        trials = levenberg_marquardt(objective.linearize, flatten(objective.initial), objective.box)
    else:
        from .optax_search import optax_search  # optax is slow to import.

        trials = optax_search(objective, optimizer)
    with progress_bar("calibrate", progress) as bar, np.errstate(all="ignore"):
        best, history, stalled = _follow(predict, objective, trials, max_steps, bar)

    point, box = best.linearize(), objective.box
    if stalled and optimizer is None:
        # Where a derivative vanishes at the minimum (an unbounded volatility of 0), Gauss-Newton
        # promises a gain from an endless step. Damped steps of every length have just refuted it.
        box = Bounds(*np.clip(box, point.x - magnitude(point.x), point.x + magnitude(point.x)))
    errors = standard_errors(point, objective.box, int(np.sum(objective.weights > 0)))
    fit = Fit(
        params=jax.tree.map(to_device, unflatten(point.x, objective.initial)),
        loss=best.loss,
        converged=is_minimum(point, box),
        stderr=jax.tree.map(to_device, unflatten(errors, objective.initial)),
        history=np.array(history),
        predicted=jax.device_put(unflatten(point.predicted, outputs)),
        observed=jax.device_put(unflatten(objective.observed, outputs)),
    )
    size = float(np.linalg.norm(objective.weigh(point.predicted)))
    return fit, list(_doubts(fit, unidentified(point, objective.box, errors, size), max_steps))


def _follow(
    predict: Callable[[Any], Any],
    objective: Objective,
    trials: Iterator[Trial],
    max_steps: int,
    bar: tqdm,
) -> tuple[Trial, list[float], bool]:
    """Run a search until it stops gaining at a minimum, stalls, or runs out of steps.

    Returns the best trial, the history of the loss, and whether the search stalled.
    """
    best = last = next(trials)
    if not np.isfinite(best.loss):
        # With concrete values a failed solve raises an error that names its cause.
        predict(jax.tree.map(to_device, objective.initial))
        raise ValueError(
            "`predict` or its derivative is not finite at `initial`. Start from other values."
        )
    history, idle, unchanged = [best.loss], 0, 0
    for trial in itertools.islice(trials, max_steps):
        idle = 0 if trial.loss < best.loss * (1 - 1e-12) else idle + 1
        unchanged = unchanged + 1 if trial.loss == last.loss else 0
        best, last = min(best, trial, key=lambda t: t.loss), trial
        history.append(best.loss)
        bar.set_postfix(loss=best.loss, refresh=False)
        bar.update()
        if unchanged == _STALL or (idle == 2 and is_minimum(best.linearize(), objective.box)):
            break
    return best, history, unchanged == _STALL


def _doubts(fit: Fit, lost: np.ndarray, max_steps: int) -> Iterator[str]:
    if not fit.converged and len(fit.history) > max_steps:
        yield (
            f"The fit has not converged in {max_steps} steps. Raise `max_steps`, start again from "
            "its `params`, or change `optimizer`."
        )
    elif not fit.converged:
        yield (
            "The fit has not converged: no step lowers the loss, though its derivatives say one "
            "should. Set `bounds` that keep `predict` finite and smooth, or change `optimizer`."
        )
    if lost.any():
        yield (
            f"The data cannot identify {name_entries(fit.params, lost)}: other values fit as well. "
            "Add observations that depend on them, or fix some with equal `bounds`."
        )
