"""What the command runs on, and the environment that puts a worker on either side of it."""

import platform
from typing import NamedTuple

import jax

from .workers import Worker, cores

# Workers share the GPU, and a first call must not find its program on the disk.
_SHARED = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}


class Machine(NamedTuple):
    platform: str
    device: str
    cores: int
    python: str
    jax: str

    @property
    def has_gpu(self):
        return self.platform != "cpu"

    def environment(self, side):
        if side == "device" and self.has_gpu:
            return _SHARED
        # XLA spreads a batch over the cores only if each is a device.
        return _SHARED | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(self.cores)}


def find_machine(until):
    with Worker(_SHARED) as worker:
        return worker.call(_describe, until=until)


def _describe():
    device = jax.devices()[0]
    versions = platform.python_version(), jax.__version__
    return Machine(device.platform, device.device_kind, cores(), *versions)
