"""`calibrate`'s default search beside SciPy's `least_squares`, on Merton's four parameters.

python -m benchmarks.optimisers
"""

import functools
import warnings

import jax
import numpy as np
from scipy.optimize import least_squares

import fbsde_jax as fj
from tests.closed_forms import merton

BOUNDS = [0, 0, -np.inf, 0], [np.inf] * 4


def smile(params):
    return merton(100.0, np.linspace(80, 120, 9), np.array([[0.25], [1]]), 0.05, *params).ravel()


with_jacobian = jax.jit(jax.jacfwd(lambda params: (smile(params),) * 2, has_aux=True))


def ours(start, observed):
    fit = fj.calibrate(smile, start, observed, bounds=BOUNDS, progress=False)
    return fit.loss, len(fit.history)


def scipys(start, observed, **options):
    at = functools.cache(lambda *x: jax.device_get(with_jacobian(np.array(x))))
    options |= {"ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": 500}
    fit = least_squares(
        lambda x: at(*x)[1] - observed, start, lambda x: at(*x)[0], BOUNDS, **options
    )
    return 2 * fit.cost, at.cache_info().misses


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    observed = np.asarray(with_jacobian(np.array([0.2, 1, -0.1, 0.15]))[1])
    inside = np.random.default_rng(0).uniform([0.05, 0, -0.4, 0.02], [0.6, 5, 0.3, 0.5], (40, 4))
    searches = {
        "`calibrate`": ours,
        "SciPy, `trf`": scipys,
        "SciPy, `trf`, scaled by the Jacobian": functools.partial(scipys, x_scale="jac"),
        "SciPy, `dogbox`": functools.partial(scipys, method="dogbox"),
    }
    print("| Search | Random starts: found | Jacobians | At intensity 0: found | Jacobians |")
    print("|---|---|---|---|---|")
    for name, search in searches.items():
        print(f"| {name} |", end="")
        for starts in (inside, inside * [1, 0, 1, 1]):
            losses, counts = np.transpose([search(start, observed) for start in starts])
            print(f" {np.sum(losses < 1e-14)} of {len(starts)} | {counts.mean():.0f} |", end="")
        print()


if __name__ == "__main__":
    main()
