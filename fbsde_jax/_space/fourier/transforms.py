"""The real Fourier transform over a field's last axes, and its inverse."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.spectra import irfft, rfft
from ..._base.trees import Shape

# Up to this many points, calling an FFT costs more than multiplying by its matrix.
_LARGEST_DENSE = 64
# Up to this many entries, even calling a matrix product costs more than the sums written out.
_LARGEST_FUSED = 128


def to_modes(field: Array, lengths: Shape) -> Array:
    axes = range(-len(lengths), 0)
    if math.prod(lengths) > _LARGEST_DENSE:
        return rfft(field, lengths)
    matrix = np.fft.rfftn(_identity(lengths), axes=axes)
    parts = _product(field, np.stack([matrix.real, matrix.imag], len(lengths)), len(lengths))
    return lax.complex(*jnp.unstack(parts, axis=-1 - len(lengths)))


def from_modes(modes: Array, lengths: Shape) -> Array:
    axes = range(-len(lengths), 0)
    if math.prod(lengths) > _LARGEST_DENSE:
        return irfft(modes, lengths)
    units = _identity(modes.shape[-len(lengths) :])
    matrix = np.fft.irfftn(np.stack([units, 1j * units]), lengths, axes=axes)
    parts = jnp.stack([modes.real, modes.imag], -1 - len(lengths))
    return _product(parts, matrix, 1 + len(lengths))


def _identity(shape: Shape) -> np.ndarray:
    return np.eye(math.prod(shape)).reshape(2 * shape)


def _product(values: Array, matrix: np.ndarray, axes: int) -> Array:
    if matrix.size <= _LARGEST_FUSED:
        terms = values.reshape(values.shape + (1,) * (matrix.ndim - axes)) * matrix
        return terms.sum(axis=range(-matrix.ndim, axes - matrix.ndim))
    return jnp.tensordot(values, matrix, axes)
