"""Convexity of each cost in its player's own variables, and of a selection objective."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.errors import NotMonotoneError
from vicon.numeric.instance import Derived, Instance, Role
from vicon.numeric.program import Program
from vicon.proofs.bounds.decomposition import decomposition_of
from vicon.proofs.bounds.definite import diagonal
from vicon.proofs.bounds.region import region_of
from vicon.proofs.monotonicity import describe_point
from vicon.proofs.proof import proof_of, prove, shared_proof
from vicon.proofs.refutation.sampling import sampler_of
from vicon.proofs.refutation.witness import Search, Witness, witness_of
from vicon.symbolic import trees
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Reader

_MOST_SEARCHES = 4  # players for whom a thorough search is made
_MOST_GLANCES = 40  # players for whom a proof may fail, and a short search is made
_MOST_TERMS = 200


def unproved_costs(instance: Instance) -> list[str]:
    """The titles of the players whose cost is not proved convex in their own variables."""
    return [role.title for role in unproved_roles(instance)]


@Derived
def unproved_roles(instance: Instance) -> list[Role]:
    """Cheap arguments come first: each cost's own convexity may make a proof for all needless."""
    if not instance.roles or proof_of.known(instance) or shared_proof(instance, thorough=False):
        return []
    decomposition = decomposition_of(instance)
    if decomposition is None or len(instance.roles) == 1:
        return [] if shared_proof(instance) else list(instance.roles)
    plain = np.zeros(decomposition.size, bool)
    if decomposition.is_affine:
        plain = diagonal(decomposition.linear) >= 0
    doubtful: list[Role] = []
    is_plain = (instance.roles.counts == 1) & instance.roles.reduce(np.logical_and, plain)
    for role in map(instance.roles.__getitem__, np.flatnonzero(~is_plain).tolist()):
        if len(doubtful) >= _MOST_GLANCES or not prove(decomposition, role.index, persist=False):
            doubtful.append(role)
    # One cost that is not convex settles what can be said of the game.
    for role in doubtful[:_MOST_SEARCHES]:
        if Search(instance, role.index).glance:
            return [role, *(other for other in doubtful if other is not role)]
    if not doubtful or shared_proof(instance):
        return []
    found: list[Role] = []
    for role in doubtful:
        if len(found) >= _MOST_SEARCHES or not prove(decomposition, role.index):
            found.append(role)
    return found


def require_convex_costs(instance: Instance) -> None:
    """Raise NotMonotoneError if a cost is shown not to be convex in its player's variables."""
    if complaint := _complaint(instance):
        raise NotMonotoneError(complaint)


@Derived
def _complaint(instance: Instance) -> str:
    roles = unproved_roles(instance)
    if len(roles) > _MOST_SEARCHES:  # the most suspect first
        sampler, least = sampler_of(instance), np.zeros(instance.feasible.size)
        for jacobian in filter(None, map(sampler.jacobian, sampler.points(12, farthest=3))):
            least = np.fmin(least, np.sign(diagonal(jacobian)))
        roles = sorted(roles, key=lambda role: least[role.index].min())
    searches = [(role, Search(instance, role.index)) for role in roles[:_MOST_GLANCES]]
    for role, search in searches:
        if witness := search.glance:
            return _message(instance, role, witness)
    for role, search in searches[:_MOST_SEARCHES]:
        if witness := search.result:
            return _message(instance, role, witness)
    return ""


def _message(instance: Instance, role: Role, witness: Witness) -> str:
    payoff = role.sign < 0
    noun, shape = ("payoff", "concave") if payoff else ("cost", "convex")
    names = instance.layout.names(role.index[:4].tolist()) + ["..."] * (len(role.index) > 4)
    own = f"variable{'s' * (len(role.index) > 1)} {', '.join(names)}"
    term, second, x = _culprit(instance, role, witness)
    places = np.concatenate([instance.layout.index[v.id] for v in trees.variables([term])])
    where = describe_point(instance, x, np.sort(places))
    if second < 0:
        line = " along a feasible direction" * (len(role.index) > 1)
        fault = f"has second derivative {role.sign * second:.4g}{line} at {where}"
    else:
        fault = f"has a pole or a kink near {where}"
    other, wrapper = ("cost", "cp.Minimize") if payoff else ("payoff", "cp.Maximize")
    return (
        f"the {noun} of {role.title} is not {shape} in its own {own}.\n"
        f"  The term {trees.describe(term)} {fault}.\n"
        f"  If this is a {other}, declare it with {wrapper}. Otherwise restrict the variables to "
        f"where it is {shape}, or pass check=False to look for a stationary point."
    )


def _culprit(
    instance: Instance, role: Role, witness: Witness
) -> tuple[cp.Expression, float, Array]:
    """The summand that curves down most between the two points, by how much, and where."""
    step = witness.y - witness.x
    direction = step / np.linalg.norm(step) * np.sign(step[np.argmax(np.abs(step))])
    terms = [term for term in _summands(role.expression) if trees.variables([term])]
    terms = terms if len(terms) <= _MOST_TERMS else [role.expression]
    reader, space = Reader(instance.layout), instance.space
    read = Forms.stack([reader.read(cp.sum(term), "a cost") for term in terms])
    rows = reader.bind(read, space, instance.layout, instance.values).scale(role.sign)
    slopes = [
        gradient(space.graph, rows.take(np.array([k])), space.inputs) for k in range(len(terms))
    ]
    programs = [Program(space, slope) for slope in slopes]
    falls = [(p(witness.y) - p(witness.x))[step != 0] @ step[step != 0] for p in programs]
    worst = int(np.argmin(np.nan_to_num(falls)))
    points = [witness.x + share * step for share in (0.5, 0.25, 0.75, 0.05, 0.95)]
    for x in points:
        second = float(direction @ (programs[worst].jacobian(x) @ direction))
        if second < 0 and np.isfinite(programs[worst](x)).all():
            return terms[worst], second, x
    return terms[worst], 0.0, points[0]


def _summands(expression: cp.Expression) -> list[cp.Expression]:
    """The terms of a sum, also from inside cp.sum and from behind a number that multiplies it."""
    found = []
    for term in trees.terms(expression):
        negated = "NegExpression" in trees.kinds(term)
        node = term.args[0] if negated else term
        kinds, inner = trees.kinds(node), []
        if "Sum" in kinds and node.size == 1:
            inner = [
                cp.sum(part) for part in _summands(node.args[0]) if part.shape == node.args[0].shape
            ]
        elif "multiply" in kinds and node.size == 1 and node.args[0].is_constant():
            inner = [node.args[0] * part for part in _summands(node.args[1])]
        if len(inner) > 1:
            found += [-part if negated else part for part in inner]
        else:
            found.append(term)
    return found


@Derived
def curvature(instance: Instance) -> str:
    """The shape of the cost of one role that owns all of x, over the feasible set.

    One of "linear", "strongly_convex", "convex", "concave", "nonconvex" and "unknown".
    """
    operator = instance.operator
    if not isinstance(operator, Program):
        return "unknown"
    if operator.forms.is_constant:
        return "linear"
    if (proof := proof_of(instance)) is not None:
        form = proof.sharpest
        return "strongly_convex" if form.is_definite and not form.is_point else "convex"
    opposite = replace(
        instance,
        operator=Program(operator.space, -operator.forms),
        costs=None if instance.costs is None else -instance.costs,
        twin=None,
    )
    if proof_of(region_of.share(instance, opposite)) is not None:
        return "concave"
    return "nonconvex" if witness_of(instance) else "unknown"
