"""The set of all equilibria around one of them, and its description for CVXPY."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.certify.inexact import Unproved
from vicon.certify.polytope import Polytope
from vicon.certify.solution_set import Premises, solution_set
from vicon.interrupts import Clock
from vicon.numeric.instance import Derived, Instance, Leeway
from vicon.numeric.kkt import kkt_of, system_of
from vicon.proofs.monotonicity import structure
from vicon.selection import reduction
from vicon.selection.exact_point import exact_point
from vicon.selection.leeway import second_solution
from vicon.solving.choice import monotone_form
from vicon.solving.evidence import check_bare
from vicon.solving.outcome import Outcome
from vicon.solving.task import Task


@dataclass
class _KnownSet:
    found: Polytope | str | None = None  # or why there is none
    z: Array | None = None  # the solution that it was derived from, with its multipliers


@Derived
def _known_set(instance: Instance) -> _KnownSet:
    return _KnownSet()


def equilibrium_set(outcome: Outcome) -> Polytope:
    """The set around a solved outcome's point. Raises `Unproved` if it is not explicit."""
    known = _known_set(outcome.task.inner)
    if known.found is None:
        try:
            known.found, known.z = _derive(outcome), outcome.z
        except Unproved as reason:
            known.found = str(reason)
    if isinstance(known.found, str):
        raise Unproved(known.found)
    return known.found


def leeway_of(instance: Instance) -> Leeway | None:
    """What rounding leaves open beside the set, if the set has been derived or the model knows."""
    if instance.family.leeway is not None:
        return instance.family.leeway()
    return None if _known_set(instance).z is None else _second_solution(instance)


@Derived
def _second_solution(instance: Instance) -> Leeway | None:
    known = _known_set(instance)
    assert known.z is not None and isinstance(known.found, Polytope)
    return second_solution(system_of(instance), known.z, known.found)


def _derive(outcome: Outcome) -> Polytope:
    assert outcome.x is not None
    inner = outcome.task.inner
    monotone, size = (
        monotone_form(Task(inner), check=False).inner,
        (inner.plain or inner).layout.size,
    )
    proved, system = structure(monotone), system_of(monotone)
    if not proved.monotone:
        raise Unproved("F is not proved monotone")
    if proved.strict:
        return Polytope.point(outcome.x, size)
    z, residual = outcome.z, outcome.result.residual
    if monotone is not inner or z is None:
        checked = check_bare(monotone, outcome.x, Clock())
        z, residual = checked.z, checked.residual
    if not (at := exact_point(system, z, residual)).is_exact:
        checked = check_bare(monotone, z[: len(outcome.x)], Clock())
        at = exact_point(system, checked.z, checked.residual)
    premises = Premises(proved.invariants, proved.affine_given_invariants)
    return solution_set(system, kkt_of(monotone), at, premises, size, reduction)


@dataclass(frozen=True, eq=False)
class Description:
    """Linear constraints on the entries of x that differ between equilibria."""

    constraints: list[cp.Constraint]
    hidden: cp.Variable | None  # the coordinates of the set that are not among those entries
    interior: Array  # the entries, and then the hidden ones, at a point inside the set


def describe(polytope: Polytope, y: cp.Expression) -> Description:
    """`y` stands for the entries `polytope.free` of x."""
    free, origin, found = polytope.free, polytope.origin[polytope.free], []
    is_own = np.isin(polytope.coordinates, free)
    own, others = np.searchsorted(free, polytope.coordinates[is_own]), np.flatnonzero(~is_own)
    hidden = cp.Variable(len(others), name="multipliers") if len(others) else None

    def times_t(matrix: Array) -> cp.Expression:
        matrix = sparse.csc_array(matrix)
        total = matrix[:, is_own] @ (y[own] - origin[own]) if len(own) else 0
        return total if hidden is None else total + matrix[:, others] @ hidden

    for bound, sign in ((polytope.lower[free], -1), (polytope.upper[free], 1)):
        if (at := np.flatnonzero(np.isfinite(bound))).size:
            found.append(sign * y[at] <= sign * bound[at])
    if (at := np.setdiff1d(np.arange(len(free)), own)).size:
        found.append(y[at] - origin[at] == times_t(polytope.directions.value[free[at]]))
    if (at := np.flatnonzero(~np.isin(polytope.entries, free))).size:
        found.append(times_t(polytope.rows.value[at]) <= polytope.room[at])
    inside = np.r_[polytope.at(polytope.interior)[free], polytope.interior[others]]
    return Description(found, hidden, inside)


def constraints_on(polytope: Polytope, x: cp.Expression) -> list[cp.Constraint]:
    """The whole set, as constraints on the user's entries of x."""
    fixed = np.setdiff1d(np.arange(polytope.declared), polytope.free)
    found = [x[fixed] == polytope.origin[fixed]] if len(fixed) else []
    return found + (describe(polytope, x[polytope.free]).constraints if polytope.dimension else [])
