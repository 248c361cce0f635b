"""Games and variational inequalities, in CVXPY's terms."""
