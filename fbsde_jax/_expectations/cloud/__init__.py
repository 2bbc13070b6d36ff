"""Expectations by least squares on samples of X."""
