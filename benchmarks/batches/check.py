"""The cost of a checked call over an unchecked one, on the judge's problems."""

import functools

import jax
import numpy as np

import fbsde_jax as fj

from ..judge.cases import Case
from .harness import cached, print_header, print_row, timed, warm_seconds

_TIME_LIMIT = 5  # Seconds, after which a problem is left out.


def judge_tol(seed):
    """It takes the judge's own answer, which can be slow."""
    return Case(seed).tol


def measure(case, tol):
    """The unchecked seconds and the ratio: on concrete numbers, and then under `jit`.

    Each call reads Y at the judge's points. Under `jit` the problem's numbers are traced.
    """
    problem = case.problem(case.numbers)
    solver = fj.tune(problem, case.region, tol, time_limit=_TIME_LIMIT, progress=False)
    read = lambda check, problem: solver(problem, check=check).y(case.points)
    traced = jax.jit(lambda check, numbers: read(check, case.problem(numbers)), static_argnums=0)
    results = []
    for function, argument in (read, problem), (traced, jax.device_put(case.numbers)):
        calls = [functools.partial(function, check, argument) for check in (False, True)]
        for call in calls:
            if np.isnan(timed(call)[0]).any():
                raise ArithmeticError(f"Problem {case.seed} is NaN on the numbers it was tuned on.")
        unchecked, checked = warm_seconds(*calls)
        results += 1e3 * unchecked, checked / unchecked
    return results


def main(options):
    names = "Unchecked, ms", "Checked over it", "Under `jit`: unchecked, ms", "Checked over it"
    print_header("Seed", "Family", *names)
    results = []
    for case in map(Case, range(options.first, options.first + options.count)):
        jax.clear_caches()
        try:
            results.append(measure(case, float(cached(options.cache, judge_tol, case.seed))))
        except (fj.SolveError, ArithmeticError) as error:
            print_row(str(case.seed), case.family, f"left out: {type(error).__name__}", "", "", "")
        else:
            print_row(str(case.seed), case.family, *results[-1])
    if results:
        print_row("Median", f"{len(results)} of {options.count}", *np.median(results, axis=0))
