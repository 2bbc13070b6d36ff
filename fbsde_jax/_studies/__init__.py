"""Many solves at once: sweeps, convergence studies and sample paths."""
