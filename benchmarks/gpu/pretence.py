"""Makes the library compile and size its work as it would on a GPU, with none at hand."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import jax

from fbsde_jax._base import devices


@contextlib.contextmanager
def as_on_a_gpu(memory=60e9):
    """Whatever runs meanwhile still runs on the CPU."""
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
    jax.clear_caches()  # JAX does not know that its traces depend on this.
    try:
        with mock.patch.object(devices, "default_device", lambda: gpu):
            yield
    finally:
        jax.clear_caches()
