"""The examination of one case: tune, call the solver on other numbers, and take a gradient."""

import time
import warnings
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj

from .cases import Case

PATIENCE = 20.0  # Seconds. A right answer that takes longer to tune and read is slow.
LEEWAY = 3.0  # On other numbers a solver answers for this many times its `tol`.
# `tol` does not cover derivatives. One is right within 10 `tol` and 1% of its size.
SLOPE_LEEWAY, SLOPE_SHARE = 10.0, 0.01
TRIALS = "tune", "near", "far", "gradient"
CHECKED = ("checked gradient",)  # The trial of `solve_batch(gradient=True)`, which stands alone.
JUDGE = "judge"  # Stands for the trial when the fault is the judge's own.


class Outcome(StrEnum):
    RIGHT = "right"
    SLOW = "slow"  # Right but late, or stopped at the time limit.
    REFUSED = "refused"  # An error of the library's, NaN, or a wrong number with a warning.
    WRONG = "wrong"  # In silence.
    BROKEN = "broken"  # Any other error, or a crash.


class Verdict(NamedTuple):
    trial: str
    outcome: Outcome
    seconds: float
    miss: float = np.nan  # The error, in units of `tol`.
    detail: str = ""


class Begin(NamedTuple):
    """The library's clock starts, on the work that decides these trials."""

    trials: tuple[str, ...]


def examine(case: Case, tune: Callable = fj.tune) -> Iterator[Begin | Verdict]:
    """Each verdict follows a `Begin`, so that a watcher knows what a hung process was doing."""
    tol, points, solvers = case.tol, case.points, []

    def tuned():
        problem = case.problem(case.numbers)
        solvers.append(tune(problem, case.region, tol, progress=False))
        return solvers[0](problem).y(points)

    yield Begin(("tune",))
    attempt = _attempt(tuned)
    verdict = attempt.verdict("tune", lambda y: case.answer.miss(y) / tol, allowed=1.0)
    if verdict.outcome is Outcome.RIGHT and verdict.seconds > PATIENCE:
        verdict = verdict._replace(outcome=Outcome.SLOW)
    yield verdict
    if attempt.failure:
        return
    read = lambda numbers: solvers[0](case.problem(numbers)).y(points)

    members = {"near": case.near, "far": case.far}
    answers = [case.answer_at(numbers) for numbers in members.values()]
    batch = jax.tree.map(lambda *values: jnp.array(values), *members.values())
    yield Begin(tuple(members))
    attempt = _attempt(lambda: jax.jit(jax.vmap(read))(batch))
    for index, (trial, answer) in enumerate(zip(members, answers, strict=True)):
        yield attempt.member(index).verdict(trial, lambda y, a=answer: a.miss(y) / tol, LEEWAY)

    # Signs keep the slopes at different points from cancelling in the mean.
    slope = case.slope()
    signs, size = np.sign(slope.values), abs(slope.values).mean()
    total = lambda step: jnp.mean(signs * read(case.moved(step)))
    yield Begin(("gradient",))
    attempt = _attempt(lambda: jax.jit(jax.grad(total))(0.0))
    miss = lambda gradient: max(abs(float(gradient) - size) - slope.error.mean(), 0) / tol
    verdict = attempt.verdict("gradient", miss, SLOPE_LEEWAY + SLOPE_SHARE * size / tol)
    yield verdict._replace(detail=f"in {case.parameter} {verdict.detail}".strip())


def examine_gradient(case: Case) -> Iterator[Begin | Verdict]:
    """Y and its slope must both be within one `tol`, at every point."""
    slope, answer = case.slope(), case.answer
    tol, family = case.slope_tol(slope), lambda step: case.problem(case.moved(step))

    def solved():
        batch = fj.solve_batch(family, [0.0], case.points, tol, gradient=True, progress=False)
        return batch.y[0], batch.gradient[0]

    yield Begin(CHECKED)
    miss = lambda both: max(answer.miss(both[0]), slope.miss(both[1])) / tol
    verdict = _attempt(solved).verdict(*CHECKED, miss, allowed=1.0)
    yield verdict._replace(detail=f"in {case.parameter} {verdict.detail}".strip())


class _Attempt(NamedTuple):
    values: np.ndarray | None
    seconds: float
    failure: Outcome | None
    message: str  # Of the error, or of a warning.

    def member(self, index: int) -> "_Attempt":
        return self if self.failure else self._replace(values=self.values[index])

    def verdict(self, trial: str, measure: Callable, allowed: float) -> Verdict:
        if self.failure or np.isnan(self.values).any():
            outcome, detail = self.failure or Outcome.REFUSED, self.message or "NaN"
            return Verdict(trial, outcome, self.seconds, detail=detail)
        miss = measure(self.values)
        wrong = Outcome.REFUSED if self.message else Outcome.WRONG
        outcome = Outcome.RIGHT if miss <= allowed else wrong
        return Verdict(trial, outcome, self.seconds, miss, self.message)


def _attempt(work: Callable) -> _Attempt:
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fj.AccuracyWarning)
        try:
            values = np.asarray(work())
        except Exception as error:
            refused = isinstance(error, fj.SolveError) or type(error) is ValueError
            failure = Outcome.REFUSED if refused else Outcome.BROKEN
            message = f"{type(error).__name__}: {error}"
            return _Attempt(None, time.perf_counter() - start, failure, message)
    warned = (str(each.message) for each in caught if each.category is fj.AccuracyWarning)
    return _Attempt(values, time.perf_counter() - start, None, next(warned, ""))
