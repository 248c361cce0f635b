"""From CVXPY trees to a graph of linear maps and SymPy kernels, and its derivatives."""
