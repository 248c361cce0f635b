"""Monotonicity for whole ranges of the parameters' values."""
