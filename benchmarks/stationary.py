"""Two control problems with no horizon, beside implicit upwind policy iteration in SciPy.

python -m benchmarks.stationary

The peer is the scheme of Achdou, Han, Lasry, Lions and Moll (2022). It is given a domain, the best
control in closed form and the answer, and takes the fewest points that meet the tolerance. It is
timed as economists use it, and again with Richardson's extrapolation. `tune` is told none of that.
"""

import multiprocessing
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, optimize
from scipy.linalg.lapack import dgtsv

import fbsde_jax as fj

from .published import cash, discounted

LEVEL, MOST_CELLS = 0.221769, 2**22


class Problem(NamedTuple):
    ours: Callable
    upwind: Callable  # From a count of cells to the value at `x`.
    x: float
    exact: float


def policy_iteration(x, value, policy, variance=0.0, ends=None):
    """`policy(value, slope)` gives the drift, income and discount. With None the drift is 0."""
    dx = x[1] - x[0]
    for _ in range(200):
        slopes = np.diff(value) / dx
        ahead, behind = (policy(value, np.pad(slopes, ends, "edge")) for ends in ((0, 1), (1, 0)))
        up, down = ahead[0] > 0, behind[0] < 0
        up[-1] = down[0] = False
        drift, income, discount = np.where(up, ahead, np.where(down, behind, policy(value, None)))
        below, above = (variance / (2 * dx**2) + np.maximum(s * drift, 0) / dx for s in (-1, 1))
        rises = dx * np.pad(slopes, 1)
        centre, rate = 1e-3 + discount + below + above, income - discount * value
        rate += above * rises[1:] - below * rises[:-1]
        if ends:  # A value at the lower end, and a slope at the upper.
            centre[0], above[0], rate[0] = 1, 0, ends[0] - value[0]
            centre[-1], below[-1], rate[-1] = 1, 1, ends[1] * dx - rises[-2]
        value = value + (change := dgtsv(-below[1:], centre, -above[:-1], rate)[3])
        if abs(change).max() < 1e-7:
            break
    return value


def growth():
    """Ramsey's model, with the risk aversion for which consumption is linear in capital."""
    family = lambda c: fj.FBSDE(
        drift=lambda t, k: k**0.3 - 0.05 * k - c,
        generator=discounted(0.05, lambda k: 0.05 * c**0.7 / 0.7),
        horizon=np.inf,
    )
    return fj.Controlled(family, fj.Interval(0, 5))


def growth_upwind(cells):
    k = np.linspace(2, 6, cells + 1)
    output = k**0.3 - 0.05 * k

    def policy(value, slope):
        c = output if slope is None else (np.maximum(slope, 1e-3) / 0.05) ** (-1 / 0.3)
        return np.array([output - c, 0.05 * c**0.7 / 0.7, 0.05 + 0 * k])

    return policy_iteration(k, (0.3 * k) ** 0.7 / 0.7, policy)[0]


def _firm(w, i):
    return 0.05 * w + 0.18 - i - 0.75 * i**2 - (i - 0.1007) * w, 0 * w, 0.1607 - i


def cash_upwind(cells):
    w = np.linspace(0, LEVEL, cells + 1)
    still = _firm(w, (np.sqrt((1 + w) ** 2 + 3 * (0.1507 * w + 0.18)) - 1 - w) / 1.5)

    def policy(value, slope):
        if slope is None:
            return np.array(still)
        return np.array(_firm(w, np.clip((value / slope - w - 1) / 1.5, -1, 1)))

    value = 1.38 - LEVEL + w - (0.48 - LEVEL) * np.exp(-w / 0.01)
    return policy_iteration(w, value, policy, 0.09**2, (0.9, 1))[cells // 4]


def cash_by_shooting():
    def curvature(w, state):
        value, slope = state
        drift, _, discount = _firm(w, np.clip((value / slope - w - 1) / 1.5, -1, 1))
        return slope, 2 * (discount * value - drift * slope) / 0.09**2

    options = {"rtol": 1e-12, "atol": 1e-12, "dense_output": True, "method": "DOP853"}
    shot = lambda slope: integrate.solve_ivp(curvature, (0, LEVEL), [0.9, slope], **options).sol
    return shot(optimize.brentq(lambda s: shot(s)(LEVEL)[1] - 1, 30, 31, xtol=1e-13))(LEVEL / 4)[0]


def problems():
    exact = 0.05 * (0.1 / 0.3 - 0.05) ** -0.3 * (2**0.7 / 0.7 + 20)
    return {
        "Growth": Problem(growth, growth_upwind, 2.0, exact),
        "Cash": Problem(lambda: cash().problem, cash_upwind, LEVEL / 4, cash_by_shooting()),
    }


def timed(function, repeats=3):
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), float(function())
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def cheapest(method, exact, tol):
    """Its seconds and cells, on a ladder of doublings."""
    for cells in 2 ** np.arange(3, MOST_CELLS.bit_length()):
        if abs(method(cells) - exact) < tol:
            return timed(lambda cells=cells: method(cells))[1], cells
    return np.nan, MOST_CELLS


def row(name, tol):
    jax.config.update("jax_enable_x64", True)
    ours, upwind, x, exact = problems()[name]
    start, solver = time.perf_counter(), fj.tune(ours(), (x, x), tol)
    error, first = abs(float(solver(ours()).y(x)) - exact), time.perf_counter() - start
    again, problem = jax.jit(lambda problem: solver(problem).y(x)), ours()
    later = timed(lambda: again(problem))[1]
    cells = [name, f"{tol:.0e}", f"{error:.0e}", f"{first:.1f} s", f"{1e3 * later:.0f} ms"]
    for method in upwind, lambda cells: 2 * upwind(2 * cells) - upwind(cells):
        seconds, count = cheapest(method, exact, tol)
        cells += [f"{1e3 * seconds:.3g} ms on {count:,}", f"{later / seconds:.2g}"]
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    print("| Problem | `tol` | Error | First | Later | Upwind | Ratio | Extrapolated | Ratio |")
    print("|---" * 9 + "|")
    for case in ((name, tol) for name in ("Growth", "Cash") for tol in (1e-4, 1e-6)):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            print(fresh.apply(row, case), flush=True)
