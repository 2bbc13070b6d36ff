"""Counting launches in a compiled program. The CPU's compiler writes the same text as the GPU's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.launches import count


def counted(function):
    return count(jax.jit(function).lower(np.ones(50)).compile().as_text())


def test_a_loop_of_known_length_counts_for_each_trip():
    loop = lambda trips: counted(lambda x: lax.fori_loop(0, trips, lambda _, x: jnp.sin(x), x))
    ten, twenty, forty = map(loop, (10, 20, 40))
    assert forty.launches - twenty.launches == 2 * (twenty.launches - ten.launches) >= 20
    assert (forty.reads, forty.open_loops) == (0, 0)


def test_the_host_reads_conditionals_and_open_loops():
    halved = lambda x: lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x)
    step = lambda _, x: lax.cond(x[0] > 0, halved, jnp.sin, x)
    found = counted(lambda x: lax.fori_loop(0, 5, step, x))
    assert (found.reads, found.open_loops) == (10, 5)
