"""The report on any point: residual, infeasibility, dual gap, regrets and best responses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense, largest
from vicon.numeric.convex import ProjectionFailed
from vicon.numeric.instance import Instance, Role
from vicon.numeric.program import Program
from vicon.verify.check import residual_at
from vicon.verify.convexity import unproved_roles
from vicon.verify.definite import Form, diagonal
from vicon.verify.descent import MOST_STEPS, Function, Slice, descend, minimise
from vicon.verify.proof import proof_of
from vicon.verify.records import Point, Verification
from vicon.verify.sampling import sampler_of

_MOST_DENSE = 1500  # variables, for steps that write out a Hessian
_SHARES = (0.5, 0.1, 0.01, 1e-3)  # of a diagonal Newton step


# (instance, the player's number, x, x made feasible) -> (regret, x with the best response)
Respond = Callable[[Instance, int, Array, Array], tuple[float, Array | None]]


def verify(
    instance: Instance, x: Array, respond: Respond | None = None, tol: float = 1e-6
) -> Verification:
    """`respond` finds best responses where the costs are not smooth."""
    with np.errstate(all="ignore"):
        residual = float(residual_at(instance, x))
        inside = _nearest(instance, x)
        passes = residual <= tol
        respond = respond or partial(_response, is_stationary=passes)
        regrets = responses = None
        if instance.roles:
            found = [respond(instance, k, x, inside) for k in range(len(instance.roles))]
            regrets = tuple(regret for regret, _ in found)
            responses = tuple(
                _as_point(instance, role, y)
                for role, (_, y) in zip(instance.roles, found, strict=True)
            )
            passes = passes and not _someone_gains(instance, x, found, tol)
        gap, side = _dual_gap(instance, x, inside, passes)
        return Verification(
            passes, residual, _infeasibility(instance, x), gap, side, regrets, responses
        )


def _nearest(instance: Instance, x: Array) -> Array:
    sampler = sampler_of(instance)
    try:
        return x if sampler.contains(x) else sampler.settle(instance.feasible.project(x))
    except ProjectionFailed:
        return sampler.toward(sampler.centre, x)


def _infeasibility(instance: Instance, x: Array) -> float:
    feasible, linear = instance.feasible, instance.feasible.linear
    gaps = linear.rows @ x - linear.rhs
    found = [feasible.lower - x, x - feasible.upper, np.where(linear.equal, np.abs(gaps), gaps)]
    found += [feasible.smooth_rows(x), *sampler_of(instance).conic_residuals(x)]
    # An atom is undefined outside its domain, whose own constraint then gives the distance.
    return largest(np.fmax(np.concatenate(found), 0))


def _response(
    instance: Instance, number: int, x: Array, inside: Array, is_stationary: bool
) -> tuple[float, Array | None]:
    """A player's regret, and x with their best response in it."""
    role, operator = instance.roles[number], instance.operator
    assert instance.costs is not None and isinstance(operator, Program)
    cost = Program(instance.space, instance.costs.take(np.array([number])))
    slope = Program(instance.space, operator.forms.take(role.index).scale(1 / role.weight))

    def value(y: Array) -> float:
        found = float(cost(y)[0])
        return np.inf if np.isnan(found) else found

    is_convex = not any(other is role for other in unproved_roles(instance))
    is_large = len(role.index) > _MOST_DENSE
    if is_large and is_convex and is_stationary and np.isfinite(value(x)):
        return 0.0, x

    def hessian(y: Array) -> Matrix:
        jacobian = slope.jacobian(y)
        if is_large:  # the line search makes up for the aggregates
            return sparse.csr_array(jacobian.base[:, role.index])
        own = dense(jacobian.base[:, role.index])
        return (
            own if jacobian.right is None else own + jacobian.left @ jacobian.right[:, role.index]
        )

    is_exact = not is_large or slope.jacobian(inside).left is None
    function = Function(value, slope, hessian, is_exact and (operator.is_affine or slope.is_affine))
    rivals = {other.title for other in instance.roles if other is not role} - {role.title}
    # Rounded rivals may leave a shared constraint no room at all.
    for base in (x, inside):
        part = Slice(instance, role.index, base, rivals)
        found = minimise(function, part, x, is_convex)
        if found and is_stationary and is_convex:
            # A player who is indifferent along a ray gains without end from a slope of 1e-16.
            radius = np.maximum(part.lengths, np.abs(x[role.index]))
            if found[0] == -np.inf or (np.abs(found[1] - x)[role.index] > 1e3 * radius).any():
                part.confine(radius)
                found = minimise(function, part, x, is_convex)
        if found:
            least, y = found
            if least == -np.inf:
                return np.inf, None
            if least == np.inf:
                break
            return max(value(x) - least, 0.0), y
    return (0.0, x) if np.isfinite(value(x)) else (np.inf, None)


def _as_point(instance: Instance, role: Role, y: Array | None) -> Point | None:
    if y is None:
        return None
    layout = instance.layout
    if "holders" not in instance.cache:
        instance.cache["holders"] = np.zeros(len(y), int)
        for key, index in layout.index.items():
            instance.cache["holders"][index] = key
    keys = dict.fromkeys(instance.cache["holders"][role.index].tolist())
    variables = [layout.variables[key] for key in keys]
    return {v: y[layout.index[v.id]].reshape(v.shape, order="F") for v in variables}


def _someone_gains(
    instance: Instance, x: Array, found: list[tuple[float, Array | None]], tol: float
) -> bool:
    """Whether a distant deviation gains more than an error of `tol` in x can explain."""
    assert instance.costs is not None
    operator, lengths = instance.operator, sampler_of(instance).lengths
    inside = np.clip(x, instance.feasible.lower, instance.feasible.upper)
    error = operator.magnitude(inside) + operator.jacobian(inside).absolute @ (np.abs(x) + lengths)
    rounding = 64 * EPS * Program(instance.space, instance.costs).magnitude(inside)
    doubtful = {id(role) for role in unproved_roles(instance)}
    for role, (regret, y), noise in zip(instance.roles, found, rounding, strict=True):
        if y is None:  # on a convex cost, a slope within the tolerance can fall without end
            if id(role) in doubtful:
                return True
            continue
        move = np.abs(y - x)[role.index]
        distant = (move > np.sqrt(tol) * np.maximum(lengths, np.abs(x))[role.index]).any()
        if distant and regret > 10 * tol * (error[role.index] @ move) / role.weight + noise:
            return True
    return False


def _dual_gap(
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
    if proof is not None and (size <= _MOST_DENSE or proof.sharpest.is_skew):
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
        if size <= _MOST_DENSE // 3 and not passes:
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
