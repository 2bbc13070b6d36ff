"""The device's answers beside the CPU's, for every method, in both precisions."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from .methods import METHODS, with_gradient
from .pretence import as_on_a_gpu
from .workers import Failed, Worker, cores

# The differences that are allowed in values and in gradients, relative to the largest entry. In
# float32 they lie under the 5e-4 by which TF32 rounds, where round-off permits.
TOLERANCES = {"float64": (1e-9, 1e-7), "float32": (1e-4, 1e-3)}


def answers(name, precision, side, hasty=False):
    """In a worker. A CPU that stands in for the device takes the branches that a GPU would."""
    if hasty:
        jax.config.update("jax_disable_most_optimizations", True)
    stands_in = side == "device" and jax.default_backend() == "cpu"
    pretence = as_on_a_gpu() if stands_in else contextlib.nullcontext()
    with jax.enable_x64(precision == "float64"), pretence:
        results = jax.jit(with_gradient(METHODS[name]()))(np.ones((), precision))
        return [np.asarray(each) for each in results]


def compare(device, host, precision):
    """The outcome, and the differences in values and in gradients."""
    with np.errstate(all="ignore"):
        gaps = [float(abs(d - h).max() / abs(h).max()) for d, h in zip(device, host, strict=True)]
    close = np.less_equal(gaps, TOLERANCES[precision]).all()  # NaN is not.
    precise = all(each.dtype == precision for each in (*device, *host))
    return "agrees" if close and precise else "disagrees", gaps


def check(names, machine, report, until):
    def on(side, name, precision, hasty):
        with Worker(machine.environment(side)) as worker:
            return worker.call(answers, name, precision, side, hasty, until=until)

    def judge(name, precision, device, host):
        try:
            both = {"device": device.result(), "host": host.result()}
            if compare(*both.values(), precision)[0] == "disagrees":
                # Unoptimised code may round a tie another way. What users get on a CPU decides.
                both["host"] = on("host", name, precision, hasty=False)
            outcome, (value, gradient) = compare(*both.values(), precision)
            details = {"value_gap": value, "gradient_gap": gradient}
            details["answers"] = {side: np.hstack(both[side]).tolist() for side in both}
            report.add("agreement", name, outcome, precision=precision, **details)
        except (Failed, TimeoutError) as error:
            report.add_loss("agreement", name, error, precision=precision)

    cases = [(name, precision) for name in names for precision in TOLERANCES]
    # A judge waits for each pair, so that a slow pair does not hold back the others' results.
    with ThreadPoolExecutor(cores()) as pool, ThreadPoolExecutor(len(cases) or 1) as judges:
        # The problems are small, so compiling is all the work, and the host does it in haste.
        start = lambda side, case: pool.submit(on, side, *case, hasty=side == "host")
        pairs = [[start(side, case) for side in ("device", "host")] for case in cases]
        list(judges.map(lambda case, pair: judge(*case, *pair), cases, pairs))
