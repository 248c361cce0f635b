"""Taking a solver's equilibrium on to one that is exact up to rounding.

A solver leaves small numbers where the truth has zeros: an entry just off its bound, or a force
just above nothing. Here such entries are put on their bounds and such forces are asked to vanish,
and Gauss-Newton steps solve the resulting equations. There may be more equations than unknowns,
and they have a solution only if the guess was right. So guesses are tried from the boldest down,
and `certify/contacts.py` says whether one has worked.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import Array, dense
from vicon.certify.contacts import CLEAR, Contacts, contacts
from vicon.engines.scaling import Scaling
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, LiftedJacobian, assemble
from vicon.numeric.kkt import System
from vicon.tolerances import ROUNDING

# The relative sizes up to which a distance from a bound, and a force, are guessed to be zero.
_GUESSES = ((1e-6, 1e-7), (1e-6, 1e-11), (1e-9, 1e-11), (1e-9, 0.0), (CLEAR, 0.0), (0.0, 0.0))
_STEPS = 8
_DAMPING = 1e-9  # singular values below this hardly move a sparse step


def exact_point(system: System, z: Array, residual: float) -> Contacts:
    """The contacts at an exact solution near z, or if none is found, at z itself."""
    best = contacts(system, z, residual)
    if system.domain.cones:
        return best
    for _ in range(2):  # the first round's steps can bring new entries near zero
        tried: set[bytes] = set()
        start, scaling = best, Scaling.balanced(system, best.z)
        for distance, force in _GUESSES:
            point, rows = _guess(system, start.z, scaling.unit * distance, scaling.force * force)
            if (key := point.tobytes() + rows.tobytes()) in tried:
                continue
            tried.add(key)
            found = contacts(system, _solved(system, point, rows), residual)
            if found.is_clear or (found.is_exact and not best.is_exact):
                best = found
            if found.is_clear:
                break
        if np.array_equal(best.z, start.z):
            break
    return best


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
        if not ROUNDING / 16 < error < np.inf or (step > 1 and error > before / 2):
            break
        units = np.abs(z) * ((lower < z) & (z < upper))
        matrix = system.operator.jacobian(z).scaled(weights, units)
        moved = z - units * _least_squares(matrix, np.where(rows, weights * value, 0.0))
        if not np.isfinite(moved).all():
            break
        z = np.clip(np.where(np.abs(moved) <= np.sqrt(ROUNDING) * units, 0.0, moved), lower, upper)
    return z


def _least_squares(matrix: Jacobian, right: Array) -> Array:
    size = len(right)
    if size <= ALWAYS_DENSE or not matrix.is_sparse:
        whole = dense(matrix.whole())
        return (
            np.linalg.lstsq(whole, right, CLEAR)[0] if np.isfinite(whole).all() else right * np.nan
        )
    # [[a, J], [-J', a]] (r, x) = (b, 0) gives (J' J + a^2) x = J' b, without forming J' J.
    own, every = matrix.lifted, np.arange(2 * size)
    rows, columns = own.rows + size * (own.rows >= size), own.columns + size
    corner = LiftedJacobian(replace(own, rows=rows, columns=columns, shape=(2 * size, 2 * size)))
    both = assemble([(1.0, corner, every), (-1.0, corner.T, every)], 2 * size)
    return both.plus(np.full(2 * size, _DAMPING)).solver()(np.r_[right, 0 * right])[size:]
