"""Problems from insurance, energy, economics and physics, written as a new user would."""

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance as fin
from tests.reference_cases import Case


def gathered_at_a_date():
    """The second state moves only at the date, and then far."""
    return fj.FBSDE(
        drift=[-0.02, 0],
        diffusion=[[0.2], [0]],
        events=fj.Events([0.5], lambda t, x, u: u(jnp.array([x[0], x[1] + jnp.exp(x[0])]))),
        terminal=lambda x: jnp.maximum(x[1] - 100, 0),
        horizon=1,
    )


def front(reaction, terminal, horizon):
    generator = lambda t, x, y, z, gamma: reaction(y)
    return fj.FBSDE(diffusion=1, generator=generator, terminal=terminal, horizon=horizon)


def passage(noise):
    side = fj.Absorbing(0, np.inf, 1)
    return fj.FBSDE(drift=1, diffusion=noise, absorbing=side, terminal=lambda x: 0, horizon=1)


def transport():
    sides = fj.Absorbing(0, 2, lambda t, x: np.sin(2) + 1 - t)
    return fj.FBSDE(drift=1.5, terminal=jnp.sin, absorbing=sides, horizon=1)


def ruin(horizon=10, premium=1, at_ruin=1):
    """Cramér and Lundberg's model."""
    return fj.FBSDE(
        drift=premium,
        jumps=fj.Jumps(0.8, fj.Exponential(1), size=lambda t, x, e: -e, compensated=False),
        absorbing=fj.Absorbing(0, np.inf, at_ruin),
        terminal=lambda x: 1 - at_ruin,
        horizon=horizon,
    )


def counter():
    jumps = fj.Jumps(1.5, fj.Discrete([1], [1]), compensated=False)
    return fj.FBSDE(jumps=jumps, terminal=lambda x: jnp.where(x >= 3, 1.0, 0.0), horizon=1)


def burgers():
    return fj.CoupledFBSDE(
        drift=lambda t, x, y, z, gamma: y,
        diffusion=0.1,
        terminal=lambda x: jnp.tanh(2 * x) + 0.3,
        horizon=1.5,
    )


def porous_front():
    """Aronson and Newman's sharp wave."""
    floored = lambda y: jnp.maximum(y, 1e-12)
    return fj.CoupledFBSDE(
        diffusion=lambda t, x, y: 2 * jnp.sqrt(floored(y)),
        generator=lambda t, x, y, z, gamma: z**2 / (2 * floored(y)) + y * (1 - y),
        terminal=lambda x: jnp.maximum(1 - jnp.exp(x / 2), 0),
        horizon=2,
    )


def rewarded(reward, controls):
    family = lambda a: fj.FBSDE(
        diffusion=0.3, terminal=jnp.sin, generator=lambda t, x, y, z, gamma: reward(a), horizon=1
    )
    return fj.Controlled(family, controls)


def uncertain_correlation():
    def family(rho):
        diffusion = 0.3 * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
        terminal = lambda x: jnp.maximum(0.2 - abs(x[0] - x[1]), 0)
        return fj.FBSDE(diffusion=diffusion, terminal=terminal, horizon=0.5)

    return fj.Controlled(family, [0, 1])


def investment():
    family = lambda a: fj.FBSDE(
        drift=lambda t, x: a - 0.08 * x,
        generator=lambda t, x, y, z, gamma: 0.4 * x - 0.05 * x**2 - a - a**2 - 0.04 * y,
        terminal=lambda x: x,
        horizon=25,
    )
    return fj.Controlled(family, fj.Interval(-1, 1))


def saving():
    """Nothing can be borrowed."""

    def family(c):
        spent = lambda x: jnp.where(x <= 0, jnp.minimum(c, 1), c)
        return fj.FBSDE(
            drift=lambda t, x: 1 - spent(x),
            generator=lambda t, x, y, z, gamma: jnp.log(spent(x)) - 0.1 * y,
            terminal=lambda x: 0,
            horizon=10,
        )

    return fj.Controlled(family, fj.Interval(0.3, 3))


def two_peaks(x):
    return jnp.maximum(0.3 - abs(x - 1), 0.5 - abs(x + 1.5))


def steering():
    family = lambda a: fj.FBSDE(
        drift=0.3 + a, terminal=two_peaks, obstacle=lambda t, x: two_peaks(x), horizon=1
    )
    return fj.Controlled(family, [-1, 1])


def two_media():
    return fj.FBSDE(
        diffusion=lambda t, x: jnp.where(x > 0.2, 0.8, 0.3),
        terminal=lambda x: jnp.where(x > 0.2, 1.0, 0.0),
        horizon=1,
    )


def put_with_dividend(day):
    model = fin.BlackScholes(0.2, rate=0.04, discrete_dividends=fin.Dividends([day], cash=[6]))
    return model, fin.Barrier("put", 98, 0.75, lower=90, rebate=2)


def swing(rights=10):
    """Entry k of Y has k + 1 rights left."""

    def exercise(t, x, u):
        later = u(x)
        return jnp.maximum(later, jnp.maximum(jnp.expm1(x), 0) + jnp.append(0, later[:-1]))

    return fj.FBSDE(
        drift=lambda t, x: -7 * x,
        diffusion=1.4,
        jumps=fj.Jumps(4, fj.Exponential(2.5), compensated=False),
        events=fj.Events(np.arange(1, 53) / 52, exercise),
        terminal=lambda x: jnp.zeros(rights),
        horizon=1,
    )


def autocallable():
    sigma = np.array([0.25, 0.3])
    called = lambda t, x, u: jnp.where(x.min() > 0, 100 + 8 * t, u(x))
    return fj.FBSDE(
        drift=0.03 - sigma**2 / 2,
        diffusion=sigma[:, None] * np.linalg.cholesky([[1, 0.6], [0.6, 1]]),
        generator=lambda t, x, y, z, gamma: -0.03 * y,
        events=fj.Events(np.arange(1, 9) / 4, called),
        terminal=lambda x: 100 * jnp.where(x.min() < np.log(0.7), jnp.exp(x.min()), 1),
        horizon=2,
    )


def heston_hull_white():
    """The states are the price, the variance and the rate."""

    def diffusion(t, x):
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return jnp.array([[root * x[0], 0, 0], [-0.9 * root, 0.19**0.5 * root, 0], [0, 0, 0.09]])

    return fj.FBSDE(
        drift=lambda t, x: jnp.array([x[2] * x[0], 0.5 * (0.04 - x[1]), 0.08 * (0.1 - x[2])]),
        diffusion=diffusion,
        generator=lambda t, x, y, z, gamma: -x[2] * y,
        terminal=lambda x: jnp.maximum(x[0] - 100, 0),
        horizon=10,
    )


def monthly_asian():
    """The states are the log price, and the sum so far over 13, less the strike."""
    rate, sigma, intensity, mean, std = 0.0367, 0.126349, 0.174814, -0.390078, 0.338796
    jumps = fj.Jumps(
        intensity, fj.Normal(mean, std), size=lambda t, x, e: jnp.array([e, 0]), compensated=False
    )
    gather = lambda t, x, u: u(jnp.array([x[0], x[1] + jnp.exp(x[0]) / 13]))
    return fj.FBSDE(
        drift=[rate - sigma**2 / 2 - intensity * np.expm1(mean + std**2 / 2), 0],
        diffusion=[[sigma], [0]],
        jumps=jumps,
        generator=lambda t, x, y, z, gamma: -rate * y,
        events=fj.Events(np.arange(1, 13) / 12, gather),
        terminal=lambda x: jnp.maximum(x[1], 0),
        horizon=1,
    )


def continuous_asian(horizon):
    """The states are the price and its integral."""
    return fj.FBSDE(
        drift=lambda t, x: jnp.array([0.05 * x[0], x[0]]),
        diffusion=lambda t, x: jnp.array([[0.5 * x[0]], [0]]),
        generator=lambda t, x, y, z, gamma: -0.05 * y,
        terminal=lambda x: jnp.maximum(x[1] / horizon - 2, 0),
        horizon=horizon,
    )


_LINE = np.linspace(-3, 3, 25)
_BEST_IN_REACH = [float(two_peaks(x + np.linspace(-0.7, 1.3, 2001)).max()) for x in _LINE]
_WAVE = np.linspace(-2, 3, 21)
_EXACT, _COMPUTED = "A closed form", "Computed independently"
_TOMORROW = fin.Dividends([1 / 365], cash=[4])

# fmt: off
UNLIKE = {
    "A state that moves at a date": Case(
        gathered_at_a_date(), [[np.log(100), 0]], [5.637198], 1e-6, 1e-2, _EXACT),
    "Huxley's front": Case(
        front(lambda y: 200 * y * (1 - y) * (y - 0.2),
              lambda x: jax.nn.sigmoid(-200**0.5 * (x + 8)), 2),
        [0, 0.5], [0.998955, 0.448149], 1e-6, 1e-3, _EXACT, region=(0, 1)),
    "Fisher's front": Case(
        front(lambda y: 3 * y * (1 - y), lambda x: jax.nn.sigmoid(-(x + 25)) ** 2, 10),
        [0], [0.25], 0, 1e-3, _EXACT, region=(0, 1)),
    "A thin layer": Case(passage(0.05), [3.1623e-4], [0.77648], 1e-5, 1e-3, _EXACT, region=(0, 1)),
    "A thinner layer": Case(passage(0.03), [1e-3], [0.108368], 1e-6, 1e-3, _EXACT, region=(0, 1)),
    "Transport to a side": Case(
        transport(), [0.5], [0.909297], 1e-6, 1e-3, _EXACT, region=(0.05, 1.95)),
    "Ruin": Case(ruin(), [1], [0.5184952], 1e-7, 1e-6, _COMPUTED, region=(0, 10)),
    "Ruin at long last": Case(ruin(1000), [1], [0.65498], 1e-5, 1e-3, _EXACT),
    "Burgers' front": Case(
        burgers(), [-0.5, 0], [-0.695193, 1.299071], 1e-6, 1e-3, _EXACT, region=(-1, 1)),
    "A porous front": Case(
        porous_front(), _WAVE, np.maximum(1 - np.exp(_WAVE / 2 - 1), 0), 0, 1e-2, _EXACT),
    "A narrow best control": Case(
        rewarded(lambda a: a * jnp.maximum(1 - a, 0), fj.Interval(0, 10)),
        [0], [0.25], 0, 1e-4, _EXACT),
    "Investment without noise": Case(
        investment(), [0, 2], [3.832690, 7.365085], 1e-6, 1e-4, _COMPUTED, region=(0, 4)),
    "Saving without noise": Case(
        saving(), [1, 2], [0.757556, 1.365044], 1e-6, 1e-3, _COMPUTED, region=(0, 2)),
    "Steering and stopping": Case(steering(), _LINE, _BEST_IN_REACH, 0, 1e-2, _EXACT),
    "Two media": Case(two_media(), [0], [0.1377232], 1e-7, 1e-4, _EXACT, region=(-0.05, 0.05)),
    "A dividend tomorrow": Case(
        (fin.BlackScholes(0.25, rate=0.03, discrete_dividends=_TOMORROW),
         fin.American("call", 145, 45 / 365)),
        [150], [5.946043], 1e-6, 1e-4, _COMPUTED),
    "A barrier with a late dividend": Case(
        put_with_dividend(0.75 - 2 / 365), [100], [1.3582331], 1e-6, 1e-4, _COMPUTED),
    "A barrier with an early dividend": Case(
        put_with_dividend(2 / 365), [100], [1.6193651], 1e-6, 1e-4, _COMPUTED),
    "An American knock-in": Case(
        (fin.BlackScholes(0.25, rate=0.06),
         fin.Barrier("put", 100, 1, lower=90, knock="in", american=True)),
        [100], [7.572206], 1e-6, 1e-4, _COMPUTED),
    "Swing": Case(swing(), [0], [11.724], 1e-3, 1e-2, _COMPUTED, entry=-1),
    "Autocallable": Case(autocallable(), [[0, 0]], [91.404], 0.011, 2e-2, "Monte Carlo"),
    "Heston–Hull–White": Case(
        heston_hull_white(), [[spot, 0.04, 0.1] for spot in (75, 100, 125)],
        [35.43790, 54.72807, 75.39760], 1e-4, 5e-2, "BENCHOP-SLV"),
    "Monthly Asian": Case(
        monthly_asian(), [[np.log(100), 100 / 13 - strike] for strike in (90, 100, 110)],
        [12.71066, 5.01127, 1.05162], 2e-5, 1e-2, _COMPUTED),
    "Continuous Asian, 1 year": Case(
        continuous_asian(1), [[2, 0]], [0.2464156905], 1e-9, 1e-4, "Linetsky 2004"),
    "Continuous Asian, 2 years": Case(
        continuous_asian(2), [[2, 0]], [0.3500952190], 1e-9, 1e-4, "Linetsky 2004"),
}
# fmt: on
