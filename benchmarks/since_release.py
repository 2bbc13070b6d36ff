"""First answers and warm solves, beside those of another checkout on the same JAX.

python -m benchmarks.since_release CHECKOUT [PART_OF_A_NAME ...]

Each case runs in fresh processes with no compilation cache, the two checkouts in turn. A first
answer is `tune` and one checked call, or one `solve`. A warm one is under `jit`, where fff29c7
drops the check. The times are geometric means over three problems of each kind.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance as fin

WARM_SECONDS = 0.4
NUMBERS = 0.9, 1.0, 1.1  # On a volatility. The path of a search, and so its cost, is partly luck.


def generator(t, x, y, z, gamma):
    return -0.05 * y + 0.1 * jnp.tanh(jnp.sum(z)) + 0.2 * gamma


def smooth(a, **changes):
    terms = {
        "diffusion": 0.3 * a,
        "jumps": fj.Jumps(2.0, fj.Normal(-0.1, 0.2)),
        "terminal": jnp.sin,
    }
    return fj.FBSDE(generator=generator, horizon=1.0, **terms | changes)


def varying(a):
    return smooth(a, drift=lambda t, x: -x / 2, diffusion=lambda t, x: a * (0.3 + jnp.cos(x) / 10))


def planar(a, **changes):
    marks = fj.MultivariateNormal([-0.1, 0.05], 0.02 * np.eye(2))
    terms = {"diffusion": 0.3 * a * np.eye(2), "terminal": lambda x: jnp.sin(x[0]) * jnp.cos(x[1])}
    return smooth(a, jumps=fj.Jumps(1.0, marks), **terms | changes)


def butterfly(a):
    family = lambda sigma: fj.FBSDE(
        drift=0.1 - (a * sigma) ** 2 / 2,
        diffusion=a * sigma,
        generator=lambda t, x, y, z, gamma: -0.1 * y,
        terminal=lambda x: jnp.maximum(10 - abs(100 * jnp.exp(x) - 100), 0),
        horizon=0.25,
    )
    return fj.Controlled(family, [0.15, 0.25], maximize=False)


def portfolio(a):
    family = lambda share: fj.FBSDE(
        drift=0.08 * share - (0.3 * a * share) ** 2 / 2,
        diffusion=0.3 * a * share,
        jumps=fj.Jumps(0.5, fj.Normal(-0.1, 0.1), lambda t, x, e: jnp.log1p(share * jnp.expm1(e))),
        terminal=lambda x: -jnp.exp(-x),
        horizon=1.0,
    )
    return fj.Controlled(family, fj.Interval(0.1, 0.9))


def burgers(a):
    drift = lambda t, x, y, z, gamma: a * y
    return fj.CoupledFBSDE(drift=drift, diffusion=0.5, terminal=jnp.sin, horizon=0.5)


def solved(problem, grid, steps, x=0.5):
    return lambda _: lambda a: fj.solve(problem(a), grid, steps).y(np.array(x))


def tuned(problem, tol, x=0.0):
    def set_up(tuned_at):
        solver = fj.tune(problem(tuned_at), (x, x), tol, progress=False)
        return lambda a: solver(problem(a)).y(x)

    return set_up


def priced(model, contract, tol=1e-4):
    def set_up(tuned_at):
        pricer = fin.Pricer(model(tuned_at), contract, 100.0, tol=tol, progress=False)
        return lambda a: pricer.price(model(a), contract, 100.0)

    return set_up


MODELS = {
    "Black–Scholes": lambda a: fin.BlackScholes(0.25 * a, rate=0.05),
    "Merton": lambda a: fin.Merton(0.2 * a, 1.0, -0.1, 0.15, rate=0.05),
    "CGMY": lambda a: fin.CGMY(a, 5.0, 10.0, 0.5, rate=0.05),
}
BATES = lambda a: fin.Bates(0.04, 2.0, 0.04, 0.3 * a, -0.5, 1.0, -0.1, 0.1, rate=0.05)
PUT, BARRIER = fin.American("put", 100.0, 1.0), fin.Barrier("call", 100.0, 1.0, upper=120.0)
PLANE = fj.Grid([-4, -4], [4, 4], 64)
# Calling one on a number near 1 does any tuning there, and gives a function of that number.
CASES = {
    "`solve`, smooth": solved(smooth, fj.Grid(-6, 6, 512), 64),
    "`solve`, varying coefficients": solved(varying, fj.Grid(-6, 6, 256), 64),
    "`solve`, two states": solved(planar, PLANE, 32, [0.5, 0.5]),
    "`solve`, two states, varying": solved(
        lambda a: planar(a, drift=lambda t, x: -x / 2), PLANE, 16, [0.5, 0.5]
    ),
    "Smooth, to 1e-8": tuned(smooth, 1e-8, 0.5),
    "Varying coefficients, to 1e-6": tuned(varying, 1e-6, 0.5),
    "European, Merton": priced(MODELS["Merton"], fin.European("put", 100.0, 1.0)),
    **{f"American, {name}": priced(model, PUT) for name, model in MODELS.items()},
    **{f"Barrier, {name}": priced(model, BARRIER) for name, model in MODELS.items()},
    "Bermudan, Merton": priced(
        MODELS["Merton"], fin.Bermudan("put", 100.0, 1.0, [0.25, 0.5, 0.75, 1])
    ),
    "American, Bates, to 1e-3": priced(BATES, PUT, 1e-3),
    "Control of a volatility, to 1e-4": tuned(butterfly, 1e-4),
    "Control of jumps, to 1e-5": tuned(portfolio, 1e-5),
    "Coupling, to 1e-5": tuned(burgers, 1e-5, 0.5),
}


def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def first_and_warm(set_up, a=1.0):
    """The seconds of the set-up with one call of its result, and of a warm call under `jit`."""
    tuning, function = seconds(set_up)
    first, _ = seconds(lambda: function(a))
    compiled = jax.jit(function)
    times = [seconds(lambda: compiled(a))[0]]
    while len(times) < 4 or sum(times[1:]) < WARM_SECONDS:
        times.append(seconds(lambda: compiled(a))[0])
    return tuning + first, min(times)


def worker(name, a):
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(first_and_warm(lambda: CASES[name](float(a)), float(a))))


def in_checkout(checkout, name, a):
    """This file, run on another checkout's package."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-P", __file__, "--worker", name, str(a)]
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("names", nargs="*", help="parts of the names of the rows that are wanted")
    options = parser.parse_args()
    if not (options.checkout / "fbsde_jax").is_dir():
        parser.error(f"{options.checkout} has no folder fbsde_jax.")
    checkouts = options.checkout.resolve(), Path(__file__).parents[1]
    print("| Case | First answer, s | Ratio | Warm, ms | Ratio |\n|---|---|---|---|---|")
    for name in CASES:
        if any(part in name for part in options.names or [""]):
            runs = [[in_checkout(each, name, a) for each in checkouts] for a in NUMBERS]
            before, now = np.exp(np.log(runs).mean(axis=0)) * [1, 1e3]
            cells = (f"{a:.3g} → {b:.3g} | {b / a:.2f}" for a, b in zip(before, now, strict=True))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
