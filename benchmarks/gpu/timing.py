"""Times the work on the device and on the host.

Most of the time goes into compiling, so the first calls of a group are made side by side. Each
warm call then has the machine to itself. That is repeated for each size, from the smallest.
"""

import dataclasses
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from .work import Work
from .workers import Failed, Worker

_REPEATS, _ENOUGH = 5, 2.0  # Warm calls end at that count, or once they add up to these seconds.
_FIRST_CALLS = 0.7  # Their share of the time that is left, so that a hang leaves some for the rest.
_held = {}  # In a worker: the task, between its first call and its warm ones.


def first_call(build, size):
    """In a worker."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # Starting a device is no part of the work.
    start = time.perf_counter()
    task = _held["task"] = build(size)
    set_up = time.perf_counter() - start
    result, first = _timed(task.run)
    if not np.isfinite(result).all():
        raise ArithmeticError("The result is not finite.")
    error = float(task.error(result))
    return {"set_up_s": set_up, "first_s": first, "error": error, "setting": task.setting}


def warm_calls():
    """In a worker."""
    times = []
    while len(times) < _REPEATS and sum(times) < _ENOUGH:
        times.append(_timed(_held["task"].run)[1])
    return {"warm_s": min(times), "peak_mb": _peak_bytes() / 1e6}


def _timed(run):
    start = time.perf_counter()
    result = np.asarray(run())  # It waits for the device.
    return result, time.perf_counter() - start


def _peak_bytes():
    """Of the device, or of the whole process on a CPU."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@dataclasses.dataclass
class _Series:
    """One piece of work on one side, with the sizes that are still to come."""

    work: Work
    on: str
    worker: Worker
    sizes: list[int]
    report: object

    def attempt(self, function, *args, until, **known):
        """What is known of the present size after this call, or None if the series has ended."""
        try:
            return known | self.worker.call(function, *args, until=until)
        except (Failed, TimeoutError) as error:
            self.report.add_loss("timing", self.work.name, error, **self._label(), **known)
            self.sizes.pop(0)
            self.end("A smaller size did not finish.")

    def record(self, results, seconds_left):
        self.report.add("timing", self.work.name, "timed", **self._label(), **results)
        size = self.sizes.pop(0)
        expected = results["warm_s"] * self.sizes[0] / size if self.sizes else 0
        # It would be run twice, and others need time too.
        if expected > seconds_left / 4:
            self.end(f"At the last size's rate, a call would take {expected:.0f} s or more.")
        elif not self.sizes:
            self.worker.close()

    def end(self, reason):
        self.worker.close()
        while self.sizes:
            self.report.add("timing", self.work.name, "skipped", **self._label(), reason=reason)
            self.sizes.pop(0)

    def _label(self):
        return {"on": self.on, "size": self.sizes[0], "unit": self.work.unit}


def measure(works, scale, machine, report, until):
    """`scale` is "full", "small" or "smallest"."""
    sides = {"device": "GPU", "host": "CPU"} if machine.has_gpu else {"host": "CPU"}
    every = [
        _Series(work, on, Worker(machine.environment(side)), work.sizes(scale), report)
        for side, on in sides.items()
        for work in works
        if side == "host" or not work.host_only
    ]
    for series in every:
        if missing := series.work.missing():
            series.end(f"{missing} is not installed.")
    left = lambda: until - time.monotonic()
    while active := [series for series in every if series.sizes]:
        limit = time.monotonic() + _FIRST_CALLS * left()
        start = lambda each, limit=limit: each.attempt(
            first_call, each.work.build, each.sizes[0], until=limit
        )
        with ThreadPoolExecutor(machine.cores) as pool:
            firsts = list(pool.map(start, active))
        for series, first in zip(active, firsts, strict=True):
            if first and (results := series.attempt(warm_calls, until=until - left() / 2, **first)):
                series.record(results, left())
