"""How often `tune` keeps its promise, on seeded random problems with known answers.

python -m benchmarks.tune_reliability [COUNT [FIRST_SEED [PART_OF_A_FAMILY'S_NAME]]]

Half of the problems are hard. Where Z or Γ is known, every other problem asks for it too.
The seeds below 2,000 are for development.
"""

import collections
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import fbsde_jax as fj
from benchmarks.feedback_problems import KINDS
from tests.hard_problems import hard_case
from tests.random_problems import Case, log_uniform, random_case

FIELDS = ("y", "z", "gamma")


class Verdict(NamedTuple):
    family: str
    errors: dict[str, float]  # Of each field that was asked for, over `tol`. Empty if refused.
    estimate: float  # Over `tol`.


def feedback_case(seed: int) -> Case:
    kind = KINDS[seed % len(KINDS)]
    problem, region, exact = kind(seed)
    tol = log_uniform(np.random.default_rng(seed), 1e-6, 1e-3)
    known = lambda x: exact(x)[0], lambda x: exact(x)[1:]
    return Case(kind.__name__.replace("_", " "), problem, region, tol, *known)


def judge(case: Case, seed: int, family: str) -> Verdict:
    x = np.linspace(*case.region, 33)
    known = {"y": case.exact(x)}
    if case.fluxes and seed % 2:
        pairs = zip(FIELDS[1:], case.fluxes(x), strict=True)
        known |= {field: values for field, values in pairs if values is not None}
    try:
        solver = fj.tune(case.problem, case.region, case.tol, fields=list(known), progress=False)
    except fj.SolveError as refusal:
        print(f"seed {seed}, {case.family}: {refusal}", file=sys.stderr)
        return Verdict(family, {}, np.nan)
    solution = solver(case.problem)
    missed = lambda field: np.max(abs(np.asarray(getattr(solution, field)(x)) - known[field]))
    errors = {field: float(missed(field)) / case.tol for field in known}
    worst = max(errors.values())
    print(f"seed {seed}, {case.family}: {worst:.2f} × {case.tol:.1e} by {solver}", file=sys.stderr)
    return Verdict(family, errors, solver.error / case.tol)


def judge_family(draw, seeds: list[int]) -> list[Verdict]:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # Only problems of one family share compilations.
    name = lambda case: case.family.split()[0] if draw is random_case else case.family
    return [judge(case := draw(seed), seed, name(case)) for seed in seeds]


def row(name: str, verdicts: list[Verdict]) -> str:
    accepted = [verdict for verdict in verdicts if verdict.errors]
    worst = lambda field: max(
        (v.errors[field] for v in accepted if field in v.errors), default=None
    )
    figures = ("" if each is None else f"{each:.2f}" for each in map(worst, FIELDS))
    within = sum(max(verdict.errors.values()) <= 1 for verdict in accepted)
    counts = len(verdicts), len(verdicts) - len(accepted), within
    return "| " + " | ".join([name, *map(str, counts), *figures]) + " |"


def main(count: str = "400", first: str = "2000", part: str = "") -> None:
    jax.config.update("jax_enable_x64", True)
    groups = collections.defaultdict(list)
    for draw, share in ((hard_case, 0.44), (random_case, 0.5), (feedback_case, 0.06)):
        for seed in range(int(first), int(first) + round(share * int(count))):
            if part in (family := draw(seed).family):
                groups[draw, family].append(seed)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(judge_family, [draw for draw, _ in groups], groups.values())
        verdicts = [verdict for result in results for verdict in result]
    print("| Family | Problems | Refused | Within `tol` | Worst error / `tol`: Y | Z | Γ |")
    print("|---" * 7 + "|")
    for family in dict.fromkeys(verdict.family for verdict in verdicts):
        print(row(family, [verdict for verdict in verdicts if verdict.family == family]))
    print(row("**All**", verdicts))
    ratios = [max(v.errors.values()) / v.estimate for v in verdicts if v.estimate > 0]
    low, middle, high = np.percentile(ratios, (5, 50, 95))
    print(f"\nTrue error / estimate: median {middle:.2f}; 5% to 95%, {low:.2f} to {high:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
