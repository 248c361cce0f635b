"""All the equilibria of an affine model on a polyhedron, monotone or not, as convex pieces.

The solutions of the model's conditions are a union of faces of one polyhedron. Branch and bound
with no cost splits that polyhedron until each leaf is proved empty or is such a face, so the list
is complete. The faces live among the multipliers too, and `selection/projection.py` keeps those
that are maximal in the user's variables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import Array
from vicon.backends.highs import Simplex
from vicon.certify.branching import Complementarity, Node, Tree
from vicon.certify.conditions import Conditions, conditions, count_pairs, without_spare_pairs
from vicon.certify.faces import polytope_of
from vicon.certify.inexact import Unproved
from vicon.certify.objective import Objective
from vicon.certify.polytope import Polytope
from vicon.interrupts import Stop, checkpoint
from vicon.linear_program import LinearProgram
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.kkt import kkt_of, system_of
from vicon.numeric.program import Program
from vicon.proofs.convexity import unproved_players
from vicon.selection import reduction
from vicon.selection.branching import branch_and_bound
from vicon.selection.pairs import minimise
from vicon.selection.projection import maximal
from vicon.solving import progress
from vicon.solving.task import Task
from vicon.solving.verdict import missing_proofs
from vicon.tolerances import DEFAULT_TOL

MOST_LISTED_PAIRS = 100
SEARCH_SECONDS = 60.0  # for a search over the pairs, when no time limit is given
NO_EQUILIBRIUM = (
    "There is no equilibrium: a search over all the ways in which the constraints can bind proves "
    "each of them impossible."
)


def is_affine(instance: Instance) -> bool:
    """Whether the equilibrium conditions are a linear system with complementary pairs."""
    operator = instance.operator
    return isinstance(operator, Program) and operator.is_affine and kkt_of(instance).is_polyhedral


def require_size(instance: Instance, most: int) -> None:
    if (count := count_pairs(system_of(instance))) > most:
        raise Unproved(
            f"the model is not proved monotone, and its {count:,} bounds and inequalities are "
            f"past the limit of {most} for a complete search"
        )


@Derived
def conditions_of(instance: Instance) -> Conditions:
    found, declared = conditions(system_of(instance)), len(instance.declared_entries)
    solve = Simplex(found.problem.program).solve
    return replace(found, problem=without_spare_pairs(found.problem, declared, solve))


@Derived
def pieces_of(instance: Instance) -> list[Polytope]:
    """The maximal convex parts of an affine model's equilibria. Raises `Unproved` or `Stop`."""
    require_size(instance, MOST_LISTED_PAIRS)
    problem, size, declared = (
        conditions_of(instance).problem,
        instance.layout.size,
        instance.declared_entries,
    )
    faces, pieces = _faces(problem), list[Polytope]()
    for tight, z in faces:
        checkpoint()
        progress.report(progress.State("pieces", len(pieces), len(faces)))
        pieces.append(polytope_of(problem.restricted(tight), z, size, len(declared), reduction))
    pieces = maximal(pieces)
    if missing := missing_proofs(Task(instance)):
        if size > len(declared) or instance.coupling or any(piece.dimension for piece in pieces):
            raise Unproved(f"{missing[0]}, so its first-order conditions do not settle the matter")
        return [piece for piece in pieces if _are_best_responses(instance, piece.origin)]
    return pieces


def _faces(problem: Complementarity) -> list[tuple[Array, Array]]:
    """The tight limits of each face of solutions that lies in no other, with one of its points."""
    tree, points = Tree(problem), dict[Node, Array]()
    branch_and_bound(tree, lambda *_: np.inf, settle=points.__setitem__)
    if any(leaf not in points or leaf.is_open.any() for leaf in tree.leaves):
        raise Unproved("rounding hides whether some constraints can bind together")
    leaves = sorted(tree.leaves, key=lambda leaf: leaf.tight.sum())
    kept, faces = np.zeros((len(leaves), problem.places.size), bool), list[tuple[Array, Array]]()
    for leaf in leaves:
        if (kept[: len(faces)] & ~leaf.tight.ravel()).any(axis=1).all():
            kept[len(faces)] = leaf.tight.ravel()
            faces.append((leaf.tight, points[leaf]))
    return faces


def _are_best_responses(game: Instance, x: Array) -> bool:
    """Whether a point that meets the first-order conditions is each player's global minimum."""
    linear, operator = game.feasible.linear, game.operator
    if kkt_of(game).primal > len(x):
        raise Unproved("a cost is not proved convex, and the constraints have kinks")
    low = np.where(linear.equal, linear.rhs, -np.inf)
    whole = LinearProgram.of(linear.rows, row_lower=low, row_upper=linear.rhs)
    jacobian, no_pairs = operator.jacobian(x).dense(), np.zeros((0, 2), int)
    for number in unproved_players(game):
        own = np.isin(np.arange(len(x)), game.roles.index_of(number))
        lower, upper = np.where(own, linear.lower, x), np.where(own, linear.upper, x)
        moves = Complementarity(replace(whole, lower=lower, upper=upper), no_pairs, no_pairs > 0)
        change = Objective(own * operator(x), np.outer(own, own) * jacobian, origin=x)
        best = minimise(moves, change, DEFAULT_TOL, starts=[x])
        if best.ending is not None:
            raise Stop(best.ending, "The search for a best response was cut off.")
        if best.z is not None and (
            best.value < -DEFAULT_TOL * (own * operator.magnitude(x)) @ np.abs(best.z - x)
            and best.value < -change.error(best.z)
        ):
            return False
        if not best.is_proved:
            raise Unproved(f"the best response of {game.roles.title(number)} is not proved")
    return True
