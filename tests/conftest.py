"""Nearly all of the tests' time is tracing and compilation, so programs are made cheaply and kept.

`--optimise` compiles everything as users do, which takes much longer.
"""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import psutil
import pytest
from hypothesis import Phase, settings

from tests import shapes

shapes.install()
# Workers and other child processes inherit these.
os.environ |= {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}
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

HASTY_FLAGS = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
]
MAX_BYTES, MAX_MAPPINGS = 2.5e9, 25_000  # Linux lets a process map 65,530 regions.


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile with XLA's default options")


def xla_accepts(flag):
    """XLA aborts at a flag that it no longer has, so another process has to try it."""
    read_flags = "import jaxlib.xla_client as x; x.CompileOptions().executable_build_options"
    read_flags += ".debug_options"
    command, environment = [sys.executable, "-c", read_flags], os.environ | {"XLA_FLAGS": flag}
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


def pytest_configure(config):
    # Named in pyproject.toml, it could import the package before the hook for shapes is there.
    config.addinivalue_line("filterwarnings", "error::fbsde_jax.AccuracyWarning")
    if not hasattr(config, "workerinput"):
        if not config.getoption("optimise"):
            os.environ["XLA_FLAGS"] = " ".join(filter(xla_accepts, HASTY_FLAGS))
        cache = tempfile.TemporaryDirectory(prefix="fbsde-jax-programs-")
        config.add_cleanup(cache.cleanup)
        os.environ["TEST_PROGRAMS"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["TEST_PROGRAMS"])
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    """Tracing makes many small objects, and collecting them would scan all that is imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def optimise_if_it_pays(request, monkeypatch):
    from fbsde_jax._base import compiling  # After the hook for shapes.

    pays = request.config.getoption("optimise") or request.node.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not pays)
    if not pays:  # A program that has earned optimising still gets some.
        monkeypatch.setattr(
            compiling, "_OPTIMISED", (*compiling._OPTIMISED, ("xla_backend_optimization_level", 1))
        )
    if request.node.get_closest_marker("heavy"):
        monkeypatch.setattr(compiling, "_WORTH_OPTIMISING", 0)


@pytest.fixture(autouse=True)
def reverse_mode(monkeypatch):
    """Gradients of the tests' small problems would otherwise not exercise it."""
    from fbsde_jax._base import jacobians

    monkeypatch.setattr(jacobians, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(jacobians, "_MOST_COMPILED", 0)


@pytest.fixture(autouse=True, scope="module")
def keep_programs_while_they_fit(request):
    """A file that counts compilations starts without any."""
    own = (item for item in request.session.items if item.path == request.path)
    counts = any("compilations" in item.fixturenames for item in own)
    maps = Path("/proc/self/maps")
    mappings = maps.read_bytes().count(b"\n") if maps.exists() else 0
    if counts or mappings > MAX_MAPPINGS or psutil.Process().memory_info().rss > MAX_BYTES:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled, or read from the disk, during a test."""
    names = []
    listener = lambda event, _, fun_name="", **__: (
        "backend_compile" in event and names.append(fun_name)
    )
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)
