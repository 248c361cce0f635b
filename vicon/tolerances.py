"""Tolerances that more than one layer needs, each with its reason.

A tolerance that one file needs is named at the top of that file.
"""

from vicon.arrays import EPS

DEFAULT_TOL = 1e-8  # the default of `solve(tol=)`: about the square root of the machine's precision
VERIFY_TOL = 1e-6  # of `verify`, whose points come from other solvers or from printed tables

# The relative error that a short chain of floating-point operations may leave, with room to spare.
# Data that differ by less count as equal, and a sum that cancels to less counts as zero.
ROUNDING = 64 * EPS

# Stand-ins for zero and infinity whose products and quotients with ordinary numbers stay finite.
TINY = 1e-290
HUGE = 1e290

# An entry comes no nearer than this to a pole of F, and from there on counts as on its bound. The
# slope 1 / x of a logarithm must stay finite, also after scaling.
NEAREST_TO_POLE = 1e-250
