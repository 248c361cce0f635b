"""The one door to each outside solver: HiGHS, the conic solvers, factorisations and Numba."""
