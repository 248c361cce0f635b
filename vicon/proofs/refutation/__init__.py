"""Searches for feasible points that refute monotonicity or convexity."""
