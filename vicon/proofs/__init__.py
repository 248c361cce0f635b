"""Proofs and refutations of monotonicity and convexity, and the constants that follow."""
