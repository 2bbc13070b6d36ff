"""How well the warnings of `solve` go with its true error, on grids and steps that may be poor.

python -m benchmarks.judge.warned [COUNT] [FIRST_SEED]
"""

import itertools
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import fbsde_jax as fj

from .cases import Case, cases

HARMLESS, HARMFUL = 1e-3, 3e-2  # Errors, as shares of Y's range.
# The margin around the region, as a share of what the judge allows itself, and the steps. They
# share a number of points, and so a program.
SETTINGS = (0.01, 64), (0.05, 64), (0.3, 64), (0.3, 3), (1, 16), (3, 64)


def examine(seed: int) -> list[tuple[float, str]]:
    """For each setting that gives an answer, the true error and the first warning."""
    jax.config.update("jax_enable_x64", True)
    case, results = Case(seed), []
    problem, (values, _) = case.problem(case.numbers), case.answer
    size, points = max(np.ptp(values), abs(values).max() / 10), (24, 48, 96)[seed % 3]
    for margin, steps in SETTINGS:
        edges = case.posed.points[[0, -1]] + margin * case.posed.reach() * np.array([-1, 1])
        for stage in case.stages[1:]:
            edges = np.asarray(stage.change.new_x(edges, edges))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fj.AccuracyWarning)
            try:
                y = fj.solve(problem, fj.Grid(*edges, points), steps).y(case.points)
            except fj.SolveError:
                continue
        said = (str(each.message) for each in caught if each.category is fj.AccuracyWarning)
        results.append((case.answer.miss(np.asarray(y)) / size, next(said, "")))
        print(seed, points, margin, steps, "{:.1e} {:.70}".format(*results[-1]), file=sys.stderr)
    return results


def main(count: int = 40, first: int = 0) -> None:
    jax.config.update("jax_enable_x64", True)
    seeds = [case.seed for case in itertools.islice(cases(first, "one state"), count)]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), context, max_tasks_per_child=8) as pool:
        results = [*itertools.chain.from_iterable(pool.map(examine, seeds))]
    errors, warned = (
        np.array([each[0] for each in results]),
        np.array([bool(e[1]) for e in results]),
    )
    print(f"{len(results)} solves of {count} problems gave an answer.")
    print(
        f"Of {warned.sum()} warnings, {(errors[warned] > HARMLESS).sum()} had an error over 0.1%."
    )
    harmful = errors > HARMFUL
    print(f"Of {harmful.sum()} errors over 3%, {warned[harmful].sum()} had a warning.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
