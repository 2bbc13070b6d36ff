"""Problems with many states and known answers, for the tests and the benchmarks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, poisson

import fbsde_jax as fj


class Manufactured(NamedTuple):
    problem: fj.FBSDE
    x0: np.ndarray
    exact: Any  # From t and x to Y, Z and Γ, in NumPy.


def manufactured(states, *, varying=True, seed=0):
    """A wave along one direction, plus a different wave in every state, with jumps in all.

    The generator is nonlinear in y, z and γ. If `varying`, drift and diffusion depend on x.
    """
    random = np.random.default_rng(seed)
    w, phase = random.normal(size=states), random.uniform(0, 3, states)
    w /= np.linalg.norm(w)
    height, jump = random.uniform(0.5, 1.5, (2, states)) / np.sqrt(states)
    rate, mean, std = 1.5, 0.1, 0.4
    drift = lambda t, x: -0.3 * x if varying else np.full(states, 0.1)
    sigma = lambda x: 0.3 + 0.2 / (1 + x**2) if varying else np.full(states, 0.4)
    symbol = lambda k: rate * np.expm1(1j * k * mean - (k * std) ** 2 / 2)
    along, each = symbol(w @ jump), symbol(jump)

    def parts(xp, t, x):
        a, b = t + w @ x, t + x + phase
        cos_a, sin_a, cos_b, sin_b = xp.cos(a), xp.sin(a), height * xp.cos(b), height * xp.sin(b)
        slope, bend = cos_b - sin_a * w, -sin_b - cos_a * w**2
        gamma = cos_a * along.real - sin_a * along.imag + sin_b @ each.real + cos_b @ each.imag
        change = cos_b.sum() - sin_a + (drift(t, x) - rate * mean * jump) @ slope + gamma
        return 2 + cos_a + sin_b.sum(), slope * sigma(x), gamma, change + sigma(x) ** 2 @ bend / 2

    coupling = lambda y, z, gamma: jnp.sin(y) / 2 - z @ z / 2 + gamma / 2 + 0.3 * gamma**2

    def generator(t, x, y, z, gamma):
        *exact, change = parts(jnp, t, x)
        return coupling(y, z, gamma) - coupling(*exact) - change

    problem = fj.FBSDE(
        terminal=lambda x: parts(jnp, 1.0, x)[0],
        horizon=1.0,
        drift=drift,
        diffusion=(lambda t, x: jnp.diag(sigma(x))) if varying else 0.4 * np.eye(states),
        jumps=fj.Jumps(rate, fj.Normal(mean, std), size=lambda t, x, e: e * jump),
        generator=generator,
    )
    return Manufactured(problem, np.full(states, 0.2), lambda t, x: parts(np, t, x)[:3])


def own_jumps(assets, intensity, marks):
    """Each price jumps on its own, by the factor exp(e)."""
    size = lambda i: lambda t, x, e: jnp.zeros(assets).at[i].set(x[i] * jnp.expm1(e))
    return [fj.Jumps(intensity, marks, size(i)) for i in range(assets)]


def merton_basket(assets, intensity=0.3):
    """Gnoatto et al.'s call on the mean of independent prices that start at 1."""
    return fj.FBSDE(
        terminal=lambda x: jnp.maximum(x.mean() - 0.9, 0),
        horizon=1.0,
        drift=lambda t, x: 0.05 * x,
        diffusion=lambda t, x: 0.25 * jnp.diag(x),
        jumps=own_jumps(assets, intensity, fj.Normal(0.5, 0.25)),
        generator=lambda t, x, y, z, gamma: -0.05 * y,
    )


def largest(states, sigma, intensity=0.0, mean=-0.1, std=0.05):
    """The largest of Brownian motions at time 1, of which the first alone jumps.

    They are independent, so the law of the largest is a product, and the answers are integrals.
    """
    first = np.eye(states)[0]
    jumps = fj.Jumps(intensity, fj.Normal(mean, std), lambda t, x, e: e * first, compensated=False)
    problem = fj.FBSDE(
        terminal=jnp.max,
        horizon=1.0,
        diffusion=sigma * np.eye(states),
        jumps=jumps if intensity else None,
    )

    def law(t, x, more_jumps):
        """The mean of the largest, and the chance that each state is it."""
        level, counts = np.linspace(-12 * sigma - 8 * abs(mean), 12 * sigma, 4001), np.arange(60)
        chances = poisson.pmf(counts, intensity * (1 - t))
        counts = counts[:, None] + more_jumps
        own = norm(x[0] + counts * mean, np.sqrt(sigma**2 * (1 - t) + counts * std**2))
        others = norm(x[1:, None], sigma * np.sqrt(1 - t))
        below = np.vstack([chances @ own.cdf(level), others.cdf(level)]) + 1e-300
        density = np.vstack([chances @ own.pdf(level), others.pdf(level)])
        wins = density / below * below.prod(axis=0)
        return np.trapezoid(level * wins.sum(axis=0), level), np.trapezoid(wins, level)

    def exact(t, x):
        y, chances = law(t, x, 0)
        return y, sigma * chances, intensity * (law(t, x, 1)[0] - y)

    return Manufactured(problem, np.zeros(states), exact)
