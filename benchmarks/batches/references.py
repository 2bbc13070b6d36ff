"""Answers that do not come from this library.

Each public function takes rows of numbers, and gives their values and then the values' own errors:
the change from a setting half as fine, or 0 for a closed form.
"""

import numpy as np
from scipy.special import ndtr

from ..gpu import puts
from ..gpu.puts import STRIKE

CURVE_TIMES = np.array([1 / 12, 0.25, 0.5, 1.0, 1.5, 2.0])
ZERO_RATES = np.array([0.048, 0.047, 0.045, 0.042, 0.04, 0.039])
DIVIDEND_TIMES, CASH = 0.15 + np.arange(8) / 4, np.repeat([0.6, 0.65], 4)
POINTS = np.linspace(0.0, 1.0, 5)  # Where Y of a nonlinear problem is wanted.
_GRIDS = [(4096 * 2**i, 256 * 2**i) for i in range(6)]  # Points and steps of the differences.
_SETTLED = 3e-6  # They stop at the first grid that changes a price by less.


def american_puts(numbers):
    coarse, fine = (puts.values(numbers, nodes, 3 * nodes) for nodes in (16, 32))
    return fine, abs(fine - coarse)


def americans_with_dividends(numbers):
    accrued = lambda t: np.interp(t, [0, *CURVE_TIMES], [0, *(CURVE_TIMES * ZERO_RATES)])

    def terms(spot, sigma, maturity, call):
        dates = np.union1d(CURVE_TIMES, DIVIDEND_TIMES)
        dates = np.array([0, *dates[dates < maturity], maturity])
        cash = (dates[1:, None] == DIVIDEND_TIMES) @ CASH
        periods = np.column_stack([np.diff(dates), np.diff(accrued(dates)) / np.diff(dates), cash])
        return 2 * call - 1, spot, sigma, 0.0, periods[::-1], (0.0, 0.0, 0.0)

    return _by_differences([terms(*row) for row in numbers])


def merton_puts(numbers):
    def terms(spot, sigma, rate, dividend, maturity, *jumps):
        return -1, spot, sigma, dividend, np.array([[maturity, rate, 0.0]]), jumps

    return _by_differences([terms(*row) for row in numbers])


def _by_differences(rows):
    from .differences import price  # Only these answers need Numba.

    def settled(row):
        levels = [price(*row, *grid) for grid in _GRIDS[:2]]
        for grid in _GRIDS[2:]:
            levels.append(price(*row, *grid))
            *_, coarse, fine = levels[1:] + np.diff(levels) / 3  # Richardson's extrapolation.
            if abs(fine - coarse) <= _SETTLED:
                break
        return fine, abs(fine - coarse)

    return np.transpose([settled(row) for row in rows])


def europeans(numbers):
    spot, *market, call = numbers.T
    value = _paid_between(spot, market, call, 0.0, np.inf)[0]
    return value, 0 * value


def barriers(numbers):
    """By the method of images."""
    spot, sigma, rate, dividend, maturity, distance, rebate, call, up, knock_in = numbers.T
    market, side = (sigma, rate, dividend, maturity), 2 * up - 1
    level, tilt = spot * np.exp(side * distance), (rate - dividend) / sigma**2 - 0.5
    alive = np.where(up, 0, level), np.where(up, level, np.inf)
    direct, image = (_paid_between(each, market, call, *alive) for each in (spot, level**2 / spot))
    knock_out, survival = direct - (level / spot) ** (2 * tilt) * image
    spread, root = sigma * np.sqrt(maturity), np.sqrt(tilt**2 + 2 * rate / sigma**2)
    touch = sum(
        np.exp(distance * (side * tilt + each)) * ndtr(-distance / spread - each * spread)
        for each in (root, -root)
    )
    european = _paid_between(spot, market, call, 0.0, np.inf)[0]
    value = np.where(knock_in, european - knock_out + rebate * survival, knock_out + rebate * touch)
    return value, 0 * value


def _paid_between(spot, market, call, lower, upper):
    """The values of the payoff and of 1, each paid only if the price ends between two levels."""
    sigma, rate, dividend, maturity = market
    spread, forward = sigma * np.sqrt(maturity), spot * np.exp((rate - dividend) * maturity)

    def chance(lower, upper, shift):
        with np.errstate(divide="ignore"):
            above = lambda level: ndtr(np.log(forward / level) / spread + shift * spread)
            return above(lower) - above(upper)

    strike = np.clip(STRIKE, lower, upper)
    money = np.where(call, strike, lower), np.where(call, upper, strike)
    payoff = (2 * call - 1) * (forward * chance(*money, 0.5) - STRIKE * chance(*money, -0.5))
    return np.exp(-rate * maturity) * np.array([payoff, chance(lower, upper, -0.5)])


def nonlinear(numbers):
    coarse, fine = _by_fourier(numbers, 1.0, 256, 32), _by_fourier(numbers, 1.25, 640, 64)
    return fine, abs(fine - coarse)


def _by_fourier(numbers, width, points, steps):
    """A Fourier series of Y and its mirror image, and Lawson's Runge–Kutta method of order 4."""
    sigma, intensity, mean, std = numbers.T[:, :, None]
    reach = width * (8 + 6 * np.sqrt(sigma**2 + intensity * (mean**2 + std**2)))
    x = reach * ((2 * np.arange(points) + 1) / points - 1)
    k = np.pi * np.arange(points + 1) / (2 * reach)
    gamma = intensity * np.expm1(1j * k * mean - (k * std) ** 2 / 2)
    linear = 1.2 * gamma - 1j * k * intensity * mean - (k * sigma) ** 2 / 2 - 0.05
    half = np.exp(linear / (2 * steps))
    series = lambda values: np.fft.rfft(np.hstack([values, values[:, ::-1]]))
    rest = lambda u: series(0.1 * np.tanh(np.fft.irfft(1j * k * sigma * u)[:, :points])) / steps
    u = series(np.tanh(x))
    for _ in range(steps):
        a = rest(u)
        b = rest(half * (u + a / 2))
        c = rest(half * u + b / 2)
        d = rest(half * (half * u + c))
        u = half * (half * (u + a / 6) + (b + c) / 3) + d / 6
    u[:, 0] /= 2
    waves = np.exp(1j * k[:, None] * (POINTS - x[:, :1])[:, :, None])
    return np.einsum("mpk,mk->mp", waves, u).real / points
