"""Programs are optimised once they have earned it, and only so many are kept."""

import gc

import jax
import numpy as np

from fbsde_jax._base import compiling


def test_a_program_is_compiled_again_only_once_its_work_adds_up(compilations):
    double = compiling.Program(lambda x: 2 * x)
    counts = []
    for _ in range(5):
        assert double(np.ones(()), work=0.3 * compiling._WORTH_OPTIMISING) == np.array(2.0)
        counts.append(sum("lambda" in name for name in compilations))
    assert np.diff(counts).tolist() == [0, 0, 1, 0]  # The first may try an option that is refused.


def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setattr(
        compiling, "_UNOPTIMISED", (*compiling._UNOPTIMISED, ("xla_no_such_thing", 1))
    )
    double = compiling.Program(lambda x: 2 * x)
    assert float(double(np.ones(()))) == 2
    assert float(jax.jit(double)(1.0)) == 2


def test_old_programs_are_freed_but_a_long_cycle_of_calls_stops_compiling(compilations):
    double, sizes = compiling.Program(lambda x: 2 * x), range(1, 2 * compiling._RECENT + 1)

    def cycle():
        before = len(compilations)
        assert [np.asarray(double(np.ones(size)))[0] for size in sizes] == [2] * len(sizes)
        return sum("fbsde_jax.<lambda>" in name for name in compilations[before:])

    client = jax.devices()[0].client
    cycle()
    gc.collect()
    names = [module.name for each in client.live_executables() for module in each.hlo_modules()]
    assert sum("fbsde_jax" in name for name in names) == compiling._RECENT
    assert [cycle(), cycle()] == [len(sizes), 0]
