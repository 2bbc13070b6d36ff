"""The least value of a butterfly under uncertain volatility, to 1e-4, beside SciPy.

python -m benchmarks.control

The peer is implicit differences with policy iteration, on a grid with a node at each strike. It is
told the answer, and takes its cheapest setting that still meets the tolerance when either its cells
or its steps are halved. `tune` is not told.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dgtsv

import fbsde_jax as fj

LOW, HIGH, RATE, HORIZON, TOL = 0.15, 0.25, 0.1, 0.25, 1e-4
EXACT = 2.29769  # Pooley, Forsyth and Vetzal.
SPOT = np.log(100)


def butterfly(high=HIGH):
    family = lambda sigma: fj.FBSDE(
        terminal=lambda x: jnp.maximum(10 - abs(jnp.exp(x) - 100), 0),
        horizon=HORIZON,
        drift=RATE - sigma**2 / 2,
        diffusion=sigma,
        generator=lambda t, x, y, z, gamma: -RATE * y,
    )
    return fj.Controlled(family, [LOW, high], maximize=False)


def policy_iteration(cells, steps, order):
    """Implicit Euler or BDF2, with `cells` between two strikes and steps graded to the horizon."""
    price = np.linspace(60, 160, 10 * cells + 1)[1:-1]
    spread, carry = (price * cells / 10) ** 2 / 2, RATE * price * cells / 20
    lengths = np.diff(HORIZON * np.linspace(0, 1, steps + 1) ** order)
    value = earlier = np.maximum(10 - abs(price - 100), 0)
    convex = np.convolve(value, [1, -2, 1], "same") > 0
    for n, h in enumerate(lengths):
        ratio = h / lengths[n - 1] if order == 2 and n > 1 else 0
        weight = h * (1 + ratio) / (1 + 2 * ratio)
        known = value + ratio**2 / (1 + 2 * ratio) * (value - earlier)
        earlier = value
        for _ in range(50):
            side = np.where(convex, weight * LOW**2, weight * HIGH**2) * spread
            below, above = weight * carry - side, -weight * carry - side
            last, value = (
                value,
                dgtsv(below[1:], 1 + weight * RATE + 2 * side, above[:-1], known)[3],
            )
            before, convex = convex, np.convolve(value, [1, -2, 1], "same") > 0
            if np.array_equal(before, convex) or abs(value - last).max() < TOL / 100:
                break
    return value[4 * cells - 1]


def cheapest(order):
    meets = lambda cells, steps: abs(policy_iteration(cells, steps, order) - EXACT) <= TOL
    counts = (32, 48, 64, 96, 128, 192, 256, 384) if order == 2 else (2**14, 2**15)
    settings = itertools.product((32, 48, 64, 96, 128, 192) if order == 2 else (96, 128), counts)
    for cells, steps in sorted(settings, key=lambda each: (each[0] + 30) * each[1]):
        if meets(cells, steps) and meets(2 * cells, steps) and meets(cells, 2 * steps):
            return cells, steps
    raise RuntimeError("No setting meets the tolerance.")


def timed(function, repeats):
    def once():
        start = time.perf_counter()
        return float(function()), time.perf_counter() - start

    values, seconds = zip(*(once() for _ in range(repeats)), strict=True)
    return abs(values[0] - EXACT), min(seconds)


def main():
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    solver = fj.tune(butterfly(), (SPOT, SPOT), TOL, progress=False)
    float(solver(butterfly()).y(SPOT))
    first = time.perf_counter() - start
    price = jax.jit(lambda high: solver(butterfly(high)).y(SPOT))
    setting = f"{solver.grid.size} points, {solver.steps} steps, order {solver.order}"
    rows = [("`tune`", setting, *timed(lambda: price(HIGH), 10))]
    for name, order, repeats in (("SciPy, BDF2", 2, 10), ("SciPy, implicit Euler", 1, 1)):
        cells, steps = cheapest(order)
        peer = timed(lambda: policy_iteration(cells, steps, order), repeats)  # noqa: B023
        rows.append((name, f"{10 * cells + 1} points, {steps} steps", *peer))
    print("| Method | Setting | Error | Warm, ms | Over `tune`'s |\n" + "|---" * 5 + "|")
    for name, setting, error, seconds in rows:
        ratio = seconds / rows[0][3]
        print(f"| {name} | {setting} | {error:.1e} | {1e3 * seconds:.1f} | {ratio:.2f} |")
    print(f"\nThe first answer, `tune` included, took {first:.1f} s.")


if __name__ == "__main__":
    main()
