"""Checked tables and batches, for speed and for error. Each command prints a Markdown table."""

import argparse
import importlib
from pathlib import Path

import jax

from ..judge.__main__ import REPORTED
from .harness import CACHE


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.batches", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name, summary, only=()):
        add = commands.add_parser(name, help=summary, description=summary).add_argument
        add("--cache", type=Path, default=CACHE, help=f"for answers and settings ({CACHE})")
        if only:
            add("--only", nargs="+", choices=only, default=only, help="which of them to run")
        return add

    tables = "americans", "dividends", "merton", "barriers", "europeans"
    add = command("tables", "five tables of options through `finance.price`", tables)
    add("--rows", type=int, default=1000, help="in each table (1000)")
    add("--release", type=_checkout, help="a checkout to time too, on a sample of the rows")
    command("peers", "beside other solvers, at equal error", ("puts", "volatilities", "nonlinear"))
    add = command("check", "the cost of the check, on the judge's problems")
    add("--count", type=int, default=16, help="how many problems to try (16)")
    add("--first", type=int, default=REPORTED, help=f"the first seed ({REPORTED})")
    add = command("scaling", "time and memory as a batch grows, and two CPU devices")
    add("--members", type=int, nargs="+", default=[1000, 10_000, 100_000], help="the sizes")
    add("--tol", type=float, default=1e-4, help="for the nonlinear family (1e-4)")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    importlib.import_module(f".{options.command}", __package__).main(options)


def _checkout(text):
    if not (Path(text) / "fbsde_jax").is_dir():
        raise argparse.ArgumentTypeError(f"{text} has no folder fbsde_jax.")
    return Path(text).resolve()


if __name__ == "__main__":
    main()
