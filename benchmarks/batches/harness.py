"""What the commands share: a cache on disk, clocks, fresh processes and Markdown.

A fresh process imports this module before it chooses its checkout, so it must not import JAX.
"""

import functools
import hashlib
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ..gpu.workers import Worker

CACHE = Path(tempfile.gettempdir()) / "fbsde-jax-batches"
_REPEATS, _ENOUGH = 7, 5.0  # Warm calls end at that count, or once they add up to these seconds.
_PATIENCE = 3600  # Seconds, for the work of a fresh process.


def cached(folder, function, *args):
    """`function(*args)`, an array, kept on disk. If the function changes, delete its files."""
    numbers = b"".join(np.asarray(each).tobytes() for each in args)
    path = Path(folder) / f"{function.__name__}-{hashlib.sha256(numbers).hexdigest()[:16]}.npy"
    if not path.exists():
        result = function(*args)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, result)
    return np.load(path)


def timed(call):
    """The result, in NumPy, and the seconds."""
    start = time.perf_counter()
    result = np.asarray(call())  # It waits for the device.
    return result, time.perf_counter() - start


def warm_seconds(*calls):
    """The least time of each. They take turns, since the machine's speed drifts."""
    times = [[] for _ in calls]
    for _ in range(_REPEATS):
        for call, own in zip(calls, times, strict=True):
            if sum(own) < _ENOUGH:
                own.append(timed(call)[1])
    return [min(own) for own in times]


def afresh(function, *args, checkout=None, **environment):
    """`function(*args)` in a new process with no compilation cache, on `checkout`'s package."""
    environment |= {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    with Worker(environment) as worker:
        call = functools.partial(worker.call, until=time.monotonic() + _PATIENCE)
        if checkout:
            call(_import_from, str(checkout))
        return call(function, *args)


def _import_from(checkout):
    sys.path.insert(0, checkout)
    import fbsde_jax

    if not Path(fbsde_jax.__file__).is_relative_to(checkout):
        raise ImportError(f"fbsde_jax came from {fbsde_jax.__file__}, not from {checkout}.")


def print_header(*names):
    print_row(*names)
    print("|---" * len(names) + "|", flush=True)


def print_row(*cells):
    print("|", " | ".join(map(_shown, cells)), "|", flush=True)


def _shown(cell):
    """Numbers have three digits, and errors two."""
    if not isinstance(cell, float):
        return f"{cell:,}" if isinstance(cell, int) else str(cell)
    return f"{cell:.1e}" if 0 < cell < 1e-3 else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
