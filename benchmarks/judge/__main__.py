"""How often `tune` is right, slow, refused, or wrong in silence, by feature.

Each verdict is printed to standard error as it comes, and the table to standard output.
"""

import argparse
import itertools
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax

from .cases import Case, cases
from .draw import FEATURES
from .processes import examine_apart
from .table import Record, table
from .verdicts import CHECKED, TRIALS

REPORTED = 100_000  # Seeds below this one are for development.


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.judge", description=__doc__)
    add = parser.add_argument
    add("count", type=int, nargs="?", default=150, help="how many problems (150)")
    add("--first", type=int, default=0, help=f"the first seed (0); report from {REPORTED} on")
    add("--feature", choices=FEATURES, help="only problems that have it")
    add("--limit", type=float, default=25, help="seconds after which a call is stopped (25)")
    add("--workers", type=int, default=os.cpu_count(), help="problems at once (one for each core)")
    add("--tune-only", action="store_true", help="leave out the trials on other numbers")
    add("--gradients", action="store_true", help="judge `solve_batch(gradient=True)` instead")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    trials = CHECKED if options.gradients else TRIALS[: 1 if options.tune_only else None]

    def judge(case: Case) -> Record:
        verdicts = examine_apart(case.seed, options.limit, trials=trials)
        record = Record(case.seed, case.family, case.features, verdicts)
        print(record, file=sys.stderr, flush=True)
        return record

    start = time.perf_counter()
    wanted = [options.feature] if options.feature else []
    with ThreadPoolExecutor(options.workers) as pool:
        records = list(
            pool.map(judge, itertools.islice(cases(options.first, *wanted), options.count))
        )
    print(table(records, trials))
    print(
        f"This took {(time.perf_counter() - start) / 60:.1f} minutes, with JAX {jax.__version__}."
    )


if __name__ == "__main__":
    main()
