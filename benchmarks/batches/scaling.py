"""Time and memory as a batch grows, each size in a fresh process, and then on two CPU devices."""

import jax
import numpy as np

import fbsde_jax as fj

from ..gpu.timing import _peak_bytes
from .harness import afresh, print_header, print_row, timed, warm_seconds
from .references import POINTS
from .work import NONLINEAR, family

_KNOWN = 1000  # The first members, whose error is measured.


def measure(members, tol):
    params = NONLINEAR(members)
    call = lambda: fj.solve_batch(family, params, POINTS, tol, progress=False).y
    y, first = timed(call)
    (warm,) = warm_seconds(call)
    return y, jax.device_count(), first, warm, 1e3 * warm / members, _peak_bytes() / 1e6


def main(options):
    names = "Members", "Devices", "First call, s", "Warm, s", "Warm, ms a member", "Peak, MB"
    print_header(*names, "NaN", f"Worst error of the first {_KNOWN:,}", "Apart from one device")
    right, on_one = NONLINEAR.answer(_KNOWN, options.cache).values, {}
    middle = options.members[(len(options.members) - 1) // 2]
    for members, devices in [*((each, 1) for each in options.members), (middle, 2)]:
        y, *figures = afresh(measure, members, options.tol, JAX_NUM_CPU_DEVICES=str(devices))
        apart = abs(y - on_one[members]).max() if devices > 1 else ""
        on_one[members], error = y, abs(y[:_KNOWN] - right[:members]).max()
        print_row(members, *figures, np.isnan(y).any(axis=1).sum(), error, apart)
