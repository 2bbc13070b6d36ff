"""A table of American puts under Black–Scholes, and their values by a route that uses no grid.

The exercise boundary is the fixed point of Kim's integral equation, interpolated as by Andersen,
Lake and Offengenden, "High-performance American option pricing" (2016).
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr

STRIKE = 100.0
RANGES = {
    "spot": (80.0, 120.0),
    "sigma": (0.15, 0.45),
    "rate": (0.01, 0.08),
    "dividend": (0.0, 0.04),
    "maturity": (0.25, 2.0),
}
_SAMPLE = 200  # Rows whose error is measured.


def table(rows):
    """A row for each put, with the columns of `RANGES`. No two puts share a number."""
    lower, upper = np.transpose(list(RANGES.values()))
    return np.random.default_rng(0).uniform(lower, upper, (rows, len(RANGES)))


def sample(rows):
    return np.linspace(0, rows - 1, min(rows, _SAMPLE)).astype(int)


def values(puts, nodes=16, iterations=30):
    spot, sigma, rate, dividend, maturity = puts.T[:, :, None, None]
    at_expiry = STRIKE * rate / np.maximum(rate, dividend)

    def probabilities(time, ratio):
        """Of ending above a level, for a spot `ratio` times it: for the strike, and the stock."""
        spread = sigma * np.sqrt(time)
        score = (np.log(ratio) + (rate - dividend) * time) / spread + spread / 2
        above = ndtr(score - spread), ndtr(score)
        return np.exp(-rate * time) * above[0], np.exp(-dividend * time) * above[1]

    # Times to expiry are shares of the maturity. The boundary is smooth in their roots.
    roots = (1 + chebyshev.chebpts2(nodes + 1)) / 2
    to_series = np.linalg.inv(chebyshev.chebvander(2 * roots - 1, nodes))[:, 1:]

    def legs(shares, levels, boundary, count):
        """What the strike and the stock are worth if held, from spots `levels` at `shares`."""
        points, weights = legendre.leggauss(count)
        angles = np.pi * (1 + points) / 4
        later = shares[:, None] * np.sin(angles) ** 2
        lengths = maturity * shares[:, None] * np.sin(2 * angles) * weights * np.pi / 4
        reading = chebyshev.chebvander(2 * np.sqrt(later) - 1, nodes) @ to_series
        depth = np.tensordot(np.log(boundary / at_expiry)[..., 0] ** 2, reading, (1, 2))
        there = at_expiry * np.exp(-np.sqrt(np.maximum(depth, 0)))
        running = probabilities(maturity * (shares[:, None] - later), levels / there)
        final = probabilities(maturity * shares[:, None], levels / STRIKE)
        return [
            end + yields * np.sum(lengths * each, axis=-1, keepdims=True)
            for end, each, yields in zip(final, running, (rate, dividend), strict=True)
        ]

    boundary = at_expiry * np.ones((nodes, 1))
    for _ in range(iterations):
        cash, stock = legs(roots[1:] ** 2, boundary, boundary, 2 * nodes)
        boundary = STRIKE * cash / stock
    cash, stock = legs(np.ones(1), spot, boundary, 16 * nodes)
    held = STRIKE * (1 - cash) - spot * (1 - stock)
    return np.where(spot > boundary[:, -1:], held, STRIKE - spot).ravel()


def vegas(puts, step=1e-4):
    move = step * (np.array(list(RANGES)) == "sigma")
    return (values(puts + move) - values(puts - move)) / (2 * step)
