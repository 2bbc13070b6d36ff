"""Work for the tests of the GPU command. Its workers import this by name."""

import numpy as np

from benchmarks.gpu.work import Task


def answers_that_differ_in_float32(name, precision, side, hasty):
    value = 1 + 1e-3 * (side == "device" and precision == "float32")
    return np.array([value], precision), np.ones((), precision)


def off_by_a_half(size):
    return Task(lambda: size + 0.5, lambda result: result - size, "")


def finite_up_to_one(size):
    return Task(lambda: np.nan if size > 1 else 0.0, abs, "")
