"""Checks and timings on a GPU, in one command: `python -m benchmarks.gpu`."""
