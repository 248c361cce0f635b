"""Convexity of each cost in its player's own variables, and of a selection objective.

A differentiable function is convex exactly if its gradient is monotone. So a cost is convex in its
player's variables if F is monotone along those variables alone, with the rivals' held anywhere in
X. The rules and the searches for monotonicity serve unchanged, and a proof for all of F covers
every player at once. An objective is treated as the cost of a single player.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.errors import NotMonotoneError
from vicon.numeric.deviations import teams_of
from vicon.numeric.instance import Coupling, Derived, Instance, Role
from vicon.numeric.intervals import Enclosure, Sums
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.program import Program
from vicon.proofs.bounds.aggregates import MOST_WRITTEN, written_size
from vicon.proofs.bounds.decomposition import Decomposition, decomposition_of
from vicon.proofs.bounds.definite import Form, diagonal
from vicon.proofs.bounds.region import region_of
from vicon.proofs.budget import OverBudget, budget, spend
from vicon.proofs.monotonicity import describe_point
from vicon.proofs.proof import is_deep, known_proof, proof_of, prove, reduced, shared_proof
from vicon.proofs.refutation.sampling import sampler_of
from vicon.proofs.refutation.witness import Witness, search_of, witness_of
from vicon.symbolic import trees
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Reader

_MOST_SEARCHES = 4  # players for whom a thorough search is made
_MOST_DOUBTS = 40  # players for whom a proof may fail, and a short search is made
_MOST_VISITS = 3 * 10**7  # players who are proved one by one, times the variables of the game
_MOST_SEARCHED = 400_000  # players who are searched, times the variables of the game
# A second derivative is reported if it is this share of its mean between the witness's points.
# At a point of inflection, rounding alone would give it a sign.
_TELLING = 0.01
_MOST_TERMS = 200  # summands of a cost, among which an error names the worst
_SPARE_WORK = 3000  # products of terms, for all the other players once one cost is refuted
_NODES_PER_PRODUCT = 4  # a pass over the graph is charged to that budget at this rate


def unproved_costs(instance: Instance) -> list[str]:
    """The titles of the players whose cost is not proved convex in their own variables."""
    roles = (instance.coupling or instance).roles
    return [roles.title(number) for number in unproved_players(instance)]


def unproved_roles(instance: Instance) -> list[Role]:
    return [(instance.coupling or instance).roles[number] for number in unproved_players(instance)]


@Derived
def unproved_players(instance: Instance) -> list[int]:
    """Their numbers. Cheap arguments come first, since they may make costly ones needless."""
    roles = instance.roles
    if instance.coupling is not None:
        return _unproved_in_coupled(instance.coupling)
    if not roles or known_proof(instance) or shared_proof(instance, thorough=False):
        return []
    decomposition = decomposition_of(instance)
    if decomposition is None or len(roles) == 1:
        return [] if shared_proof(instance) else list(range(len(roles)))
    numbers = np.flatnonzero(~_are_plainly_convex(reduced(decomposition))).tolist()
    # Unless all the costs can be taken one by one, proving some would not change the status.
    is_affordable = len(numbers) <= max(_MOST_DOUBTS, _MOST_VISITS // decomposition.size)
    doubtful: list[int] = []
    for count, number in enumerate(numbers):
        if len(doubtful) >= _MOST_DOUBTS:
            doubtful += numbers[count:]
            break
        own = roles.index_of(number)
        if is_affordable and prove(decomposition, own, thorough=False):
            continue
        # One cost that is not convex settles what can be said of the game.
        if len(doubtful) < _MOST_SEARCHES and search_of(instance, own).quick_result:
            rest = numbers[count + 1 :]
            rest = _not_proved_cheaply(decomposition, rest) if is_affordable else rest
            return [number, *doubtful, *rest]
        doubtful.append(number)
    if not doubtful or shared_proof(instance):
        return []
    for count, number in enumerate(doubtful):
        if not is_affordable or not prove(decomposition, roles.index_of(number)):
            return doubtful[count:]
    return []


def is_quickly_convex(instance: Instance, number: int) -> bool:
    """Whether the first rules prove one player's cost convex."""
    decomposition, own = decomposition_of(instance), instance.roles.index_of(number)
    return decomposition is not None and prove(decomposition, own, thorough=False) is not None


def _unproved_in_coupled(coupling: Coupling) -> list[int]:
    """A cost may be convex in the player's choices and shifts, or only along the equations."""

    def doubts(game: Instance) -> Array:
        smooth = game.smooth() if game.smooth else game
        teams = smooth.roles.reduce(np.maximum, teams_of(smooth, len(game.roles)))
        return teams[unproved_players(smooth)]

    rows, doubtful = coupling.rows, doubts(coupling.players)
    if len(doubtful) and (eliminated := coupling.eliminated(players_only=True)) is not None:
        doubtful = np.intersect1d(doubtful, doubts(eliminated.instance))
    doubtful = np.union1d(doubtful, rows.players[~rows.is_convex[rows.rows]])
    return doubtful[doubtful < len(coupling.roles)].tolist()


def _not_proved_cheaply(decomposition: Decomposition, numbers: list[int]) -> list[int]:
    """Those of the players whose costs one small budget does not prove convex."""
    proved, roles = set(), decomposition.instance.roles
    with suppress(OverBudget), budget(_SPARE_WORK):
        for number in numbers[:_MOST_DOUBTS]:
            spend(0 if decomposition.is_affine else len(decomposition.graph) / _NODES_PER_PRODUCT)
            if prove(decomposition, roles.index_of(number), thorough=False):
                proved.add(number)
    return [number for number in numbers if number not in proved]


def _are_plainly_convex(decomposition: Decomposition) -> Array:
    """The players whose cost is shown convex by a test that takes them all at once.

    A player's Hessian is their diagonal block of the Jacobian. If F is affine, those blocks make
    one matrix. Otherwise, intervals bound the second derivatives of those who own one variable.
    """
    instance, roles = decomposition.instance, decomposition.instance.roles
    if decomposition.is_affine:
        is_quicker_apart = is_deep(decomposition) and len(roles) <= _MOST_DOUBTS
        if is_quicker_apart or written_size(decomposition.linear) > MOST_WRITTEN:
            return np.zeros(len(roles), bool)
        if (roles.counts > 1).any():
            owners = roles.owners(decomposition.size)
            equalities = _by_owner(decomposition.region.equalities, owners)
            if Form(_diagonal_blocks(decomposition.linear, owners), equalities).is_semidefinite:
                return np.ones(len(roles), bool)
        least = diagonal(decomposition.linear)
    elif (roles.counts == 1).sum() > _MOST_DOUBTS and decomposition.is_regular:
        space, operator = instance.space, instance.operator
        assert isinstance(operator, Program)
        slopes = gradient(space.graph, operator.forms, space.inputs, np.arange(len(space.inputs)))
        low, high = decomposition.low[: len(slopes), None], decomposition.high[: len(slopes), None]
        nodes = Enclosure(space, slopes.nodes)(low, high)
        size = len(nodes[0])
        least = Sums(slopes.matrix(np.arange(size), size))(*nodes)[0][:, 0]
    else:
        return np.zeros(len(roles), bool)
    return (roles.counts == 1) & roles.reduce(np.logical_and, least >= 0)


def _by_owner(equalities: Matrix, owners: Array) -> Matrix:
    """A player who moves alone must keep their own part of each equality as it is."""
    entries = sparse.coo_array(equalities)
    keys = entries.row.astype(int) * len(owners) + owners[entries.col]
    parts, rows = np.unique(keys, return_inverse=True)
    return sparse.csr_array((entries.data, (rows, entries.col)), (len(parts), len(owners)))


def _diagonal_blocks(matrix: Jacobian, owners: Array) -> Jacobian:
    """The entries between two variables of one owner. Each aggregate is split by owner."""
    if not matrix.is_sparse:
        return Jacobian(matrix.dense() * (owners[:, None] == owners))
    base = sparse.coo_array(matrix.base)
    base = sparse.csr_array(
        (base.data * (owners[base.row] == owners[base.col]), base.coords), base.shape
    )
    base.eliminate_zeros()
    if matrix.left is None:
        return Jacobian(base)
    sides = sparse.coo_array(matrix.left.T), sparse.coo_array(matrix.right)
    keys = [side.row.astype(int) * len(owners) + owners[side.col] for side in sides]
    parts, place = np.unique(np.concatenate(keys), return_inverse=True)
    acting, rows = (
        sparse.csr_array((side.data, (at, side.col)), (len(parts), len(owners)))
        for side, at in zip(sides, np.split(place, [len(keys[0])]), strict=True)
    )
    if np.diff(acting.indptr) @ np.diff(rows.indptr) <= acting.nnz + rows.nnz + base.nnz:
        return Jacobian(sparse.csr_array(base + acting.T @ rows))  # no longer when written out
    return Jacobian(base, sparse.csr_array(acting.T), rows)


def require_convex_costs(instance: Instance) -> None:
    """Raise NotMonotoneError if a cost is shown not to be convex in its player's variables."""
    if instance.coupling is not None:
        eliminated = unproved_players(instance) and instance.coupling.eliminated(players_only=True)
        if eliminated:
            require_convex_costs(eliminated.instance)
        return
    if instance.smooth is not None and not unproved_players(instance.smooth()):
        return  # no rule takes a cost with kinks, but its epigraph form is proved convex
    if complaint := _complaint(instance):
        raise NotMonotoneError(complaint)


@Derived
def _complaint(instance: Instance) -> str:
    roles, numbers = instance.roles, np.array(unproved_players(instance), int)
    if len(numbers) > _MOST_SEARCHES:  # the most suspect first
        sampler, least = sampler_of(instance), np.zeros(instance.feasible.size)
        for jacobian in filter(None, map(sampler.jacobian, sampler.points(12, farthest=3))):
            least = np.fmin(least, np.sign(diagonal(jacobian)))
        numbers = numbers[np.argsort(roles.reduce(np.minimum, least)[numbers], kind="stable")]
    count = int(np.clip(_MOST_SEARCHED // instance.feasible.size, 1, _MOST_DOUBTS))
    for number in numbers[:count].tolist():
        if witness := search_of(instance, roles.index_of(number)).quick_result:
            return _message(instance, roles[number], witness)
    for number in numbers[: min(count, _MOST_SEARCHES)].tolist():
        if witness := search_of(instance, roles.index_of(number)).result:
            return _message(instance, roles[number], witness)
    return ""


def _message(instance: Instance, role: Role, witness: Witness) -> str:
    payoff = role.sign < 0
    noun, shape = ("payoff", "concave") if payoff else ("cost", "convex")
    names = instance.layout.labelled(role.index[:4].tolist()) + ["..."] * (len(role.index) > 4)
    own = f"variable{'s' * (len(role.index) > 1)} {', '.join(names).removesuffix('.')}"
    term, second, x = _worst_term(instance, role, witness)
    places = np.concatenate([instance.layout.index[v.id] for v in trees.variables([term])])
    where = describe_point(instance, x, np.sort(places)).removesuffix(".")
    if second < 0:
        line = " along a feasible direction" * (len(role.index) > 1)
        fault = f"has second derivative {role.sign * second:.4g}{line} at {where}"
    else:
        fault = f"has a pole, a kink or a sharp bend near {where}"
    other, wrapper = ("cost", "cp.Minimize") if payoff else ("payoff", "cp.Maximize")
    return (
        f"the {noun} of {role.title} is not {shape} in its own {own}.\n"
        f"  The term {trees.describe(term)} {fault}.\n"
        f"  If this is a {other}, declare it with {wrapper}. Otherwise restrict the variables to "
        f"where it is {shape}, or pass check=False to look for a stationary point."
    )


def _worst_term(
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
    mean = float(np.fmin(falls[worst], 0.0) / (step @ step))
    for x in points:
        second = float(direction @ (programs[worst].jacobian(x) @ direction))
        if second < _TELLING * mean and np.isfinite(programs[worst](x)).all():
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
