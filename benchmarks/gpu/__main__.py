"""Compares a GPU's answers with the CPU's, then times both. docs/gpu.md explains the results."""

import argparse
import sys
import time
from pathlib import Path

from . import agreement, timing
from .machine import find_machine
from .methods import METHODS
from .report import Report
from .work import GROUPS
from .workers import Failed

_MINUTES, _MINUTES_WITHOUT_GPU = 7.5, 30.0
_FOR_AGREEMENT = 0.45  # The most of the time that it may take. What it leaves goes to the timings.


def parse(arguments):
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the names of the work that is wanted")
    parser.add_argument("--out", type=Path, default=Path("gpu-results"), help="a folder")
    parser.add_argument(
        "--size",
        choices=["full", "small", "smallest"],
        help="by default full on a GPU, and otherwise small; smallest compares just one method",
    )
    parser.add_argument(
        "--minutes",
        type=float,
        help=f"the time limit: by default {_MINUTES}, or {_MINUTES_WITHOUT_GPU} without a GPU",
    )
    options = parser.parse_args(arguments)
    known = [*METHODS, *(work.name for works in GROUPS.values() for work in works)]
    for part in options.names:
        if not any(part in name for name in known):
            parser.error(f"No name has {part!r} in it. The names are: {'; '.join(known)}.")
    if options.minutes is not None and not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be positive, and at most a day's.")
    return options


def _to_compare(names, size):
    """The cloud compiles for longest, so it starts first. Jumps and Z take minutes on two cores."""
    if size == "smallest":
        return names[:1]
    names = [name for name in names if size == "full" or name != "Cloud, jumps and Z"]
    return sorted(names, key=lambda name: not name.startswith("Cloud"))


def main(arguments=None):
    start, options = time.monotonic(), parse(arguments)
    report = Report(options.out)
    try:
        machine = find_machine(until=start + 60 * min(options.minutes or _MINUTES, 2))
    except (Failed, TimeoutError) as error:
        report.add("machine", "Starting JAX", "failed", reason=str(error))
        return 1
    size = options.size or ("full" if machine.has_gpu else "small")
    minutes = options.minutes or (_MINUTES if machine.has_gpu else _MINUTES_WITHOUT_GPU)
    deadline = start + 60 * minutes
    after = lambda share: time.monotonic() + share * (deadline - time.monotonic())
    wanted = lambda name: any(part in name for part in options.names or [""])

    report.add("machine", "Machine", "found", **machine._asdict(), size=size, minutes=minutes)
    if not machine.has_gpu:
        report.say("JAX found no GPU. All of this runs on the CPU, and says nothing of a GPU.")
    report.say("\nAgreement")
    names = _to_compare([*filter(wanted, METHODS)], size)
    agreement.check(names, machine, report, until=after(_FOR_AGREEMENT))
    groups = {title: [w for w in works if wanted(w.name)] for title, works in GROUPS.items()}
    groups = {title: works for title, works in groups.items() if works}
    for done, (title, works) in enumerate(groups.items()):
        report.say(f"\n{title}")
        timing.measure(works, size, machine, report, until=after(1 / (len(groups) - done)))

    faults = [f"{each['name']} ({each['outcome']})" for each in report.faults()]
    where = machine.device if machine.has_gpu else "the CPU alone"
    report.say(f"\nRan on {where} for {time.monotonic() - start:.0f} s, into {options.out}.")
    report.say(f"Faults: {'; '.join(faults) or 'none'}.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
