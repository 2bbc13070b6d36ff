"""Programs are compiled in haste until they have earned more."""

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
    monkeypatch.setattr(compiling, "_HASTY", (*compiling._HASTY, ("xla_no_such_thing", 1)))
    double = compiling.Program(lambda x: 2 * x)
    assert float(double(np.ones(()))) == 2
    assert float(jax.jit(double)(1.0)) == 2
