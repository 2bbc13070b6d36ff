"""Seeded random problems with feedback, whose answers the solver did not produce.

Each of `KINDS` takes a seed and gives `(problem, region, exact)`, where `exact(x)` is Y, Z and Γ
at time 0, for an array of points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fbsde_jax as fj

_UNIT, _MASS = np.polynomial.hermite_e.hermegauss(32)
_MASS = _MASS / _MASS.sum()


def portfolio(seed):
    """Power utility of wealth exp(x), with a share a in a stock that jumps. It separates."""
    rng = np.random.default_rng(seed)
    power, rate, premium, sigma, intensity, mean, std, horizon = rng.uniform(
        [-3, 0, 0.02, 0.15, 0.2, -0.15, 0.05, 0.3], [-0.5, 0.05, 0.1, 0.35, 2, 0.05, 0.2, 2]
    )
    compensator = intensity * np.expm1(mean + std**2 / 2)
    drift = lambda a: rate + a * (premium - compensator) - (a * sigma) ** 2 / 2
    gain = lambda a: intensity * _MASS @ ((1 + a * np.expm1(mean + std * _UNIT)) ** power - 1)
    growth = lambda a: power * drift(a) + (power * a * sigma) ** 2 / 2 + gain(a)
    inner = optimize.minimize_scalar(growth, bounds=(0, 1), options={"xatol": 1e-10}).x
    best = min((0.0, inner, 1.0), key=growth)

    def family(a):
        size = lambda t, x, e: jnp.log1p(a * jnp.expm1(e))
        return fj.FBSDE(
            terminal=lambda x: jnp.exp(power * x) / power,
            horizon=horizon,
            drift=drift(a),
            diffusion=a * sigma,
            jumps=fj.Jumps(intensity, fj.Normal(mean, std), size, compensated=False),
        )

    def exact(x):
        y = np.exp(power * np.asarray(x) + horizon * growth(best)) / power
        return y, power * y * best * sigma, y * gain(best)

    return fj.Controlled(family, fj.Interval(0, 1)), (-0.3, 0.3), exact


def steering(seed):
    """A drift a at a quadratic cost, with the source that makes a wave the solution."""
    rng = np.random.default_rng(seed)
    sigma, intensity, mean, std, horizon, solution = _setting(rng)
    exact, residual = _manufactured(solution, intensity, mean, std)
    cost = rng.uniform(0.5, 2)

    def family(a):
        def generator(t, x, y, z, gamma):
            slope = jax.grad(solution, 1)(t, x)
            best = slope**2 / (2 * cost)
            return -cost * a**2 / 2 - best - residual(t, x, 0.0, sigma)

        return fj.FBSDE(
            terminal=lambda x: solution(horizon, x),
            horizon=horizon,
            drift=a,
            diffusion=sigma,
            jumps=fj.Jumps(intensity, fj.Normal(mean, std), compensated=False),
            generator=generator,
        )

    problem = fj.Controlled(family, fj.Interval(-5, 5))
    return problem, (-1.0, 1.0), _at_start(lambda x: exact(0.0, x, sigma))


def controlled(seed):
    return (portfolio, steering)[seed % 2](seed)


def coupled(seed):
    """The drift feels Y, Z and Γ, and the diffusion Y, none of which is 0 at the solution."""
    rng = np.random.default_rng(seed)
    sigma, intensity, mean, std, horizon, solution = _setting(rng)
    exact, residual = _manufactured(solution, intensity, mean, std)
    k = rng.uniform(-0.5, 0.5, 5)
    drift = lambda t, x, y, z, gamma: k[0] * y + k[1] * z + k[2] * gamma
    diffusion = lambda t, x, y: sigma * (1 + k[3] * jnp.sin(y))
    fields = lambda t, x: exact(t, x, diffusion(t, x, solution(t, x)))

    def generator(t, x, y, z, gamma):
        known = fields(t, x)
        coefficients = drift(t, x, *known), diffusion(t, x, known[0])
        return k[4] * (y * z - known[0] * known[1]) - residual(t, x, *coefficients)

    problem = fj.CoupledFBSDE(
        terminal=lambda x: solution(horizon, x),
        horizon=horizon,
        drift=drift,
        diffusion=diffusion,
        jumps=fj.Jumps(intensity, fj.Normal(mean, std), compensated=False),
        generator=generator,
    )
    return problem, (-1.0, 1.0), _at_start(lambda x: fields(0.0, x))


def nonlinear_jumps(seed):
    """The certainty equivalent log E[exp(k·φ(X_T))]/k, from the Fourier series of exp(k·φ)."""
    rng = np.random.default_rng(seed)
    sigma, intensity, mean, std, horizon, _ = _setting(rng)
    k, waves = rng.uniform(0.3, 1.5) * rng.choice([-1, 1]), np.fft.fftfreq(64, 1 / 64)
    integrand = lambda t, x, e, u: jnp.expm1(k * u) / k - u
    problem = fj.FBSDE(
        terminal=jnp.sin,
        horizon=horizon,
        diffusion=sigma,
        jumps=fj.Jumps(intensity, fj.Normal(mean, std), integrand=integrand),
        generator=lambda t, x, y, z, gamma: k * z**2 / 2 + gamma,
    )
    jump = np.expm1(1j * waves * mean - (waves * std) ** 2 / 2) - 1j * waves * mean
    series = np.fft.fft(np.exp(k * np.sin(np.arange(64) * np.pi / 32))) / 64
    series *= np.exp(horizon * (intensity * jump - (waves * sigma) ** 2 / 2))
    total = lambda x, terms: (np.exp(1j * x[..., None] * waves) @ terms).real

    def exact(x):
        x = np.asarray(x, float)
        u = lambda x: np.log(total(x, series)) / k
        change = u(x[..., None] + mean + std * _UNIT) - u(x)[..., None]
        z = sigma * total(x, 1j * waves * series) / total(x, series) / k
        return u(x), z, intensity * (np.expm1(k * change) / k - change) @ _MASS

    return problem, (-1.0, 1.0), exact


KINDS = controlled, coupled, nonlinear_jumps


def _setting(rng):
    """σ, the intensity, the marks' mean and deviation, the horizon, and a solution u(t, x)."""
    *numbers, height, frequency, speed, level = rng.uniform(
        [0.25, 0.3, -0.3, 0.1, 0.3, 0.4, 0.6, -1, -0.5], [0.7, 2.5, 0.2, 0.3, 1.5, 1, 1.6, 1, 0.5]
    )
    return *numbers, lambda t, x: level + height * jnp.sin(frequency * x + speed * t)


def _manufactured(u, intensity, mean, std):
    """(Y, Z, Γ) of u, and ∂u/∂t + Lu, for uncompensated normal jumps."""
    slope = jax.grad(u, 1)
    gamma = lambda t, x: intensity * _MASS @ (u(t, x + mean + std * _UNIT) - u(t, x))

    def residual(t, x, drift, sigma):
        diffusive = sigma**2 / 2 * jax.grad(slope, 1)(t, x)
        return jax.grad(u)(t, x) + drift * slope(t, x) + diffusive + gamma(t, x)

    return lambda t, x, sigma: (u(t, x), sigma * slope(t, x), gamma(t, x)), residual


def _at_start(fields):
    mapped = jax.jit(jnp.vectorize(fields))
    return lambda x: tuple(map(np.asarray, mapped(np.asarray(x, float))))
