"""Every outside reference value, through `tune`.

python -m benchmarks.references [PART_OF_A_NAME ...]
"""

import sys
import time

import jax
import numpy as np

from tests.published_cases import PUBLISHED
from tests.reference_cases import CASES
from tests.unlike_cases import UNLIKE


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Case | Reference | Ours | Error | Allowed | Met | Seconds | Origin |")
    print("|---|---|---|---|---|---|---|---|")
    for name, case in (CASES | UNLIKE | PUBLISHED).items():
        if names and not any(part in name for part in names):
            continue
        jax.clear_caches()
        start = time.perf_counter()
        ours = case.solve()
        seconds, errors = time.perf_counter() - start, abs(ours - np.array(case.values))
        worst = errors.argmax()
        print(
            f"| {name} | {case.values[worst]:.9g} | {ours[worst]:.9g} | {errors[worst]:.1e} "
            f"| {case.within:g} + {case.own_error:g} | {'yes' if case.is_met(ours) else 'NO'} "
            f"| {seconds:.0f} | {case.origin} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
