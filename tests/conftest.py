"""Nearly all of the tests' time is compilation, so by default XLA is asked to hurry.

`--optimise` compiles everything as users do, which takes much longer.
"""

import gc
import os

import jax
import jaxlib
import pytest
from hypothesis import Phase, settings

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile with XLA's default options")


def pytest_configure(config):
    config.addinivalue_line("markers", "heavy: computes enough to repay an optimising compiler")
    # Later versions lack the older and quicker code generator, and abort at its flag.
    if not config.getoption("optimise") and jaxlib.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )


@pytest.fixture(autouse=True)
def optimise_if_it_pays(request):
    pays = request.config.getoption("optimise") or request.node.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not pays)


@pytest.fixture(autouse=True, scope="module")
def forget_compilations():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during a test."""
    names = []
    listener = lambda event, _, fun_name="", **__: (
        "backend_compile" in event and names.append(fun_name)
    )
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)
