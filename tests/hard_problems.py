"""Seeded random problems from the families that are hard to tune, with independent answers."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import fbsde_jax as fj
from tests.random_problems import Case, log_uniform

NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)


def hard_case(seed):
    """Seeds take turns over the families."""
    family, build = list(FAMILIES.items())[seed % len(FAMILIES)]
    return Case(family, *build(np.random.default_rng(seed)))


def _region(rng, scale=1.0):
    lower = rng.uniform(-0.3, 0.1)
    return scale * lower, scale * (lower + rng.choice([0, rng.uniform(0.05, 0.5)]))


def _put(strike, size=100.0, scale=1.0):
    return lambda x: size * jnp.maximum(1 - jnp.exp(x / scale - strike), 0)


def _put_by_transform(cumulant, strike, widest):
    """E[(1 − exp(x + X − strike))⁺], after an operator that scales exp(s·x) by `symbol(s)`."""
    s = -0.5 + 1j * np.arange(0.02, widest, 0.04)
    terms = np.exp(cumulant(s)) / (s * (s - 1)) * 0.04 / np.pi
    return lambda x, symbol=1: np.array(
        [np.sum(np.exp(s * (at - strike)) * terms * symbol).real for at in x]
    ), s


def _slope(function, h):
    return lambda x: (
        (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
        / (12 * h)
    )


def _integral(function, lower, upper):
    return (upper - lower) / 2 * function((lower + upper + (upper - lower) * NODES) / 2) @ WEIGHTS


def _pulse(rng):
    """A put through a burst of variance, smooth or abrupt, and a brief running payment."""
    horizon, sigma, strike = log_uniform(rng, 0.1, 5), rng.uniform(0.1, 0.4), rng.uniform(-0.1, 0.1)
    date, paid = horizon * rng.uniform(0.1, 0.85, 2)
    width, added = horizon * log_uniform(rng, 5e-4, 0.01), log_uniform(rng, 1e-3, 0.05)
    amount, rate, abrupt = rng.uniform(0, 2), rng.uniform(0.01, 0.08), float(rng.integers(2))

    def variance(t):
        box = ((t > date) & (t < date + width)) / width
        bell = jnp.exp(-(((t - date) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return sigma**2 + added * (abrupt * box + (1 - abrupt) * bell)

    payment = lambda t: jnp.where(abs(t - paid) < width, amount / (2 * width), 0)
    problem = fj.FBSDE(
        drift=lambda t, x: -variance(t) / 2,
        diffusion=lambda t, x: jnp.sqrt(variance(t)),
        generator=lambda t, x, y, z, gamma: payment(t) - rate * y,
        terminal=_put(strike),
        horizon=horizon,
    )
    total = sigma**2 * horizon + added
    put, s = _put_by_transform(lambda s: total * s * (s - 1) / 2, strike, 10 / np.sqrt(total))
    size = 100 * np.exp(-rate * horizon)
    income = amount * np.exp(-rate * paid) * np.sinh(rate * width) / (rate * width)
    exact, fluxes = lambda x: size * put(x) + income, lambda x: (size * put(x, sigma * s), None)
    return problem, _region(rng), log_uniform(rng, 1e-6, 1e-3), exact, fluxes


def _varying(rng):
    """u = exp(−t)·sin(k·x + phase), under a drift, diffusion and intensity that vary in x."""
    k, phase, level, pull = rng.uniform([0.5, 0, 0.15, 0], [3, 6, 0.7, 2])
    rate, mean, std = rng.uniform([0.2, -0.2, 0.05], [4, 0.2, 0.25])
    sigma = lambda x: level * (1 + 0.6 * jnp.sin(2 * x + phase))
    intensity = lambda x: rate * (1 + 0.5 * jnp.cos(x))
    symbol = np.expm1(1j * k * mean - (k * std) ** 2 / 2)
    nonlinear = lambda y, z, gamma: 0.3 * jnp.cos(y) + 0.2 * jnp.tanh(z) + 0.1 * jnp.sin(gamma)

    def fields(t, x):
        wave = jnp.exp(1j * (k * x + phase) - t)
        return wave.imag, sigma(x) * k * wave.real, intensity(x) * (symbol * wave).imag

    def generator(t, x, y, z, gamma):
        u, flux, jumps = fields(t, x)
        linear = -pull * jnp.tanh(x) * flux / sigma(x) - (1 + (sigma(x) * k) ** 2 / 2) * u + jumps
        return nonlinear(y, z, gamma) - nonlinear(u, flux, jumps) - linear

    horizon = log_uniform(rng, 0.05, 3)
    problem = fj.FBSDE(
        drift=lambda t, x: -pull * jnp.tanh(x),
        diffusion=lambda t, x: sigma(x),
        jumps=fj.Jumps(lambda t, x: intensity(x), fj.Normal(mean, std), compensated=False),
        generator=generator,
        terminal=lambda x: fields(horizon, x)[0],
        horizon=horizon,
    )
    known = lambda x: fields(0.0, x)[0], lambda x: fields(0.0, x)[1:]
    return problem, _region(rng), log_uniform(rng, 1e-6, 1e-3), *known


def bang_bang(pull, level, sigma, t):
    """E cos X under the drift −pull·sign(x − level), from its density in closed form."""
    theta, root = pull / sigma, np.sqrt(t)

    def at(x):
        side, start = np.copysign(1, x - level), abs(x - level) / sigma
        tail = lambda z: (
            theta * np.exp(-2 * theta * z) * special.ndtr((theta * t - start - z) / root)
        )
        same = lambda z: stats.norm.pdf(start - z - theta * t, 0, root) + tail(z)
        other = lambda z: (
            np.exp(2 * theta * start) * stats.norm.pdf(start + z + theta * t, 0, root) + tail(z)
        )
        weighted = lambda z: sum(
            np.cos(level + sign * side * sigma * z) * density(z)
            for sign, density in ((1, same), (-1, other))
        )
        return _integral(weighted, 0, start + 12 * root)

    return np.vectorize(at)


def _bang_bang(rng):
    pull, level, sigma, t = rng.uniform([0.2, -0.3, 0.3, 0.2], [1.5, 0.3, 0.8, 2])
    drift = lambda t, x: -pull * jnp.sign(x - level)
    problem = fj.FBSDE(drift=drift, diffusion=sigma, terminal=jnp.cos, horizon=t)
    exact = bang_bang(pull, level, sigma, t)
    fluxes = lambda x: (sigma * _slope(exact, 1e-6)(x), None)
    return problem, _region(rng), log_uniform(rng, 1e-5, 1e-3), exact, fluxes


def _american(rng):
    """A put, from the integral equation of its exercise boundary, iterated in √time."""
    sigma, rate, horizon = rng.uniform(0.1, 0.6), rng.uniform(0.01, 0.1), log_uniform(rng, 0.05, 3)
    roots = np.cos(np.linspace(0, np.pi, 49))[:-1]
    lives, angles = horizon * ((roots + 1) / 2) ** 2, (NODES[:, None] + 1) * np.pi / 4
    d = lambda life, log, sign: (log + (rate + sign * sigma**2 / 2) * life) / (sigma * life**0.5)

    def boundary(logs, life):
        fit = np.polynomial.Chebyshev.fit(np.append(roots, -1), np.append(logs**2, 0), 48)
        return -np.sqrt(abs(fit(2 * np.sqrt(life / horizon) - 1)))

    def premium(x, life, logs, weight):
        wait, left = life * np.sin(angles) ** 2, life * np.cos(angles) ** 2
        values = np.exp(-rate * wait) * weight(d(wait, x - boundary(logs, left), -1))
        return rate * np.pi / 4 * WEIGHTS @ (values * life * np.sin(2 * angles))

    logs = -sigma * np.sqrt(lives)
    for _ in range(150):
        cash = np.exp(-rate * lives) * special.ndtr(d(lives, logs, -1))
        cash += premium(logs, lives, logs, special.ndtr)
        logs = np.log(cash / special.ndtr(d(lives, logs, 1)))

    def exact(x):
        cash, share = (special.ndtr(-d(horizon, x, sign)) for sign in (-1, 1))
        european = np.exp(-rate * horizon) * cash - np.exp(x) * share
        value = european + premium(x, horizon, logs, lambda d: special.ndtr(-d))
        return 100 * np.where(x > logs[0], value, -np.expm1(x))

    problem = fj.FBSDE(
        drift=rate - sigma**2 / 2,
        diffusion=sigma,
        generator=lambda t, x, y, z, gamma: -rate * y,
        terminal=_put(0.0),
        obstacle=lambda t, x: _put(0.0)(x),
        horizon=horizon,
    )
    return problem, _region(rng), log_uniform(rng, 1e-4, 1e-2), exact


def _barrier(rng):
    """An up-and-out put, by the method of images."""
    sigma, drift, strike = log_uniform(rng, 0.03, 0.6), *rng.uniform(-0.1, 0.1, 2)
    horizon, region = log_uniform(rng, 1 / 365, 5), _region(rng, 0.3)
    spread = sigma * np.sqrt(horizon)
    level = region[1] + spread * log_uniform(rng, 0.05, 2)

    def log_parts(x):
        middle = x + drift * horizon
        cut = (min(strike, level) - middle) / spread
        return special.log_ndtr(cut), middle - strike + spread**2 / 2 + special.log_ndtr(
            cut - spread
        )

    def exact(x):
        tilt = 2 * drift * (level - x) / sigma**2
        direct, image = np.exp(log_parts(x)), np.exp(tilt + np.array(log_parts(2 * level - x)))
        return 100 * np.subtract(*(direct - image))

    box = fj.Absorbing(-np.inf, level)
    problem = fj.FBSDE(
        drift=drift, diffusion=sigma, terminal=_put(strike), absorbing=box, horizon=horizon
    )
    fluxes = lambda x: (sigma * _slope(exact, spread / 1e3)(x), None)
    return problem, region, log_uniform(rng, 1e-6, 1e-3), exact, fluxes


def _infinite_activity(rng):
    """A put under NIG jumps alone."""
    alpha, skew, delta, strike = rng.uniform([6, -0.5, 0.1, -0.1], [30, 0.3, 1, 0.1])
    beta, horizon = skew * alpha, log_uniform(rng, 0.05, 3)
    root = lambda s: np.sqrt(alpha**2 - (beta + s) ** 2)
    cumulant = lambda s: horizon * delta * (root(0) - root(s) - s * beta / root(0))
    put, _ = _put_by_transform(cumulant, strike, 60 + 25 / (delta * horizon))
    problem = fj.FBSDE(jumps=fj.NIG(alpha, beta, delta), terminal=_put(strike), horizon=horizon)
    return problem, _region(rng), log_uniform(rng, 1e-6, 1e-3), lambda x: 100 * put(x)


def _planar(rng):
    """u = sin(k·x + t), with correlated noise, jumps, and a generator nonlinear in y, z and Γ."""
    k, sigma = rng.uniform(-2, 2, 2), np.tril(rng.uniform(0.1, 0.6, (2, 2)))
    rate, mean, std = rng.uniform(0.2, 3), rng.uniform(-0.2, 0.2, 2), rng.uniform(0.05, 0.2, 2)
    symbol = rate * np.expm1(1j * k @ mean - np.sum((k * std) ** 2) / 2)
    nonlinear = lambda y, z, gamma: 0.3 * jnp.cos(y) + 0.2 * jnp.tanh(z[0] - z[1]) + gamma / 10

    def fields(t, x):
        wave = jnp.exp(1j * (x @ k + t))
        return wave.imag, wave.real[..., None] * (k @ sigma), (symbol * wave).imag

    def generator(t, x, y, z, gamma):
        u, flux, jumps = fields(t, x)
        linear = jnp.cos(x @ k + t) - np.sum((k @ sigma) ** 2) / 2 * u + jumps
        return nonlinear(y, z, gamma) - nonlinear(u, flux, jumps) - linear

    horizon = log_uniform(rng, 0.05, 2)
    problem = fj.FBSDE(
        diffusion=sigma,
        jumps=fj.Jumps(rate, fj.MultivariateNormal(mean, np.diag(std**2)), compensated=False),
        generator=generator,
        terminal=lambda x: fields(horizon, x)[0],
        horizon=horizon,
    )
    region = tuple(np.transpose([_region(rng), _region(rng)]))
    known = lambda x: fields(0.0, x)[0], lambda x: fields(0.0, x)[1:]
    return problem, region, log_uniform(rng, 1e-6, 1e-3), *known


def _quadratic(rng):
    """f = −a·z²/2, by the Cole–Hopf transform."""
    a, sigma, horizon = log_uniform(rng, 1, 20), rng.uniform(0.3, 1), rng.uniform(0.2, 1.5)
    centre, ripple = rng.uniform([-1, 0], [1, 0.4])
    terminal = lambda x, xp=jnp: xp.log(1 + (x - centre) ** 2) + ripple * xp.cos(2 * x)
    normal = np.linspace(-12, 12, 4801)

    def exact(x):
        exponents = -a * terminal(x[:, None] + sigma * np.sqrt(horizon) * normal, np)
        return -special.logsumexp(exponents + np.log(0.005 * stats.norm.pdf(normal)), axis=1) / a

    generator = lambda t, x, y, z, gamma: -a * z**2 / 2
    problem = fj.FBSDE(diffusion=sigma, generator=generator, terminal=terminal, horizon=horizon)
    fluxes = lambda x: (sigma * _slope(exact, 1e-3)(x), None)
    return problem, _region(rng), log_uniform(rng, 1e-6, 1e-3), exact, fluxes


def _extreme(rng):
    """A put with jumps, in units of x and Y from tiny to huge, over an hour or thirty years."""
    scale, size = log_uniform(rng, 1e-4, 1e4), log_uniform(rng, 1e-6, 1e6)
    horizon = rng.choice([1 / 8760, 1 / 365, 10, 30]) * rng.uniform(0.8, 1.2)
    sigma, rate, mean, std = rng.uniform([0.05, 0.1, -0.2, 0.05], [0.6, 2, 0.1, 0.2])
    jumps = lambda s: rate * np.expm1(s * mean + (s * std) ** 2 / 2)
    cumulant = lambda s: horizon * ((s * sigma) ** 2 / 2 + jumps(s) - rate * s * mean)
    put, s = _put_by_transform(cumulant, 0.0, 9 / (sigma * np.sqrt(horizon)))
    problem = fj.FBSDE(
        diffusion=scale * sigma,
        jumps=fj.Jumps(rate, fj.Normal(scale * mean, scale * std)),
        terminal=_put(0.0, size, scale),
        horizon=horizon,
    )
    exact = lambda x, symbol=1: size * put(x / scale, symbol)
    fluxes = lambda x: (exact(x, sigma * s), exact(x, jumps(s)))
    return problem, _region(rng, scale), size * log_uniform(rng, 1e-8, 1e-4), exact, fluxes


FAMILIES = {
    "pulses in t": _pulse,
    "coefficients that vary in x": _varying,
    "a drift that jumps in x": _bang_bang,
    "obstacles": _american,
    "barriers": _barrier,
    "infinite activity": _infinite_activity,
    "two dimensions": _planar,
    "strongly quadratic": _quadratic,
    "extreme scales": _extreme,
}
