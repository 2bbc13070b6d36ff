"""Benchmarks. As a regular package, it cannot be shadowed by an installed one of its name."""
