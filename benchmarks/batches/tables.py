"""Tables through `finance.price` at its defaults, beside another checkout's time for a row."""

import jax
import numpy as np

from fbsde_jax import finance

from .harness import afresh, print_header, print_row, timed, warm_seconds
from .work import TABLES

# The rows that the other checkout prices: enough to spread the cost of a call itself.
SAMPLES = {"americans": 40, "dividends": 12, "merton": 12, "barriers": 100, "europeans": 1000}


def measure(name, rows):
    """The prices, the first and the warm seconds, and the programs of the first and later calls."""
    table, events = TABLES[name](rows), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    programs = lambda: sum("backend_compile" in event for event in events)
    call = lambda: finance.price(*table, progress=False)
    prices, first = timed(call)
    at_first = programs()
    call()  # A program may be optimised once it is used again.
    (warm,) = warm_seconds(call)
    return prices, first, warm, f"{at_first} + {programs() - at_first}"


def main(options):
    names = "Table", "Rows", "First call, s", "Warm, ms a row", "Programs, first call + later"
    errors = "NaN", "Worst error", "Over `tol`", "The answers' own error"
    print_header(*names, *errors, *["Release, ms a row", "Ratio"] * bool(options.release))
    for name in options.only:
        table, rows = TABLES[name], options.rows
        right, own_error = table.answer(rows, options.cache)
        prices, first, warm, programs = afresh(measure, name, rows)
        error, tol = abs(prices - right), np.minimum(1e-4, 1e-6 * table(rows)[2])  # The default.
        cells = [table.title, rows, first, 1e3 * warm / rows, programs, np.isnan(prices).sum()]
        cells += np.nanmax(error), np.nanmax(error / tol), own_error.max()
        if options.release:
            sample = min(rows, SAMPLES[name])
            before = afresh(measure, name, sample, checkout=options.release)[2] / sample
            cells += 1e3 * before, before / (warm / rows)
        print_row(*cells)
