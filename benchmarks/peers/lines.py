"""The spatial half of the method of lines, shared by SciPy and diffrax.

Every operator is a convolution on the domain joined to its mirror image, which is a cosine series
with Neumann ends. Differences and spectral derivatives then differ only in their symbols. Jumps use
the exact symbol in both.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from .problems import Array, Merton, Problem1D


class Lines:
    """A uniform grid, and all that can be prepared without the problem's numbers."""

    def __init__(self, problem: Problem1D, points: int, spectral: bool, dense: bool) -> None:
        lower, upper = problem.domain
        self.points, self.period, self.dense = points, 2 * points, dense
        self.spacing = h = (upper - lower) / points
        self.x = lower + h * (np.arange(points) + 0.5)
        self.k = k = 2 * np.pi * np.fft.rfftfreq(self.period, h)
        if spectral:
            self.first, self.second = 1j * k, -k * k
        else:
            self.first = 1j * (8 * np.sin(k * h) - np.sin(2 * k * h)) / (6 * h)
            self.second = (32 * np.cos(k * h) - 2 * np.cos(2 * k * h) - 30) / (12 * h * h)

        i = np.arange(points)
        self._direct = (i[:, None] - i) % self.period
        self._mirrored = i[:, None] + i + 1
        # Trigonometric interpolation, as a matrix from the grid to the probes.
        shifts = np.exp(1j * np.outer(problem.probes - self.x[0], k))
        kernels = np.fft.irfft(shifts, self.period)
        self.to_probes = kernels[:, -i] + kernels[:, i + 1]

    def terminal(self, xp: ModuleType, problem: Problem1D) -> Array:
        if not isinstance(problem, Merton):
            return problem.terminal(xp, self.x)
        # Averaging keeps the kinks from aliasing; dividing by the hat's symbol undoes its blur.
        average = problem.smoothed_terminal(self.x, self.spacing)
        blur = np.sinc(self.k * self.spacing / (2 * np.pi)) ** 2
        return self._convolve(np, 1 / blur, average)

    def right_hand_side(self, xp: ModuleType, problem: Problem1D) -> Callable[..., Array]:
        """The function (τ, u) ↦ du/dτ, where τ is the time left."""
        rows = [self._linear_symbol(xp, problem), problem.sigma * self.first]
        if problem.gamma_symbol is not None:
            rows.append(problem.gamma_symbol(xp, self.k))
        symbols = xp.stack(rows)
        if self.dense:
            stacked = self._matrix(xp, symbols).reshape(-1, self.points)
            apply = lambda u: (stacked @ u).reshape(-1, self.points)
        else:
            apply = lambda u: self._convolve(xp, symbols, u)

        def slope(tau: Array, u: Array, args: None = None) -> Array:
            fields = apply(u)
            gamma = fields[2] if len(rows) == 3 else None
            t = problem.horizon - tau
            return fields[0] + problem.generator(xp, t, self.x, u, fields[1], gamma)

        return slope

    def stiff_part(self, problem: Problem1D) -> np.ndarray:
        """The linear part of the Jacobian, which is all that an implicit solver needs of it."""
        return self._matrix(np, self._linear_symbol(np, problem))

    def _linear_symbol(self, xp: ModuleType, problem: Problem1D) -> Array:
        local = problem.drift * self.first + problem.sigma**2 / 2 * self.second
        return local + problem.jump_symbol(xp, self.k)

    def _convolve(self, xp: ModuleType, symbols: Array, u: Array) -> Array:
        u = xp.concatenate([u, u[::-1]])
        return xp.fft.irfft(symbols * xp.fft.rfft(u), self.period)[..., : self.points]

    def _matrix(self, xp: ModuleType, symbols: Array) -> Array:
        kernels = xp.fft.irfft(symbols, self.period)
        matrix = xp.take(kernels, self._direct, axis=-1)
        return matrix + xp.take(kernels, self._mirrored, axis=-1)
