"""Constraints, checked and sorted into linear rows, smooth rows and the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.symbolic.atoms import inner_product
from vicon.symbolic.epigraphs import can_lift
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import VARIABLE
from vicon.symbolic.piecewise import Pieces, pieces
from vicon.symbolic.reader import Reader, UnsupportedAtom, require_numbers

SHARED = "the game (shared=)"  # the owner of shared constraints
_LARGEST_CONE = 100  # entries, up to which a ball stays a second-order cone
# A running sum is written out as a triangle if it is this short, or if all such triangles are
# small: their size is about its length times the number of the model's variables.
_SHORT_SUM, _SMALL_TRIANGLES = 8, 20_000


@dataclass(frozen=True, eq=False)
class Requirement:
    """A constraint with its owner. Linear and smooth ones are rows g <= 0 or g == 0 of a graph.

    `forms` has a row for each entry. A linear one such as abs(x) <= 1 has `pieces` in their place.
    """

    constraint: cp.Constraint
    owner: str  # for messages: 'player "a"'
    kind: Literal["linear", "smooth", "conic"]
    forms: Forms | None = None
    is_equality: bool = False
    # Of its owner's cost, which its dual value does not include; for `Players`, one for each row.
    weight: float | Array = 1.0
    implied: bool = False  # by a variable's attributes
    pieces: Pieces | None = None
    domain: Forms | None = None  # bounds g <= 0 that a smooth one implies, and that never bind
    is_lifted: bool = False  # a conic one that an `EpigraphReader` reads, in place of CVXPY

    @property
    def rows(self) -> Pieces:
        """The rows of a linear or a smooth constraint, each with the entry that it comes from."""
        if self.forms is not None:
            return Pieces.single(self.forms, self.constraint.shape)
        assert self.pieces is not None
        return self.pieces


def implied_by(variable: cp.Variable) -> list[cp.Constraint]:
    """A variable's attributes as constraints."""
    attributes = variable.attributes
    for name in ("integer", "boolean", "complex", "imag", "hermitian"):
        if attributes[name] is not False and np.size(attributes[name]):
            raise ModelError(
                f"the variable {variable.name()} is declared {name}. Equilibria are sought over "
                "convex sets of real numbers: drop the attribute, or use mixed strategies."
            )
    constraints = list(variable.domain)
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")) and variable.shape[-1] > 1:
        constraints.append(cp.upper_tri(variable - cp.swapaxes(variable, -2, -1)) == 0)
    zeros = np.zeros(variable.shape, bool)
    if attributes["diag"]:
        zeros = ~np.eye(variable.shape[-1], dtype=bool)
    elif variable.sparse_idx is not None:
        zeros = ~zeros
        zeros[tuple(variable.sparse_idx)] = False
    return [*constraints, variable[zeros] == 0] if zeros.any() else constraints


def classify(
    reader: Reader,
    constraint: cp.Constraint,
    owner: str,
    weight: float | Array = 1,
    implied: bool = False,
) -> Requirement:
    where = f"a constraint of {owner}"
    for node in trees.walk([constraint]):
        if trees.is_a(node, cp.Variable):
            reader.read(node, where)
        elif trees.is_a(node, cp.Constant):
            require_numbers(node.value, where, infinite=True)
    expression, is_equality = trees.standard_form(constraint) or (None, False)
    try:
        linear = expression is not None and expression.is_affine()
        convex = linear or (constraint.is_dcp() and not isinstance(constraint, cp.FiniteSet))
        # An atom with a domain implies constraints of its own. Cones carry them, unless they are
        # bounds at which the atom is infinite.
        restricted = [] if expression is None or linear else _restricted(expression)
        smooth = expression is not None and all(_is_barrier(reader, n, where) for n in restricted)
    except RecursionError:
        restricted = []
        convex = linear = smooth = expression is not None and _is_linear(reader, expression, where)
        if not linear:
            raise ModelError(f"{where} is nested too deeply for CVXPY. Vectorise it.") from None
    if not convex:
        raise not_convex(constraint, owner)
    conic = Requirement(constraint, owner, "conic", weight=weight, implied=implied)
    if needs_recurrence(constraint, reader.layout.size):
        return replace(conic, is_lifted=True)
    if (ball := _large_ball(reader, constraint, where)) is not None:
        return Requirement(constraint, owner, "smooth", ball, False, weight, implied)
    if smooth:
        try:
            forms = _rows(reader, constraint, expression, where)
        except UnsupportedAtom:
            pass
        else:
            kind: Literal["linear", "smooth"] = "linear" if linear else "smooth"
            edges = [-reader.read(node.args[0], where) for node in restricted]
            domain = Forms.stack(edges) if edges else None
            return replace(conic, kind=kind, forms=forms, is_equality=is_equality, domain=domain)
    if not can_lift(constraint):
        return conic
    with np.errstate(all="ignore"):
        found = None if expression is None else pieces(reader, expression, where)
    return replace(conic, kind="linear", pieces=found) if found else replace(conic, is_lifted=True)


def not_convex(constraint: cp.Constraint, owner: str, in_what: str = "") -> ModelError:
    return ModelError(
        f"the constraint {trees.describe(constraint)} of {owner} is not convex {in_what}by CVXPY's "
        f"rules (DCP).\n  The term at fault is {trees.describe(_culprit(constraint))}.\n"
        "  Write it as convex <= concave or affine == affine."
    )


def needs_recurrence(constraint: cp.Constraint, variables: int) -> bool:
    """Whether it holds a running sum that is too long to write out, and can be lifted instead."""
    try:
        is_long = any(_is_long_sum(node, variables) for node in trees.walk([constraint]))
        return is_long and can_lift(constraint)
    except RecursionError:  # in CVXPY's own methods
        return False


def _is_long_sum(node: cp.Expression, variables: int) -> bool:
    if type(node) is not cp.cumsum or not node.shape or node.is_constant():
        return False
    length = node.shape[node.axis or 0]
    return length > _SHORT_SUM and length * variables > _SMALL_TRIANGLES


def _rows(
    reader: Reader, constraint: cp.Constraint, expression: cp.Expression, where: str
) -> Forms:
    """The rows of a constraint's expression; straight from its two sides, if they fit."""
    sides = constraint.args
    if (
        len(sides) == 2
        and expression.size
        and all(s.shape in ((), expression.shape) for s in sides)
    ):
        return reader.difference(sides[0], sides[1], where)
    return reader.read(expression, where, infinite=True)


def ball_of(constraint: cp.Constraint) -> tuple[cp.Expression, float] | None:
    """The affine u and the positive number r of norm(u) <= r; None for any other constraint."""
    if len(constraint.args) != 2 or constraint.size != 1 or not trees.standard_form(constraint):
        return None
    norm, limit = constraint.args
    if not (trees.is_a(norm, cp.Pnorm) and norm.original_p == 2 and trees.is_a(limit, cp.Constant)):
        return None
    inside, radius = norm.args[0], float(flat(limit.value)[0])
    return (inside, radius) if inside.is_affine() and 0 < radius < np.inf else None


def _large_ball(reader: Reader, constraint: cp.Constraint, where: str) -> Forms | None:
    """norm(u) <= r as (|u|² - r²) / 2r <= 0, which has the same multiplier and no dense block."""
    if (found := ball_of(constraint)) is None or found[0].size <= _LARGEST_CONE:
        return None
    inside, radius = found
    u = reader.read(inside, where)
    return inner_product(reader.graph, u, u).scale(0.5 / radius) - Forms.constant(radius / 2)


def _is_linear(reader: Reader, expression: cp.Expression, where: str) -> bool:
    return bool((reader.graph.degrees(reader.read(expression, where, infinite=True)) <= 1).all())


def _is_barrier(reader: Reader, node: cp.Expression, where: str) -> bool:
    """Whether it is a logarithm or a negative power, with a single variable in each entry.

    As a smooth row, 1 / x <= 1e-7 is exact to rounding. Its cone would hold x + 1 / x, which is
    not.
    """
    is_pole = isinstance(node, cp.Power) and isinstance(node.p, cp.Constant) and node.p.value < 0
    if not (is_pole or type(node) is cp.log) or not node.args[0].is_affine():
        return False
    try:
        graph, inside = reader.graph, reader.graph.inline(reader.read(node.args[0], where))
    except UnsupportedAtom:
        return False
    varies = graph["varies"][inside.nodes]
    is_single = (np.bincount(inside.rows[varies], minlength=len(inside)) == 1).all()
    return bool(is_single and (graph["kind"][inside.nodes[varies]] == VARIABLE).all())


def _restricted(expression: cp.Expression) -> list[cp.Expression]:
    """The atoms in it that have a domain or a kink."""

    def restricted(node: cp.Expression) -> bool:
        if isinstance(node, cp.Power):
            return not (isinstance(node.p, cp.Constant) and node.p.value in (1, 2, 4, 8))
        if type(node) is cp.quad_over_lin:
            return not node.args[1].is_constant()
        return not (node.is_atom_affine() or type(node) in _EVERYWHERE_SMOOTH)

    return [n for n in trees.walk([expression]) if n.args and restricted(n) and not n.is_constant()]


_EVERYWHERE_SMOOTH = (
    *(cp.exp, cp.logistic, cp.log_sum_exp, cp.QuadForm),
    *(cp.multiply, cp.MulExpression, type(cp.Constant(1) / cp.Constant(1))),
)


def _culprit(constraint: cp.Constraint) -> cp.Expression:
    """The smallest term without a curvature, or else the first that curves the wrong way."""
    for node in trees.walk(constraint.args):
        if not node.is_dcp():
            return node
    expression, is_equality = trees.standard_form(constraint) or (constraint.args[0], True)
    for term in trees.terms(expression):
        if not (term.is_affine() if is_equality else term.is_convex()):
            return term
    return expression
