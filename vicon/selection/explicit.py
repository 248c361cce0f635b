"""The set of all equilibria around one of them, and its description for CVXPY."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.backends import highs
from vicon.certify.inexact import Unproved
from vicon.certify.polytope import Polytope
from vicon.certify.solution_set import Premises, solution_set
from vicon.interrupts import Clock
from vicon.linear_program import LinearProgram
from vicon.numeric.instance import Derived, Instance, Leeway
from vicon.numeric.kkt import System, kkt_of, system_of
from vicon.proofs.kinked import is_strict_game
from vicon.proofs.monotonicity import structure
from vicon.selection import reduction
from vicon.selection.exact_point import exact_point
from vicon.selection.leeway import second_solution
from vicon.solving.choice import monotone_form
from vicon.solving.evidence import Checked, check_bare
from vicon.solving.outcome import Outcome
from vicon.solving.task import Task
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_FAR = 1e3  # a factor by which terms must shrink for the set to be derived again


@dataclass
class _KnownSet:
    found: Polytope | str | None = None  # or why there is none
    z: Array | None = None  # the solution that it was derived from, with its multipliers


@Derived
def _known_set(instance: Instance) -> _KnownSet:
    return _KnownSet()


def equilibrium_set(outcome: Outcome, clock: Clock) -> Polytope:
    """The set around a solved outcome's point. Raises `Unproved` if it is not explicit."""
    known = _known_set(outcome.task.inner)
    if known.found is None:
        try:
            known.found, known.z = _derive(outcome, clock), outcome.z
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


def _derive(outcome: Outcome, clock: Clock) -> Polytope:
    assert outcome.x is not None
    inner = outcome.task.inner
    monotone, size = monotone_form(Task(inner), check=False).inner, len(inner.declared_entries)
    proved, system = structure(monotone), system_of(monotone)
    if proved.strict or is_strict_game(inner):
        return Polytope.point(outcome.x, size)
    if not proved.monotone:
        raise Unproved("the model is not proved monotone")
    premises = Premises(proved.invariants, proved.affine_given_invariants)

    def around(known: Checked) -> Polytope:
        if not (at := exact_point(system, known.z, known.residual)).is_exact:
            known = check_bare(monotone, known.z[: system.size], clock)
            at = exact_point(system, known.z, known.residual)
        return solution_set(system, kkt_of(monotone), at, premises, size, reduction)

    if monotone is inner and outcome.z is not None:
        first = Checked(outcome.z, outcome.result.residual)
    else:
        first = check_bare(monotone, outcome.x, clock)
    found = around(first)
    # The whole set inherits its origin's rounding, and a solver may stop very far out in it.
    smallest = np.clip(0, found.lower, found.upper)
    if not found.dimension or _growth(system, first.z, smallest, found.origin) <= _FAR:
        return found
    x = _nearest(found, smallest)
    if _growth(system, first.z, x, found.origin) > _FAR:
        with suppress(Unproved):
            found = around(check_bare(monotone, x, clock))
    if ROUNDING * _growth(system, first.z, x, found.origin) > DEFAULT_TOL:
        raise Unproved("the equilibrium found is too far out to describe the others")
    return found


def _growth(system: System, z: Array, near: Array, far: Array) -> float:
    """The greatest factor by which a row's terms grow between two x, at z's multipliers."""
    small, large = (system.operator.magnitude(np.r_[x, z[len(x) :]]) for x in (near, far))
    return largest((large / small)[(small > 0) & np.isfinite(small)])


def _nearest(polytope: Polytope, target: Array) -> Array:
    """The equilibrium nearest to the target in the 1-norm, by a program in t and the distances."""
    base, moves = polytope.program, sparse.csr_array(polytope.directions.value[polytope.free])
    offset, eye = (polytope.origin - target)[polytope.free], sparse.eye_array(moves.shape[0])
    zeros = np.zeros(len(offset))
    program = LinearProgram.of(
        sparse.block_array([[base.matrix, None], [moves, -eye], [-moves, -eye]]),
        row_upper=np.r_[base.row_upper, -offset, offset],
        lower=np.r_[base.lower, zeros],
        upper=np.r_[base.upper, zeros + np.inf],
        cost=np.r_[np.zeros(base.size), zeros + 1],
    )
    if (found := highs.solve(program).x) is None:
        raise Unproved("a linear program failed")
    return polytope.at(found[: base.size])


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


def coordinates(polytope: Polytope, described: Array) -> Array:
    """The t for values of the entries and the hidden variable of the set's `Description`."""
    free, is_own = polytope.free, np.isin(polytope.coordinates, polytope.free)
    own, t = polytope.coordinates[is_own], np.zeros(polytope.size)
    t[is_own] = described[np.searchsorted(free, own)] - polytope.origin[own]
    t[~is_own] = described[len(free) :][: (~is_own).sum()]
    return t


def constraints_on(polytope: Polytope, x: cp.Expression) -> list[cp.Constraint]:
    """The whole set, as constraints on the user's entries of x."""
    fixed = np.setdiff1d(np.arange(polytope.declared), polytope.free)
    found = [x[fixed] == polytope.origin[fixed]] if len(fixed) else []
    return found + (describe(polytope, x[polytope.free]).constraints if polytope.dimension else [])
