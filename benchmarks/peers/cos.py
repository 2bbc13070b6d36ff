"""The COS methods of `fourier-option-pricer`, called below its dispatcher to skip the overhead."""

from collections.abc import Callable

import foureng
import numpy as np
from foureng.products.american import AmericanOption

from .problems import BatesPut, StrikeStrip


def build(problem: StrikeStrip, *, terms: int) -> Callable[[StrikeStrip], np.ndarray]:
    grid = foureng.COSGrid(terms, *problem.domain)

    def solve(problem: StrikeStrip) -> np.ndarray:
        forward = foureng.ForwardSpec(S0=100.0, r=problem.rate, q=0.0, T=problem.horizon)
        model = foureng.MertonJDParams(
            problem.sigma, problem.intensity, problem.jump_mean, problem.jump_std
        )
        transform = lambda k: foureng.merton_jd_cf(k, forward, model)
        return foureng.cos_prices(transform, forward, problem.strikes, grid).call_prices

    return solve


def build_american(
    problem: BatesPut, *, states: int, dates: int, terms: int, width: int
) -> Callable[[BatesPut], list[float]]:
    """Bermudans on a Markov chain for the variance, extrapolated in the dates and the states."""
    grid = foureng.CTMCVarianceGrid(n_states=states, N=terms, L=width)

    def price(p: BatesPut, spot: float) -> float:
        forward = foureng.ForwardSpec(S0=spot, r=p.rate, q=0.0, T=p.horizon)
        model = foureng.BatesParams(
            p.kappa, p.theta, p.xi, p.rho, p.variance, p.intensity, p.jump_mean, p.jump_std
        )
        put = AmericanOption(strike=p.strike, maturity=p.horizon, cp=-1)
        return foureng.cos_ctmc_american_price(
            "bates", forward, model, put, base_dates=dates, grid=grid
        )

    return lambda problem: [price(problem, spot) for spot in problem.spots]
