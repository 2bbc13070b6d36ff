"""Problems from papers in six fields, written as the manual says, with their closed forms."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import fbsde_jax as fj
from tests.reference_cases import Case


def dividends():
    """An insurer pays dividends at a rate of up to 2, until ruin. By the horizon, none count."""
    family = lambda rate: fj.FBSDE(
        drift=1 - rate,
        diffusion=1,
        generator=lambda t, x, y, z, gamma: rate - 0.25 * y,
        absorbing=fj.Absorbing(0, np.inf, 0),
        terminal=lambda x: 0,
        horizon=60,
    )
    return fj.Controlled(family, [0, 2])


def best_dividends(x):
    """Nothing is paid below a level, and the most above it."""
    up, down, far = -1 + 1.5**0.5, -1 - 1.5**0.5, 1 - 1.5**0.5
    there = 8 + 1 / far
    level = np.log((1 - there * down) / (1 - there * up)) / (up - down)
    below = (
        (np.exp(up * x) - np.exp(down * x)) * there / (np.exp(up * level) - np.exp(down * level))
    )
    return np.where(x < level, below, 8 + np.exp(far * (x - level)) / far)


def pricing():
    """x items are left to sell, and at a price p buyers come at the rate 10·exp(1 − p)."""

    def family(price):
        demand = 10 * jnp.exp(1 - price)
        return fj.FBSDE(
            jumps=fj.Jumps(demand, fj.Discrete([-1], [1]), compensated=False),
            generator=lambda t, x, y, z, gamma: price * demand,
            absorbing=fj.Absorbing(0.5, np.inf, 0),
            terminal=lambda x: 0,
            horizon=1,
        )

    return fj.Controlled(family, fj.Interval(0, 6))


def best_revenue(items):
    return np.log(np.sum(10.0 ** np.arange(items + 1) / special.factorial(np.arange(items + 1))))


def fixation():
    """x is the frequency of an allele with an advantage of 1%, among 200 diploids."""
    return fj.FBSDE(
        drift=lambda t, x: 0.01 * x * (1 - x),
        diffusion=lambda t, x: jnp.sqrt(x * (1 - x) / 400),
        absorbing=fj.Absorbing(0, 1, lambda t, x: x),
        terminal=lambda x: x,
        horizon=8000,
    )


def viscous_wave():
    """Burgers' equation with a viscosity of 0.01, from sin πx, between walls, at time 0.4."""
    return fj.CoupledFBSDE(
        drift=lambda t, x, y, z, gamma: -y,
        diffusion=0.02**0.5,
        absorbing=fj.Absorbing(0, 1, 0),
        terminal=lambda x: jnp.sin(np.pi * x),
        horizon=0.4,
    )


def cole_hopf(x):
    start = x[:, None] - np.linspace(-1, 1, 2001)
    weights = np.exp(np.cos(np.pi * start) / (0.02 * np.pi) - (x[:, None] - start) ** 2 / 0.016)
    return np.average(np.sin(np.pi * start), axis=1, weights=weights)


def option_to_invest():
    """A project that is worth x can be had for 1, at any time."""
    return fj.FBSDE(
        diffusion=lambda t, x: 0.2 * x,
        generator=lambda t, x, y, z, gamma: -0.04 * y,
        obstacle=lambda t, x: x - 1,
        terminal=lambda x: 0,
        horizon=300,
    )


def survival():
    """The intensity of default is a basic affine process."""
    return fj.FBSDE(
        drift=lambda t, x: 0.6 * (0.02 - x),
        diffusion=lambda t, x: 0.141 * jnp.sqrt(x),
        jumps=fj.Jumps(0.2, fj.Exponential(10), compensated=False),
        generator=lambda t, x, y, z, gamma: -x * y,
        terminal=lambda x: 1,
        horizon=10,
    )


def affine_survival(x):
    riccati = lambda t, ab: [
        0.012 * ab[1] + 0.2 * ab[1] / (10 - ab[1]),
        0.141**2 * ab[1] ** 2 / 2 - 0.6 * ab[1] - 1,
    ]
    a, b = integrate.solve_ivp(riccati, (0, 10), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return np.exp(a + b * x)


_RESERVES, _SHARES = np.array([0.25, 1, 3]), np.array([1 / 400, 0.1, 0.5])
_PLACES, _HAZARDS = np.array([0.25, 0.5, 0.75]), np.array([0, 0.0533, 0.2])

# fmt: off
PUBLISHED = {
    "Dividends at a bounded rate": Case(
        dividends(), _RESERVES, best_dividends(_RESERVES), 3e-6, 1e-4, "Asmussen and Taksar 1997"),
    "Dynamic pricing": Case(
        pricing(), [10], [best_revenue(10)], 0, 1e-3, "Gallego and van Ryzin 1994"),
    "Fixation of an allele": Case(
        fixation(), _SHARES, np.expm1(-8 * _SHARES) / np.expm1(-8), 1e-8, 1e-5, "Kimura 1962"),
    "A viscous wave": Case(
        viscous_wave(), _PLACES, cole_hopf(_PLACES), 1e-9, 1e-5, "Cole 1951"),
    "The option to invest": Case(
        option_to_invest(), [0.5, 1, 1.5], [0.0625, 0.25, 0.5625], 1e-6, 1e-4,
        "Dixit and Pindyck 1994"),
    "Survival under a jumping hazard": Case(
        survival(), _HAZARDS, affine_survival(_HAZARDS), 1e-9, 1e-6, "Duffie and Gârleanu 2001"),
}
# fmt: on
