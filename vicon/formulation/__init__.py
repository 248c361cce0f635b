"""From CVXPY objects to numerical instances, by way of the graph."""
