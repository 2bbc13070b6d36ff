"""Fields as waves along all axes but one, padded, levelled and filtered as for `FourierScheme`."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ..._base.checks import epsilon
from ..._grid.grid import Grid, along
from ..fourier.padding import Padding
from ..fourier.scheme import stop_band
from ..fourier.transforms import from_waves, to_waves

Spectrum = Complex[Array, "rows p waves"]


class Waves:
    """The transform that leaves `axis` alone: a spectrum has a row for each of its nodes.

    The line that joins a padding's ends has a slope that differs from row to row, and so evolves.
    Each line is therefore one more wave, sin(εx)/ε, too long to tell from it. Those come last.
    """

    def __init__(self, grid: Grid, axis: int, tilt: Float[Array, " q"] | None) -> None:
        self.grid, self.axis, self.tilt = grid, axis, tilt
        others = [a for a in range(len(grid.shape)) if a != axis]
        axes, ndim = [grid.dimensions[a] for a in others], len(others)
        self.paddings = [Padding(each, len(grid.shape)) for each in axes]
        self.lengths = tuple(padding.length for padding in self.paddings)
        self.bounded = [b for b, each in enumerate(axes) if not each.periodic]

        turns = [*map(np.fft.fftfreq, self.lengths[:-1]), np.fft.rfftfreq(self.lengths[-1])]
        self.shape = tuple(map(len, turns))
        plain = 2 * np.pi * np.reshape(np.meshgrid(*turns, indexing="ij"), (ndim, -1))
        long = epsilon() ** 0.25 / np.array(self.lengths)  # In radians a cell.
        angles = np.hstack([plain, np.diag(long)[:, self.bounded]])
        k = [jnp.divide(angle, each.spacing) for angle, each in zip(angles, axes, strict=True)]
        x = {b: along(self.paddings[b].offsets, b, ndim) for b in self.bounded}
        self.levelling: Any = 1
        if tilt is not None:
            k = [each - 1j * tilt[a] for each, a in zip(k, others, strict=True)]
            self.levelling = math.prod(jnp.exp(-tilt[others[b]] * x[b]) for b in x)
        self.k = dict(zip(others, k, strict=True))  # The wavenumbers along each axis.

        shortest = lambda b: self.lengths[b] // 2 * math.prod(self.shape[b + 1 :])
        self.stopped = {shortest(b): stop_band(k[b] * axes[b].spacing) for b in self.bounded}
        self.passed = math.prod(1 - stopped for stopped in self.stopped.values())
        slow = long[self.bounded] / jnp.array([axes[b].spacing for b in x])
        self.lines = [jnp.exp(1j * slow[i] * x[b]) * (1 / slow[i]) for i, b in enumerate(x)]

    def analyse(self, field: Float[Array, "p nodes"]) -> Spectrum:
        field = jnp.moveaxis(field.reshape(-1, *self.grid.shape), self.axis + 1, 0)
        rows, field = len(field), field.reshape(-1, *field.shape[2:])
        for b in self.bounded:
            field = self.paddings[b].continued(field, b + 1)
        centre = lambda b: [slice(None) if c == b else n // 2 for c, n in enumerate(self.lengths)]
        slopes = [self.paddings[b].chord(field[:, *centre(b)]) for b in self.bounded]
        if self.tilt is None:
            field -= self._lines(slopes)
        else:  # Under a tilt the line would be as large as the high end, everywhere.
            slopes = [jnp.where(self.tilt.any(), 0, slope) for slope in slopes]
            field = (field - self._lines(slopes)) * self.levelling
        waves = to_waves(field, self.lengths)
        spectrum = jnp.column_stack([waves.reshape(len(field), -1), *slopes])
        return spectrum.reshape(rows, -1, spectrum.shape[-1])

    def synthesise(self, spectrum: Spectrum) -> Float[Array, "p nodes"]:
        flat, count = spectrum.reshape(-1, spectrum.shape[-1]), math.prod(self.shape)
        field = from_waves(flat[:, :count].reshape(-1, *self.shape), self.lengths)
        field = field * (1 / self.levelling) + self._lines(jnp.unstack(flat[:, count:], axis=1))
        for b, padding in enumerate(self.paddings):
            field = padding.inside(field, b + 1)
        field = field.reshape(*spectrum.shape[:2], *field.shape[1:])
        return jnp.moveaxis(field, 0, self.axis + 1).reshape(-1, self.grid.size)

    def _lines(self, slopes: Sequence[Array]) -> Any:
        shaped = (along(slope, 0, len(self.lengths) + 1) for slope in slopes)
        return sum((slope * line).imag for slope, line in zip(shaped, self.lines, strict=True))
