"""How much more work a tuned setting takes than the cheapest one that meets `tol`.

python -m benchmarks.tune_thrift [COUNT]

The problems are those of `benchmarks.tune_reliability` in one dimension. Work is points × steps.
The cheapest setting is found knowing the answers: first the fewest points on the tuned domain, then
the fewest steps at any order.
"""

import dataclasses
import itertools
import sys

import jax
import numpy as np

import fbsde_jax as fj
from tests.hard_problems import hard_case
from tests.random_problems import Case, random_case

COUNTS = [1, 2, 3, *(k * 2**n for n in range(14) for k in (4, 5, 6))]


def overspend(case: Case) -> float:
    solver, x = (
        fj.tune(case.problem, case.region, case.tol, progress=False),
        np.linspace(*case.region, 33),
    )
    exact = case.exact(x)

    def meets(trial) -> bool:
        other = dataclasses.replace(solver, _trial=trial, order=trial.order)
        return bool(abs(other._unchecked(case.problem).y(x) - exact).max() <= case.tol)

    tuned = best = solver._trial
    for points in (n for n in COUNTS[::-1] if 16 <= n < tuned.shape[0]):
        if not meets(
            trial := tuned.with_extent(0, dataclasses.replace(tuned.extents[0], points=points))
        ):
            break
        best = trial
    for order in range(2, 9):
        trials = (best.replace(steps=steps, order=order) for steps in COUNTS[::-1])
        cheaper = [trial for trial in trials if trial.work < best.work]
        best = [best, *itertools.takewhile(meets, cheaper)][-1]
    return tuned.work / best.work


def main(count: str = "60") -> None:
    jax.config.update("jax_enable_x64", True)
    seeds = range(2000, 2000 + int(count) // 2)
    cases = [draw(seed) for draw in (hard_case, random_case) for seed in seeds]
    ratios = [overspend(case) for case in cases if not np.ndim(case.region[0])]
    low, middle, high = np.percentile(ratios, (25, 50, 75))
    print(f"Over {len(ratios)} problems: median {middle:.2f}; quartiles {low:.2f} and {high:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
