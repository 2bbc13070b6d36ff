"""Checked tables and batches, for speed and for error: `python -m benchmarks.batches`."""
