"""The dual gap of a point x: the greatest F(y)'(x - y) over all feasible y."""

from __future__ import annotations

from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.backends.conic import ProjectionFailed
from vicon.numeric.instance import Instance
from vicon.proofs.bounds.definite import Form, diagonal
from vicon.proofs.proof import proof_of
from vicon.proofs.refutation.descent import MOST_STEPS, Function, Slice, descend
from vicon.proofs.refutation.sampling import sampler_of

MOST_DENSE = 1500  # variables, for steps that write out a Hessian
_SHARES = (0.5, 0.1, 0.01, 1e-3)  # of a diagonal Newton step


def nearest_feasible(instance: Instance, x: Array) -> Array:
    sampler = sampler_of(instance)
    try:
        return x if sampler.contains(x) else sampler.settle(instance.feasible.project(x))
    except ProjectionFailed:
        return sampler.toward(sampler.centre, x)


def dual_gap(
    instance: Instance, x: Array, inside: Array, passes: bool
) -> tuple[float, Literal["exact", "lower bound"]]:
    """The greatest F(y)'(x - y): a concave program if F is affine and monotone."""
    sampler, operator, size = sampler_of(instance), instance.operator, len(x)

    def value(y: Array) -> float:
        if np.array_equal(y, x):  # also at a kink, where F has many values
            return 0.0
        found = sampler.value(y)
        return np.inf if found is None else float(found @ (y - x))

    def gradient(y: Array) -> Array:
        if (jacobian := sampler.jacobian(y)) is None:
            return np.full(size, np.nan)
        return operator(y) + jacobian.T @ (y - x)

    def hessian(y: Array) -> Array:
        jacobian = sampler.jacobian(y)
        return (
            np.full((size, size), np.nan)
            if jacobian is None
            else jacobian.dense() + jacobian.dense().T
        )

    part = Slice(instance, np.arange(size), inside, set())
    proof = proof_of(instance) if operator.is_affine else None
    if (
        proof is not None
        and not proof.is_partial
        and (size <= MOST_DENSE or proof.sharpest.is_skew)
    ):
        skew = proof.sharpest.is_skew and proof.sharpest.count == size
        curvature = sparse.csr_array((size, size)) if skew else _curvature(proof.sharpest)
        status, y = part.step(inside, gradient(inside), curvature)
        if status == cp.OPTIMAL:
            return -min(value(sampler.settle(y)), value(inside)) + 0.0, "exact"
        # At a rounded equilibrium, a slope of -1e-9 along a ray is no news.
        if status == cp.UNBOUNDED and not passes:
            return np.inf, "exact"
        found = [part.step(inside, gradient(inside), curvature, 1.0)[1]]
    else:
        found = [min(_trial_points(instance, inside), key=value, default=inside)]
        if size <= MOST_DENSE // 3 and not passes:
            function = Function(value, gradient, hessian, False)
            steps = int(np.clip(1000 // size, 2, MOST_STEPS // 3))
            found += [descend(function, part, y, False, steps)[1] for y in (inside, *found)]
    return -min(map(value, (inside, *found))) + 0.0, "lower bound"


def _trial_points(instance: Instance, x: Array) -> list[Array]:
    """Feasible points all over X, on the way to some of those, and against F from x."""
    sampler = sampler_of(instance)
    found = list(filter(sampler.contains, sampler.points(int(np.clip(2000 // len(x), 2, 30)), 1)))
    found += [x + share * (y - x) for y in found[:3] for share in (0.5, 0.1, 1e-3)]
    if (jacobian := sampler.jacobian(x)) is not None:
        own = diagonal(jacobian)
        move = np.nan_to_num(-instance.operator(x) / np.where(own > 0, own, np.inf))
        found += filter(sampler.contains, (sampler.toward(x, x + t * move) for t in _SHARES))
    return found


def _curvature(form: Form) -> Array:
    """J + J' along the directions of X, as a semidefinite matrix."""
    matrix = np.zeros((form.size, form.size))
    if form.count:
        along = form.balanced - form.normals @ form.normals.T
        values, vectors = np.linalg.eigh(along)
        root = (
            vectors
            * np.sqrt(np.where(values > form.tolerance, 2 * values, 0))
            / form.units[:, None]
        )
        matrix[np.ix_(form.free, form.free)] = root @ root.T
    return matrix
