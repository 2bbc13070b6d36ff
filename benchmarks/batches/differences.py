"""Reference prices of Americans with cash dividends or Merton's jumps, by differences in Numba.

Space is compact, on an even grid in log(spot / strike) with the strike on a node. Time is BDF2 with
Brennan and Schwartz's projected sweep, on steps that are even in the root of the time to the next
date. Jumps are explicit. The sweep suits puts, and calls that are exercised only before dividends.
"""

import numba
import numpy as np

from ..gpu.puts import STRIKE

_DEVIATIONS = 5.5  # From the spot to the ends of the grid, beyond which the option is exercised.
_CELLS = 10  # Of the coarse grid of the jumps, in one deviation of a jump.
_TINY = 1e-100  # In place of 0, towards which values would fade through slow subnormal numbers.
_compiled = numba.njit(fastmath=True, error_model="numpy")


def price(sign, spot, sigma, dividend, periods, jumps, points, steps):
    """`periods` has the length, the rate and the cash paid at the end of each, the last first.

    `jumps` is the intensity, and the mean and the deviation in the log price. The periods share
    the steps, and each has at least an eighth of them.
    """
    intensity, mean, std = jumps
    maturity, start = periods[:, 0].sum(), np.log(spot / STRIKE)
    variance = (sigma**2 + intensity * (mean**2 + std**2)) * maturity
    reach = _DEVIATIONS * np.sqrt(variance) + 2 * std + periods[:, 2].sum() / spot
    cell = 2 * reach / points
    at_strike = round((reach - start) / cell)
    x = cell * (np.arange(points + 1) - at_strike)
    payoff = lambda x: np.maximum(sign * STRIKE * np.expm1(x), _TINY)
    floor, u = payoff(x), payoff(x)
    u[at_strike] += STRIKE * cell / 12  # What sampling the kink loses.

    # The jumps' term is smooth, so it is computed on every `stride`th node. Going there and back
    # by hat functions adds variance, which the kernel leaves out.
    stride, kernel, beyond = 1, np.empty(0), np.empty(0)
    if intensity:
        stride = 2 ** int(np.log2(std / _CELLS / cell))
        coarse = stride * cell
        half = int((abs(mean) + 6.5 * std) / coarse)
        sizes = coarse * np.arange(-half, half + 1)
        kernel = np.exp(-((sizes - mean) ** 2) / (2 * (std**2 - (coarse**2 - cell**2) / 3)))
        kernel *= intensity / kernel.sum()
        beyond = payoff(x[0] + coarse * np.arange(-half, points // stride + half + 1))

    for length, rate, cash in periods:
        if cash:
            fallen = np.log(np.maximum(np.exp(x) - cash / STRIKE, _TINY))
            u = np.maximum(_read(u, np.maximum(fallen - x[0], 0) / cell), floor)
        drift = rate - dividend - sigma**2 / 2 - intensity * np.expm1(mean + std**2 / 2)
        count = steps // 8 * int(np.ceil(8 * length / maturity))
        lengths = length * np.diff(np.linspace(0, 1, count + 1) ** 2)
        terms = sigma**2 / 2 / cell**2, drift / cell, rate + intensity
        u = _march(u, floor, lengths, *terms, stride, kernel, beyond)
    return max(_read(u, (start - x[0]) / cell), payoff(start))


def _read(u, places):
    """By cubic interpolation."""
    first = np.clip(np.int64(places) - 1, 0, len(u) - 4)
    others = lambda i: [(places - first - j) / (i - j) for j in range(4) if j != i]
    return sum(u[first + i] * np.prod(others(i), axis=0) for i in range(4))


@_compiled
def _march(u, floor, lengths, diffusion, drift, decay, stride, kernel, beyond):
    """The coefficients are in units of a cell, and constant, so one pivot serves all nodes."""
    peclet = drift / diffusion
    below, here, above = 1 / 12 - peclet / 24, 10 / 12, 1 / 12 + peclet / 24
    diffusion *= 1 + peclet**2 / 12
    old, known, swept = u.copy(), np.empty_like(u), np.empty_like(u)
    for step, length in enumerate(lengths):
        ratio = length / lengths[step - 1] if step else 0.0
        for i in range(len(u)):
            known[i] = ((1 + ratio) * u[i] - ratio**2 / (1 + ratio) * old[i]) / length
            old[i] = u[i] + ratio * (u[i] - old[i])
        if len(kernel):
            _add_jumps(known, old, stride, kernel, beyond)
        growth = (1 + 2 * ratio) / (1 + ratio) / length + decay
        a = growth * below - diffusion + drift / 2
        b = growth * here + 2 * diffusion
        c = growth * above - diffusion - drift / 2
        scale = 2 / (b + np.sqrt(b * b - 4 * a * c))
        down, up = -c * scale, -a * scale
        for i in range(1, len(u) - 1):
            swept[i] = scale * (below * known[i - 1] + here * known[i] + above * known[i + 1])
        last = floor[-1] - up * floor[-2]
        for i in range(len(u) - 2, 0, -1):
            last = swept[i] = swept[i] + down * last
        old, u = u, old
        last = u[0] = floor[0]
        for i in range(1, len(u) - 1):
            last = u[i] = max(swept[i] + up * last, floor[i])
        u[-1] = floor[-1]
    return u


@_compiled
def _add_jumps(total, u, stride, kernel, beyond):
    cells, half = (len(u) - 1) // stride, len(kernel) // 2
    rising = np.arange(stride) / stride
    hat = np.concatenate((rising, 1 - rising)) / stride
    means = beyond.copy()
    for i in range(1, cells):
        means[half + i] = _dot(hat, u[(i - 1) * stride :])
    right = _dot(kernel, means)
    for i in range(cells):
        left, right = right, _dot(kernel, means[i + 1 :])
        part = total[i * stride :]
        for j in range(stride):
            part[j] += left + rising[j] * (right - left)
    total[-1] += right


@_compiled
def _dot(weights, values):
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i]
    return total
