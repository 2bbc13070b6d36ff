"""Published models with regimes, walls or no horizon: the error and the wait of a first answer.

python -m benchmarks.published [NAME ...]
"""

import multiprocessing
import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy import inf

import fbsde_jax as fj


class Case(NamedTuple):
    problem: Any
    x: Any
    values: Any
    doubt: float  # The reference's own error.
    tol: float

    def solved(self) -> fj.Solution:
        return fj.tune(self.problem, (np.min(self.x), np.max(self.x)), self.tol)(self.problem)


def discounted(rate, income=lambda x: 0.0):
    return lambda t, x, y, z, gamma: income(x) - rate * y


def regime_put() -> Case:
    """The values were computed by two separate solvers."""
    payoff = lambda s: jnp.maximum(9 - s, 0)

    def regime(r, sigma):
        return fj.FBSDE(
            drift=lambda t, s: r * s,
            diffusion=lambda t, s: sigma * s,
            generator=discounted(r),
            terminal=payoff,
            obstacle=lambda t, s: payoff(s),
            horizon=1.0,
        )

    problem = fj.Regimes([regime(0.1, 0.8), regime(0.05, 0.3)], [[0, 6], [9, 0]])
    return Case(problem, 9.0, [1.97200, 1.88245], 5e-5, 1e-4)


def regime_call() -> Case:
    """In log(S / K). The values are Lewis's integral of a matrix exponential."""

    def regime(sigma, intensity):
        return fj.FBSDE(
            drift=0.05 - sigma**2 / 2 - intensity * np.expm1(-0.2 + 0.15**2 / 2),
            diffusion=sigma,
            jumps=fj.Jumps(intensity, fj.Normal(-0.2, 0.15), compensated=False),
            generator=discounted(0.05),
            terminal=lambda x: 100 * jnp.maximum(jnp.expm1(x), 0),
            horizon=1.0,
        )

    problem = fj.Regimes([regime(0.15, 0.1), regime(0.4, 1.0)], [[0, 0.5], [2, 0]])
    return Case(problem, 0.0, [10.91829737, 15.45144512], 1e-8, 1e-5)


def lookback() -> Case:
    """Haug's floating lookback call, in log(S / least) and with the share as the unit."""
    problem = fj.FBSDE(
        drift=0.1 - 0.06 + 0.3**2 / 2,
        diffusion=0.3,
        generator=discounted(0.06),
        terminal=lambda x: 120 * (1 - jnp.exp(-x)),
        reflecting=fj.Reflecting(0, inf),
        horizon=0.5,
    )
    return Case(problem, np.log(1.2), 25.3533, 1e-4, 1e-5)


def convertible(loss=0.0) -> Case:
    """Ayache, Forsyth and Vetzal (2003). At default the share loses this fraction."""
    put = lambda t: jnp.where(t == 3, 105.0, 0.0)
    problem = fj.FBSDE(
        drift=lambda t, s: (0.05 + 0.02 * loss) * s,
        diffusion=lambda t, s: 0.2 * s,
        generator=discounted(0.05 + 0.02, lambda s: 0.02 * (1 - loss) * s),
        terminal=lambda s: jnp.maximum(s, 104.0),
        obstacle=lambda t, s: s,
        ceiling=lambda t, s: jnp.where(t >= 2, jnp.maximum(110 + 8 * (t % 0.5), s), inf),
        events=fj.Events(np.arange(1, 10) / 2, lambda t, s, u: 4 + jnp.maximum(u(s), put(t))),
        horizon=5.0,
    )
    return Case(problem, 100.0, 122.7316 if loss else 124.9178, 2e-4, 1e-2)


def convertible_at_total_loss() -> Case:
    return convertible(1.0)


def _claims(rate):
    return fj.Jumps(rate, fj.Exponential(1.0), size=lambda t, x, e: -e, compensated=False)


def ruin() -> Case:
    """The chance that an insurer is ever ruined, by Cramér and Lundberg's formula."""
    problem = fj.FBSDE(
        drift=1.0, jumps=_claims(0.8), absorbing=fj.Absorbing(0, inf, 1.0), horizon=inf
    )
    x = np.linspace(0, 10, 11)
    return Case(problem, x, 0.8 * np.exp(-0.2 * x), 0, 1e-6)


def dividends(barrier=5.13505492) -> Case:
    """De Finetti's problem, in closed form. The values are those of the best barrier."""
    problem = fj.FBSDE(
        drift=1.5,
        jumps=_claims(1.0),
        generator=discounted(0.05),
        absorbing=fj.Absorbing(0, inf),
        reflecting=fj.Reflecting(-inf, barrier, reward=1.0),
        horizon=inf,
    )
    return Case(problem, np.array([0.0, 2.0]), [2.64584581, 5.64064850], 1e-8, 1e-6)


def leland() -> Case:
    """Equity that may default for nothing, in closed form. It does so at 0.02438447."""
    problem = fj.FBSDE(
        diffusion=lambda t, x: 0.1 * x,
        generator=discounted(0.02, lambda x: x - 0.04),
        obstacle=lambda t, x: 0.0,
        horizon=inf,
    )
    return Case(problem, 0.05, 0.754417, 5e-7, 1e-5)


def game_put() -> Case:
    """Kifer's perpetual game put, in Kyprianou's closed form."""
    payoff = lambda t, s: jnp.maximum(100 - s, 0)
    problem = fj.FBSDE(
        drift=lambda t, s: 0.06 * s,
        diffusion=lambda t, s: 0.4 * s,
        generator=discounted(0.06),
        obstacle=payoff,
        ceiling=lambda t, s: payoff(t, s) + 5,
        horizon=inf,
    )
    values = [20.69308937, 12.45945659, 4.36097975]
    return Case(problem, np.array([80.0, 90.0, 120.0]), values, 1e-8, 1e-4)


def cash(level=0.221769) -> Case:
    """Bolton, Chen and Wang (2011), who publish 0.22 for the best level. The rest is computed."""

    def firm(i):
        return fj.FBSDE(
            drift=lambda t, w: 0.05 * w + 0.18 - i - 0.75 * i**2 - (i - 0.1007) * w,
            diffusion=0.09,
            generator=discounted(0.06 - (i - 0.1007)),
            absorbing=fj.Absorbing(0, inf, 0.9),
            reflecting=fj.Reflecting(-inf, level, reward=1.0),
            horizon=inf,
        )

    problem = fj.Controlled(firm, fj.Interval(-1, 1))
    return Case(problem, np.array([0, 0.221769]), [0.9, 1.380005], 5e-7, 1e-6)


CASES = {
    make.__name__: make
    for make in (
        *(regime_put, regime_call, lookback, convertible, convertible_at_total_loss),
        *(ruin, dividends, leland, game_put, cash),
    )
}


def first_answer(name: str) -> str:
    jax.config.update("jax_enable_x64", True)
    start, case = time.perf_counter(), CASES[name]()
    solution = case.solved()
    error = abs(np.asarray(solution.y(case.x)) - case.values).max()
    cells = f"{case.tol:.0e}", f"{error:.1e}", f"{case.doubt:.0e}", f"{solution.grid.size:,}"
    return f"| {name} | {' | '.join(cells)} | {time.perf_counter() - start:.1f} s |"


if __name__ == "__main__":
    print("| Model | `tol` | Error | The reference's | Points | First answer |")
    print("|---" * 6 + "|")
    for name in sys.argv[1:] or CASES:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            print(fresh.apply(first_answer, [name]), flush=True)
