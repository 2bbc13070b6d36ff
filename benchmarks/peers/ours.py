"""This library as users get it: `tune` or a `Pricer`, told the tolerance and nothing else."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance

from .bumping import shifted
from .harness import Solver
from .problems import BatesPut, Manufactured, Merton, Problem1D, SpreadGradient


def tuned(problem: Problem1D | BatesPut, *, tol: float) -> Solver:
    """Y at the probes, with the problem stated as a general `FBSDE`."""
    state: Callable[[Any], fj.FBSDE] = _bates_fbsde if isinstance(problem, BatesPut) else _fbsde
    probes = problem.probes
    solver = fj.tune(state(problem), (probes[0], probes[-1]), tol, progress=False)
    return lambda problem: solver(state(problem)).y(probes)


def gradient(problem: SpreadGradient, *, tol: float) -> Solver:
    solve, origin = tuned(problem, tol=tol), np.zeros(len(problem.parameters))
    return lambda problem: jax.jacfwd(lambda shifts: solve(shifted(problem, shifts)))(origin)


def priced(problem: Merton | BatesPut, *, tol: float) -> Solver:
    pricer = finance.Pricer(*_option(problem), tol=tol, progress=False)
    return lambda problem: pricer.price(*_option(problem))


def _option(p: Any) -> tuple[Any, Any, Any]:
    """The model, the contract and the spots."""
    jumps = p.intensity, p.jump_mean, p.jump_std
    if isinstance(p, BatesPut):
        bates = finance.Bates(p.variance, p.kappa, p.theta, p.xi, p.rho, *jumps, rate=p.rate)
        return bates, finance.American("put", p.strike, p.horizon), p.spots
    merton = finance.Merton(p.sigma, *jumps, rate=p.rate)
    if p.american:
        return merton, finance.American("put", 100.0, p.horizon), 100 * np.exp(p.probes)
    return merton, finance.European("call", p.strikes, p.horizon), 100.0


def _fbsde(p: Problem1D) -> fj.FBSDE:
    weight = (lambda e: jnp.exp(p.tilt * e)) if isinstance(p, Manufactured) else None
    marks = fj.Normal(p.jump_mean, p.jump_std)
    return fj.FBSDE(
        drift=p.drift,
        diffusion=p.sigma,
        jumps=fj.Jumps(p.intensity, marks, weight=weight, compensated=False),
        generator=partial(p.generator, jnp),
        terminal=partial(p.terminal, jnp),
        horizon=p.horizon,
    )


def _bates_fbsde(p: BatesPut) -> fj.FBSDE:
    growth = p.rate - p.intensity * jnp.expm1(p.jump_mean + p.jump_std**2 / 2)
    mixing = jnp.array([[1.0, 0.0], [p.xi * p.rho, p.xi * jnp.sqrt(1 - p.rho**2)]])
    return fj.FBSDE(
        drift=lambda t, x: jnp.array([growth - x[1] / 2, p.kappa * (p.theta - x[1])]),
        diffusion=lambda t, x: jnp.sqrt(jnp.maximum(x[1], 0.0)) * mixing,
        jumps=fj.Jumps(
            p.intensity,
            fj.Normal(p.jump_mean, p.jump_std),
            size=lambda t, x, e: jnp.array([e, 0.0]),
            compensated=False,
        ),
        generator=lambda t, x, y, z, gamma: -p.rate * y,
        terminal=lambda x: p.strike * jnp.maximum(1 - jnp.exp(x[0]), 0.0),
        horizon=p.horizon,
    )
