"""How long a first answer takes, in a fresh process with no compilation cache.

python -m benchmarks.first_answer [PART_OF_A_NAME ...]

The unit is the first call of the bare scan in `benchmarks.costs`, timed in the same way.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from benchmarks.costs import bare_steps
from fbsde_jax import finance as fin
from tests.models import nonlinear

REPEATS, PATIENCE = 20, 120  # Later answers stop after this many, or this many seconds.
UNIT = "The bare scan"
ONCE = "Derivative"  # These tune anew, and so would compile at every repeat.
Draw = Callable[[float], float]  # A number, or for later answers a random one near it.


def plain(intensity: Any) -> Any:
    return fj.solve(nonlinear(intensity), fj.Grid(-6, 6, 512), 64).y(0.5)


def _readme_problem(intensity: Any) -> fj.FBSDE:
    generator = lambda t, x, y, z, gamma: -0.05 * y + 0.1 * jnp.tanh(z) + 0.2 * gamma
    jumps = fj.Jumps(intensity, fj.Normal(-0.1, 0.2))
    return fj.FBSDE(diffusion=0.3, jumps=jumps, generator=generator, terminal=jnp.sin, horizon=1)


def readme(near: Draw) -> Any:
    problem = _readme_problem(near(2.0))
    return fj.tune(problem, (0.0, 1.0), 1e-8)(problem).y(0.5)


def readme_slope(near: Draw) -> Any:
    solver = fj.tune(_readme_problem(intensity := near(2.0)), (0.0, 1.0), 1e-8)
    return jax.jit(jax.grad(lambda rate: solver(_readme_problem(rate)).y(0.5)))(intensity)


def _merton(intensity: Any, sigma: Any = 0.2) -> fin.Merton:
    return fin.Merton(sigma, intensity, -0.1, 0.15, rate=0.05)


def american_slope(near: Draw) -> Any:
    put, intensity = fin.American("put", 100, 1), near(1.0)
    pricer = fin.Pricer(_merton(intensity), put, 100)
    return jax.jit(jax.grad(lambda rate: pricer.price(_merton(rate), put, 100)))(intensity)


def american_fit(near: Draw) -> Any:
    """The quotes are those of σ = 0.2 and an intensity of 1, to a cent."""
    puts = fin.American("put", np.linspace(80, 120, 5), [[0.25], [0.5], [1]])
    quotes = [
        [0.44, 1.46, 4.46, 10.79, 20.0],
        [1.03, 2.75, 6.24, 12.07, 20.19],
        [2.18, 4.6, 8.49, 14.03, 21.22],
    ]
    start = _merton(near(0.5), near(0.3))
    return fin.fit(start, puts, 100, prices=quotes, free=["sigma", "intensity"]).params.intensity


def _skewed(level: float, t: Any, spot: Any) -> Any:
    return level * (1 - jnp.tanh(jnp.log(spot / 100)) / 2)


MODELS = {
    "Black–Scholes": lambda n: fin.BlackScholes(n(0.25), rate=n(0.05)),
    "Merton": lambda n: fin.Merton(n(0.2), n(1), n(-0.1), n(0.15), rate=n(0.05)),
    "Kou": lambda n: fin.Kou(n(0.2), n(3), n(0.3), n(40), n(20), rate=n(0.05)),
    "variance gamma": lambda n: fin.VarianceGamma(n(0.2), n(0.2), n(-0.14), rate=n(0.05)),
    "NIG": lambda n: fin.NIG(n(15), n(-5), n(0.5), rate=n(0.05)),
    "CGMY": lambda n: fin.CGMY(n(1), n(5), n(10), n(0.5), rate=n(0.05)),
    "local volatility": lambda n: fin.LocalVolatility(partial(_skewed, n(0.25)), rate=n(0.05)),
    "Heston": lambda n: fin.Heston(n(0.04), n(2), n(0.04), n(0.3), n(-0.5), rate=n(0.05)),
    "Bates": lambda n: fin.Bates(
        n(0.04), n(2), n(0.04), n(0.3), n(-0.5), n(1), n(-0.1), n(0.1), rate=n(0.05)
    ),
}


def price(model: str, contract: str, **options: float) -> Callable[[Draw], Any]:
    def answer(near: Draw) -> Any:
        kind, strike, maturity = "put" if near(1) >= 1 else "call", 80 + near(20), near(1)
        barrier = {"upper": 100 + near(20)} if contract == "Barrier" else {}
        option = getattr(fin, contract)(kind, strike, maturity, **barrier)
        return fin.price(MODELS[model](near), option, 100, progress=False, **options)

    return answer


CASES: dict[str, Callable[[Draw], Any]] = {
    UNIT: lambda near: jax.jit(lambda x: bare_steps(nonlinear(), x, (1024,), 64))(
        np.linspace(-6, 6, 512)
    ),
    "`solve` on 512 points, and reading Y": lambda near: plain(near(2.0)),
    "`jax.grad` of that in the intensity": lambda near: jax.grad(plain)(near(2.0)),
    "`tune` and one call, the README's problem": readme,
    "Derivative: `tune` on that problem, then `jit(grad)`": readme_slope,
    "Derivative: a `Pricer` for a Merton American, then `jit(grad)`": american_slope,
    "Derivative: `fit` of σ and the intensity to 15 Americans": american_fit,
    **{
        f"{contract}, {model}": price(model, contract)
        for contract in ("European", "American", "Barrier")
        for model in list(MODELS)[:-2]
    },
    "American, Heston, `tol=1e-3`": price("Heston", "American", tol=1e-3),
    "American, Bates, `tol=1e-3`": price("Bates", "American", tol=1e-3),
}


def measure(name: str, repeats: int) -> None:
    """Print the seconds and compilations of the first answer, then those of the later ones."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    compiled, rng = [], np.random.default_rng(0)
    listener = lambda event, *_, **__: "backend_compile" in event and compiled.append(event)
    jax.monitoring.register_event_duration_secs_listener(listener)

    def timed(near: Draw) -> float:
        start = time.perf_counter()
        jax.block_until_ready(CASES[name](near))
        return time.perf_counter() - start

    first, programs = timed(float), len(compiled)
    later: list[float] = []
    while len(later) < repeats and sum(later) < PATIENCE:
        later.append(timed(lambda number: number * rng.uniform(0.6, 1.4)))
    print(
        json.dumps([first, programs, np.median(later or 0), len(compiled) - programs, len(later)])
    )


def in_fresh_process(name: str, repeats: int) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.first_answer", "--measure", name, str(repeats)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=environment))


def main(parts: list[str]) -> None:
    """The machine's speed drifts, so the unit is timed just before every process."""
    rows, units = {}, []
    for name in CASES:
        if name != UNIT and (not parts or any(part in name for part in parts)):
            runs = np.array(
                [
                    [in_fresh_process(UNIT, 0)[0], *in_fresh_process(name, n)]
                    for n in (0, 0, 0 if name.startswith(ONCE) else REPEATS)
                ]
            )
            unit, first = runs[:, :2].T
            rows[name] = np.median(first), np.median(first / unit), *runs[-1, 2:]
            units.extend(unit)
    print(f"The unit is {np.median(units):.2f} s.\n")
    print("| Case | First answer | In units | Compilations | A later one | Compilations since |")
    print("|---" * 6 + "|")
    for name, (first, ratio, programs, later, more, repeats) in rows.items():
        after = f"{1e3 * later:,.0f} ms | {more:.0f} in {repeats:.0f}" if repeats else " | "
        print(f"| {name} | {first:.1f} s | {ratio:.1f} | {programs:.0f} | {after} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main(sys.argv[1:])
