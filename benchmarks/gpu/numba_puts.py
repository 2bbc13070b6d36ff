"""The baseline: American puts by differences in Numba, on every core.

Each put has a grid scaled to it, with the strike on a node and an end at the perpetual put's
boundary. Space is compact, of order 4 away from the free boundary. Time is Crank–Nicolson on steps
that are even in √t, with Brennan and Schwartz's projected sweep. The coefficients are constant, so
one pivot serves all nodes. Neighbouring rows run side by side, to fill the vector registers.
"""

import numba
import numpy as np

from .lanes import LANES, add, larger, load, store, times
from .puts import STRIKE

_DEVIATIONS = 4.5  # From the spot and the strike to the ends of the grid.
_TINY = 1e-100  # In place of 0, towards which values would fade through slow subnormal numbers.
_compiled = numba.njit(fastmath=True, error_model="numpy")


@_compiled
def _lay_out(put, points):
    """The cell in log(spot / strike), and the index of the strike."""
    spot, sigma, rate, dividend, maturity = put
    x, reach = np.log(spot / STRIKE), _DEVIATIONS * sigma * np.sqrt(maturity)
    tilt = (rate - dividend) / sigma**2 - 0.5
    power = tilt + np.sqrt(tilt**2 + 2 * rate / sigma**2)
    fall = min(tilt, 0) * sigma**2 * maturity  # By the drift.
    lower = max(np.log(power / (1 + power)), min(x, 0) + fall - reach)
    cell = (max(x, 0) + 0.8 * reach - lower) / (points - 2)
    return cell, np.ceil(-lower / cell)


@_compiled
def _weights(put, cell, half_step):
    """On the nodes below, here and above, and on the last result of the sweeps down and up."""
    _, sigma, rate, dividend, _ = put
    diffusion, drift = sigma**2 / 2, rate - dividend - sigma**2 / 2
    peclet = drift * cell / diffusion
    mass = 1 / 12 - peclet / 24, 10 / 12, 1 / 12 + peclet / 24
    bend = half_step * diffusion * (1 + peclet**2 / 12) / cell**2
    slope, growth = half_step * drift / (2 * cell), 1 + half_step * rate
    a = growth * mass[0] - bend + slope
    b = growth * mass[1] + 2 * bend
    c = growth * mass[2] - bend - slope
    scale = 2 / (b + np.sqrt(b * b - 4 * a * c))
    explicit = (2 * mass[0] - a) * scale, (2 * mass[1] - b) * scale, (2 * mass[2] - c) * scale
    return (*explicit, -c * scale, -a * scale)


@_compiled
def _read(u, place):
    first = min(max(int(place) - 1, 0), len(u) - 4)
    value = 0.0
    for i in range(first, first + 4):
        weight = 1.0
        for j in range(first, first + 4):
            weight *= 1.0 if i == j else (place - j) / (i - j)
        value += weight * u[i]
    return value


@_compiled
def _row(puts, index):
    """The last row fills the last block."""
    row = puts[min(index, len(puts) - 1)]
    return row[0], row[1], row[2], row[3], row[4]


@_compiled
def _step(u, floor, swept, weights):
    below, here, above = load(weights, 0), load(weights, 1), load(weights, 2)
    down, up = load(weights, 3), load(weights, 4)
    last = load(u, len(u) - 1)
    for i in range(len(u) - 2, 0, -1):
        sides = add(times(below, load(u, i - 1)), times(above, load(u, i + 1)))
        last = add(add(sides, times(here, load(u, i))), times(down, last))
        store(swept, i, last)
    last = load(u, 0)
    for i in range(1, len(u) - 1):
        last = larger(add(load(swept, i), times(up, last)), load(floor, i))
        store(u, i, last)


@_compiled
def _block(puts, first, points, steps, result):
    floor, u = np.empty((points, LANES)), np.empty((points, LANES))
    swept, weights = np.empty((points, LANES)), np.empty((5, LANES))
    cells, places = np.empty(LANES), np.empty(LANES)
    for j in range(LANES):
        put = _row(puts, first + j)
        cell, strike = _lay_out(put, points)
        cells[j], places[j] = cell, strike + np.log(put[0] / STRIKE) / cell
        stock, growth = STRIKE * np.exp(-strike * cell), np.exp(cell)
        for i in range(points):
            floor[i, j] = u[i, j] = max(STRIKE - stock, _TINY)
            stock *= growth
        u[int(strike), j] += STRIKE * cell / 12  # What sampling the kink loses.
    for step in range(steps):
        for j in range(LANES):
            put = _row(puts, first + j)
            for k, weight in enumerate(_weights(put, cells[j], put[4] * (step + 0.5) / steps**2)):
                weights[k, j] = weight
        _step(u, floor, swept, weights)
    for j in range(min(LANES, len(puts) - first)):
        held = _read(u[:, j], places[j]) if places[j] > 0 else 0.0
        result[first + j] = max(held, STRIKE - puts[first + j, 0])


@numba.njit(parallel=True)
def prices(puts, points, steps):
    result = np.empty(len(puts))
    for block in numba.prange(-(-len(puts) // LANES)):
        _block(puts, np.int64(block) * LANES, points, steps, result)
    return result


def cheapest_setting(puts, right, tol):
    """The points and steps with the least product that give these very puts to `tol`."""
    counts = np.round(8 * 2 ** np.arange(0, 9, 1 / 3)).astype(int).tolist()
    settings = [(n, m) for n in counts for m in counts if n / 12 < m <= n]
    for setting in sorted(settings, key=np.prod):
        if abs(prices(puts, *setting) - right).max() <= tol:
            return setting
    raise ArithmeticError(f"No setting meets {tol}.")
