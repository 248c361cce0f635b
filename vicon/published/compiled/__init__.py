"""The published recursion as one Numba loop, which reads the model as data."""
