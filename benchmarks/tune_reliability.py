"""How often `tune` keeps its promise, on seeded random problems with known answers.

python -m benchmarks.tune_reliability [--batches] [COUNT [FIRST_SEED [PART_OF_A_FAMILY'S_NAME]]]

Half of the problems are hard. Where Z or Γ is known, every other problem asks for it too.
The seeds below 2,000 are for development. With `--batches`, the problems of one structure are
searched together, by the mapped programs that `solve_batch` uses for many members.
"""

import collections
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import fbsde_jax as fj
from benchmarks.feedback_problems import KINDS
from fbsde_jax._search import members
from fbsde_jax._search.driver import search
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


def known_fields(case: Case, seed: int):
    x = np.linspace(*case.region, 33)
    known = {"y": case.exact(x)}
    if case.fluxes and seed % 2:
        pairs = zip(FIELDS[1:], case.fluxes(x), strict=True)
        known |= {field: values for field, values in pairs if values is not None}
    return x, known


def judge(case: Case, seed: int, family: str) -> Verdict:
    x, known = known_fields(case, seed)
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


def judge_together(cases: dict[int, Case], family: str) -> list[Verdict]:
    """The cases are closures and no function of a row, so this stacks what was traced of them."""
    members._FEW, batches, verdicts = 0, collections.defaultdict(list), []
    for seed, case in cases.items():
        x, known = known_fields(case, seed)
        task = members.Task.of(case.problem, x, np.asarray(case.tol))
        leaves, structure = jax.tree.flatten(task)
        batches[structure, tuple(map(np.shape, leaves)), tuple(known)].append((seed, task, known))
    for (*_, fields), batch in batches.items():
        tasks = jax.tree.map(lambda *leaves: np.stack(leaves), *(task for _, task, _ in batch))
        together, rows = members.Members(lambda task: task, tasks), np.arange(len(batch))
        answer = search(together, rows, fields, tqdm(disable=True))[0]
        for (seed, task, known), values, miss in zip(
            batch, answer.values, answer.miss, strict=True
        ):
            known = [np.reshape(each, (len(values), -1)) for each in known.values()]
            gaps = np.split(
                abs(values - np.hstack(known)), np.cumsum([k.shape[1] for k in known]), 1
            )
            errors = {
                field: gap.max() / task.tol[0] for field, gap in zip(fields, gaps, strict=False)
            }
            print(
                f"seed {seed}, {family}: {max(errors.values()):.2f} of {miss:.2f}", file=sys.stderr
            )
            verdicts.append(Verdict(family, errors if miss <= 1 else {}, miss))
    return verdicts


def judge_family(together: bool, draw, seeds: list[int]) -> list[Verdict]:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # Only problems of one family share compilations.
    cases = {seed: draw(seed) for seed in seeds}
    family = cases[seeds[0]].family
    family = family.split()[0] if draw is random_case else family
    if together:
        return judge_together(cases, family)
    return [judge(case, seed, family) for seed, case in cases.items()]


def row(name: str, verdicts: list[Verdict]) -> str:
    accepted = [verdict for verdict in verdicts if verdict.errors]
    worst = lambda field: max(
        (v.errors[field] for v in accepted if field in v.errors), default=None
    )
    figures = ("" if each is None else f"{each:.2f}" for each in map(worst, FIELDS))
    within = sum(max(verdict.errors.values()) <= 1 for verdict in accepted)
    counts = len(verdicts), len(verdicts) - len(accepted), within
    return "| " + " | ".join([name, *map(str, counts), *figures]) + " |"


def main(together: bool, count: str = "400", first: str = "2000", part: str = "") -> None:
    jax.config.update("jax_enable_x64", True)
    groups = collections.defaultdict(list)
    for draw, share in ((hard_case, 0.44), (random_case, 0.5), (feedback_case, 0.06)):
        for seed in range(int(first), int(first) + round(share * int(count))):
            if part in (family := draw(seed).family):
                groups[draw, family].append(seed)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(
            functools.partial(judge_family, together), [draw for draw, _ in groups], groups.values()
        )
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
    main("--batches" in sys.argv, *(each for each in sys.argv[1:] if each != "--batches"))
