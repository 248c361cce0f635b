"""Taking a solver's equilibrium on to one that is exact up to rounding.

A solver leaves small numbers where the truth has zeros: an entry just off its bound, or a force
just above nothing. Here such entries are put on their bounds and such forces are asked to vanish,
and Gauss-Newton steps solve the resulting equations. There may be more equations than unknowns,
and they have a solution only if the guess was right. So guesses are tried from the boldest down,
and `certify/active_set.py` says whether one has worked.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from vicon.arrays import Array, largest
from vicon.certify.active_set import CLEAR, ActiveSet, active_set
from vicon.engines.scaling import Scaling
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, selection
from vicon.numeric.kkt import System
from vicon.tolerances import DEFAULT_TOL, ROUNDING

# The relative sizes up to which a distance from a bound, and a force, are guessed to be zero.
_GUESSES = ((1e-6, 1e-7), (1e-6, 1e-11), (1e-9, 1e-11), (1e-9, 0.0), (CLEAR, 0.0), (0.0, 0.0))
_STEPS = 8
_SOLVED = ROUNDING / 16  # the share of its terms that is left of an equation after a right guess
_MOST_DENSE = 300  # unknowns or equations, for which a step is solved for directly
_ITERATIONS = 200  # for a larger step. It need only gain a few digits.


def exact_point(system: System, z: Array, residual: float) -> ActiveSet:
    """The active set at an exact solution near z, or if none is found, at z itself."""
    best = active_set(system, z, residual)
    if system.domain.cones or (best.is_clear and len(z) > ALWAYS_DENSE):
        return best
    for _ in range(2):  # the first round's steps can bring new entries near zero
        tried: set[bytes] = set()
        start, scaling = best, Scaling.balanced(system, best.z)
        for distance, force in _GUESSES:
            point, rows = _guess(system, start.z, scaling.unit * distance, scaling.force * force)
            if (key := point.tobytes() + rows.tobytes()) in tried:
                continue
            tried.add(key)
            found = active_set(system, _solved(system, point, rows), residual)
            if best.is_clear and _defect(system, found) > max(_defect(system, best), _SOLVED):
                continue  # a small force has only been hidden among large terms
            if found.is_clear or (found.is_exact and not best.is_exact):
                best = found
            if found.is_clear:
                break
        if np.array_equal(best.z, start.z):
            break
    return best


def sharpened(system: System, z: Array) -> Array:
    """A point that misses its equations only in the last digits, moved to meet them."""
    zeros = np.zeros(len(z))
    force = DEFAULT_TOL * system.operator.magnitude(z)
    return _solved(system, z, _guess(system, z, zeros, force)[1])


def _defect(system: System, at: ActiveSet) -> float:
    """The greatest share of its terms that is left of a force which counts as zero."""
    is_tie = (at.force == 0) & (at.terms > 0)
    return largest(system.operator(at.z)[is_tie] / at.terms[is_tie])


def _guess(system: System, z: Array, distance: Array, force: Array) -> tuple[Array, Array]:
    """The point with its nearly zero distances closed, and the rows of G that should vanish."""
    lower, upper, value = system.domain.lower, system.domain.upper, system.operator(z)
    terms = system.operator.magnitude(z)
    # Of a force and a distance, the relatively smaller is the error.
    pushed = np.abs(value) / np.where(terms > 0, terms, np.inf) * np.abs(z)
    reach = np.maximum(distance, np.where(np.abs(value) > ROUNDING * terms, pushed, 0))
    point = np.where(np.abs(z) <= distance, np.clip(0, lower, upper), z)
    point = np.where(z - lower <= np.where(value > 0, reach, distance), lower, point)
    point = np.where(upper - z <= np.where(value < 0, reach, distance), upper, point)
    presses = ((point == lower) & (value > force)) | ((point == upper) & (value < -force))
    return point, ~presses & (lower < upper)


def _solved(system: System, z: Array, rows: Array) -> Array:
    """Steps of least relative size, in the entries that are neither zero nor on a bound."""
    lower, upper, error = system.domain.lower, system.domain.upper, np.inf
    for step in range(_STEPS):
        checkpoint()
        value, terms = system.operator(z), system.operator.magnitude(z)
        weights = np.where(rows & (terms > 0), 1 / terms, 0.0)
        before, error = error, np.abs(weights * value)[rows].max(initial=0.0)
        if not _SOLVED < error < np.inf or (step > 1 and error > before / 2):
            break
        free, at = np.flatnonzero((lower < z) & (z < upper) & (z != 0)), np.flatnonzero(weights)
        units, pick = np.abs(z[free]), (selection(at, len(z)), selection(free, len(z)).T)
        matrix = system.operator.jacobian(z).between(*pick).scaled(weights[at], units)
        if not (len(free) and np.isfinite(matrix.absolute @ units).all()):
            break
        moved = z[free] - units * _least_squares(matrix, (weights * value)[at], len(free))
        z = z.copy()
        z[free] = np.where(np.abs(moved) <= np.sqrt(ROUNDING) * units, 0.0, moved)
        z = np.clip(z, lower, upper)
    return z


def _least_squares(matrix: Jacobian, right: Array, size: int) -> Array:
    if max(size, len(right)) <= _MOST_DENSE:
        return np.linalg.lstsq(matrix.dense(), right, CLEAR)[0]
    products = LinearOperator((len(right), size), matrix.__matmul__, matrix.T.__matmul__)
    return lsmr(products, right, maxiter=_ITERATIONS)[0]
