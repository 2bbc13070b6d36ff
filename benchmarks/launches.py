"""Compiles each kind of problem for an H100, with no GPU at hand, and counts what it would do.

    python -m benchmarks.launches [PART_OF_A_NAME ...]

Nothing runs on a GPU, so these are not times. docs/gpu.md says what to install.
"""

import argparse
import dataclasses
import functools
import math
import re
import sys
from collections.abc import Callable

import equinox as eqx
import jax
from jax.experimental import topologies

import fbsde_jax as fj
from benchmarks.batches.work import TABLES
from benchmarks.gpu.methods import METHODS, with_gradient
from benchmarks.gpu.pretence import as_on_a_gpu
from fbsde_jax import finance
from fbsde_jax._search.setting import Room
from fbsde_jax._time.extrapolation import plan_runs

# XLA's `GpuTargetConfigProto`, for an H100 SXM with 80 GB.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = (
    'platform_name: "CUDA" device_description_str: "H100" runtime_version { major: 13 } '
    "dnn_version_info { major: 9 minor: 7 } gpu_device_info { cuda_compute_capability { major: 9 } "
    + " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    + " }"
)
# Instructions that only name or arrange buffers. Any other counts as a launch.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "async-done", "copy-done", "fusion-done"}


@dataclasses.dataclass(frozen=True)
class Count:
    launches: int = 0
    reads: int = 0  # Of a flag on the device, for which the host waits.
    open_loops: int = 0  # Whose length XLA does not know. Each counts as one trip.

    def __add__(self, other):
        return Count(*map(sum, zip(*map(dataclasses.astuple, (self, other)), strict=True)))

    def __mul__(self, trips):
        return Count(*(trips * each for each in dataclasses.astuple(self)))


def count(program: str) -> Count:
    """For one run of a compiled program, given as HLO text."""
    computations = {}
    for line in program.splitlines():
        if heading := re.match(r"(ENTRY )?%([\w.-]+) \(", line):
            lines = computations["ENTRY" if heading[1] else heading[2]] = []
        elif re.match(r"\s+(ROOT )?%", line):
            lines.append(line)

    def of_computation(name):
        return sum(map(of_instruction, computations[name]), Count())

    def called(line, attribute):
        values = re.findall(rf"\b(?:{attribute})=(\{{[^}}]*\}}|%[\w.-]+)", line)
        return [of_computation(name) for name in re.findall(r"%([\w.-]+)", " ".join(values))]

    def of_instruction(line):
        opcode = re.search(r"[\]})] ([a-z][a-z-]*)\(", line)[1]
        if opcode == "while":
            (body,) = called(line, "body")
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return body * int(trips[1])  # XLA then never evaluates the condition.
            return body + called(line, "condition")[0] + Count(reads=1, open_loops=1)
        if opcode == "conditional":
            branches = called(line, "branch_computations|true_computation|false_computation")
            return max(branches, key=lambda branch: branch.launches) + Count(reads=1)
        if opcode in ("call", "async-start"):
            return called(line, "to_apply|calls")[0]
        return Count(launches=int(opcode not in _FREE))

    return of_computation("ENTRY")


def h100():
    jax.devices()  # JAX looks for its plugins only now.
    return topologies.get_topology_desc(
        "", "cuda", target_config=_TARGET, topology="1x1x1"
    ).devices[0]


def compiled_for(device, function):
    a = jax.ShapeDtypeStruct((), float, sharding=jax.sharding.SingleDeviceSharding(device))
    # To autotune, XLA would have to run kernels.
    return jax.jit(function).lower(a).compile({"xla_gpu_autotune_level": 0})


@dataclasses.dataclass(frozen=True, eq=False)
class _Tuned:
    values: Callable
    room: Room

    def __call__(self, a):
        return self.values(a)

    @property
    def steps(self):
        """Those of the solve that follow one another."""
        room = self.room
        runs = plan_runs(room.order, math.prod(room.shape))
        return room.steps * room.split * runs.legs.weight.shape[1]


def _priced(model, contract, tol, spot=100.0):
    pricer = finance.Pricer(model(1.0), contract, spot, tol=tol)
    values = lambda a: pricer.price(model(a), contract, spot)
    if (last := pricer._settings[-1]).leg.one_step:
        return values
    return _Tuned(values, last.plans[-1].rooms[0])


def _table(name):
    """Rows that are solved side by side take no more launches than these few."""
    model, contract, spot = TABLES[name](8)
    scaled = lambda a: eqx.tree_at(lambda each: each.sigma, model, a * model.sigma)
    return _priced(scaled, contract, None, spot)


def _example_1():
    problem = fj.examples.example_1().problem
    solver = fj.tune(problem, (0.0, 1.0), 1e-6)
    return _Tuned(
        lambda a: solver(dataclasses.replace(problem, diffusion=a)).y(0.5), solver._plan.rooms[0]
    )


def _merton(a):
    return finance.Merton(0.2 * a, 1.0, -0.1, 0.15, rate=0.05)


_PUT = finance.American("put", 100.0, 1.0)
# Like `METHODS`, but with the method and the setting that `tune` picks.
TUNED = {
    "Example 1, to 1e-6": _example_1,
    "American put, to 1e-4": lambda: _priced(
        lambda a: finance.BlackScholes(0.2 * a, rate=0.05), _PUT, 1e-4
    ),
    **{f"A table of {name}": functools.partial(_table, name) for name in TABLES},
    "Merton barrier, to 1e-4": lambda: _priced(
        _merton, finance.Barrier("call", 100.0, 1.0, upper=130.0), 1e-4
    ),
    "Bates American, to 1e-2": lambda: _priced(
        lambda a: finance.Bates(0.04, 2.0, 0.04, 0.25 * a, -0.5, 0.2, -0.1, 0.2, rate=0.03),
        _PUT,
        1e-2,
    ),
}


def cells(device, function, steps=None):
    compiled = compiled_for(device, function)
    found, memory = count(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes
    more = "+" * bool(found.open_loops)
    each = "" if steps is None else f" | {found.launches / steps:.0f}{more}" if steps else " | "
    return f"{found.launches:,}{more}{each} | {found.reads:,}{more} | {memory / 1e6:,.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="parts of the names of the rows that are wanted")
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    options = parser.parse_args()
    kinds = METHODS | TUNED
    names = [name for name in kinds if any(part in name for part in options.names or [""])]
    if not names:
        parser.error(f"No row has such a name. The rows are: {'; '.join(kinds)}.")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", not options.float32)
    try:
        device = h100()
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"JAX's CUDA plugin is needed: see docs/gpu.md. {error}")

    print(f"Compiled for an H100 by JAX {jax.__version__}. Nothing ran on a GPU.\n")
    print("| Problem | Launches | A step | Reads | MB | With the gradient: launches | Reads | MB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    failed = []
    for name in names:
        try:
            with as_on_a_gpu():
                function = kinds[name]()
                steps = getattr(kinds[name], "steps", None) or getattr(function, "steps", 0)
                row = cells(device, function, steps), cells(device, with_gradient(function))
            print(f"| {name} | {' | '.join(row)} |", flush=True)
        except Exception as error:  # The other rows are still worth having.
            failed.append(name)
            print(f"{name} failed: {error!r}", file=sys.stderr, flush=True)
    if failed:
        sys.exit(f"These did not compile: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
