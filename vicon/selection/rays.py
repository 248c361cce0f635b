"""The search for a ray of equilibria along which a cost keeps falling.

The candidates are rays of the set's recession cone: the steepest for the cost's gradient, those
along which its curved terms stay level, and for a quadratic the extreme rays and the mixtures of
two along which it bends down. `certify/optimum.py` decides whether one of them is a proof.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, dense
from vicon.backends import highs
from vicon.certify import optimum
from vicon.certify.inexact import Inexact
from vicon.certify.optimum import Minimum
from vicon.certify.polytope import Polytope
from vicon.certify.quadratic import Quadratic
from vicon.certify.rays import affine_nodes
from vicon.certify.vertices import Skeleton
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram
from vicon.numeric.instance import Instance

_LEVEL = 1e-3  # a form that changed by less than this share of its terms is guessed to stay level


def falling_ray(
    goal: Instance, polytope: Polytope, far: Array | None = None, skeleton: Skeleton | None = None
) -> Minimum | None:
    """A proof that the cost has no minimum, if one is found. `far` is where iterates ran to."""
    found = []
    for t, ray in _candidates(goal, polytope, far, skeleton):
        checkpoint()
        if (proof := optimum.of_ray(goal, polytope, t, ray)) is not None:
            if proof.cost == -np.inf:
                return proof
            found.append(proof)
    if not found:
        return None
    # The limit along one ray is only an estimate of the least that the cost approaches.
    seen = np.nan if far is None else goal.cost_values(far)[0]
    return Minimum(None, float(np.nanmin([seen, *(proof.cost for proof in found)])))


def _candidates(
    goal: Instance, polytope: Polytope, far: Array | None, skeleton: Skeleton | None
) -> Iterator[tuple[Array, Array | None]]:
    assert goal.costs is not None
    inside, directions = polytope.interior, polytope.directions
    gradient = np.nan_to_num(goal.operator(polytope.at(inside)), posinf=0.0, neginf=0.0)
    slope, cone = gradient @ directions.value, polytope.program.recession()
    yield inside, highs.solve(replace(cone, cost=slope)).ray
    is_quadratic = optimum.degrees(goal.space, goal.costs, polytope)[0] <= 2
    f = optimum.expansion(goal, polytope) if is_quadratic else None
    if f is not None:
        yield inside, steepest(cone, f.matrix.value, slope)
    if far is not None:
        way, forms = far - polytope.origin, affine_nodes(goal.space, goal.costs)[1]
        level = Inexact.data(level_rows(forms, way)) @ directions
        yield inside, steepest(cone, level.value, -way @ directions.value)
        yield inside, steepest(cone, level.value, slope)
    if skeleton is not None and f is not None:
        yield from _extreme_candidates(f, polytope, skeleton)


def falling_quadratic(
    f: Quadratic, polytope: Polytope, skeleton: Skeleton | None
) -> Minimum | None:
    """A proof that a quadratic has no lower bound, if one is found."""
    inside = polytope.interior
    flat = steepest(polytope.program.recession(), f.matrix.value, dense(f.slope.value)[0])
    extreme = () if skeleton is None else _extreme_candidates(f, polytope, skeleton)
    proofs = (optimum.of_quadratic_ray(f, polytope, *c) for c in chain([(inside, flat)], extreme))
    return next(filter(None, proofs), None)


def _extreme_candidates(
    f: Quadratic, polytope: Polytope, skeleton: Skeleton
) -> Iterator[tuple[Array, Array]]:
    rays = dense(skeleton.rays.value).T
    points = np.array([vertex.t for vertex in skeleton.vertices])
    for ray in rays:
        yield points[np.argmin(points @ (f.matrix.value @ ray))], ray
    bends = rays @ (f.matrix.value @ rays.T)
    for a, b in combinations(range(len(rays)), 2):
        if bends[a, b] < 0 and bends[a, b] ** 2 > bends[a, a] * bends[b, b]:
            share = -bends[a, b] / bends[b, b] if bends[b, b] > 0 else 1 - bends[a, a] / bends[a, b]
            yield polytope.interior, rays[a] + share * rays[b]


def level_rows(matrix: Matrix, way: Array) -> Matrix:
    """The rows that hardly change along the way."""
    reach = np.abs(way).max(initial=0.0) * (abs(matrix) @ np.ones(len(way)))
    return sparse.csr_array(matrix)[np.flatnonzero(np.abs(matrix @ way) <= _LEVEL * reach)]


def steepest(cone: LinearProgram, level: Matrix, cost: Array) -> Array | None:
    """A ray of the cone along which the cost falls, and these rows stay level."""
    zeros = np.zeros(level.shape[0])
    program = LinearProgram.of(
        sparse.vstack([cone.matrix, sparse.csr_array(level)]),
        row_lower=np.r_[cone.row_lower, zeros],
        row_upper=np.r_[cone.row_upper, zeros],
        lower=cone.lower,
        upper=cone.upper,
        cost=cost,
    )
    return highs.solve(replace(program, rounding=cone.rounding)).ray
