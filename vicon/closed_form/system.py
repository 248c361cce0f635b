"""The equilibrium conditions of an affine model on a polyhedron, with polynomial coefficients.

For F(x) = M x + q on the set A x <= b, E x = d, they are

    M x + q + A'y + E'm = 0,   A x + s = b,   E x = d,   y >= 0,   s >= 0,   y_i s_i = 0.

They describe the Nash equilibria of a game where each cost is convex in its player's variables.
"""

from __future__ import annotations

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.closed_form.setting import SINGULAR, Setting
from vicon.closed_form.tableau import RIGHT, Tableau
from vicon.errors import ModelError
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.declaration import Declaration
from vicon.formulation.exact import Exact
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.expand import jacobian
from vicon.symbolic.forms import Forms
from vicon.symbolic.names import keep_apart, symbols_in

MOST_VARIABLES = 40
MOST_INEQUALITIES = 60
_MOST_TERMS = 5000  # in the model as it was read, with all its parameters' entries


def require_affine(model: Declaration) -> None:
    """Raise unless the model is affine on a polyhedron, and small."""
    if model.layout.size > MOST_VARIABLES:
        raise ModelError(
            f"formulas are found for up to {MOST_VARIABLES} variables, and this model has "
            f"{model.layout.size}. solve, sweep and derivative work at any size."
        )
    lead = "a formula needs a model that is affine in its variables, on a polyhedron"
    remedy = "Use sweep or result.derivative, or go on from operator() in SymPy."
    for r in model.requirements:
        if r.kind != "linear":
            raise ModelError(
                f"{lead}. The constraint {trees.describe(r.constraint)} of {r.owner} is not "
                f"linear. {remedy}"
            )
    forms, graph = model.forms, model.reader.graph
    is_curved = graph.degrees(forms) > 1
    if model.costs is not None:  # whose domain would cut the set
        is_curved[model.roles.places[model.roles.starts[:-1]]] |= np.isinf(
            graph.degrees(model.costs)
        )
    if is_curved.any():
        (name,) = model.layout.labelled([int(is_curved.argmax())])
        raise ModelError(f"{lead}. The condition for {name} is not affine. {remedy}")
    count = sum(len(r.rows.forms) for r in model.requirements)
    if count > 2 * MOST_INEQUALITIES or len(graph.reachable(forms.nodes)) > _MOST_TERMS:
        raise ModelError(
            f"formulas are found for up to {MOST_INEQUALITIES} inequalities and {_MOST_TERMS} "
            "terms, and this model has more. solve, sweep and derivative work at any size."
        )


class System(Setting):
    """The unknowns z are x, then a multiplier for each row, then a slack for each inequality.

    Attributes:
        unknowns: Their symbols. The `wanted` expressions are in these and the parameters.
        pairs: The columns of y_i and s_i, for each inequality.
        sound: Where the coefficients have values, and the costs are convex.
    """

    def __init__(self, declaration: Declaration, asked: cp.Expression) -> None:
        self.model = model = declaration.smooth
        require_affine(model)
        held = {r.constraint.dual_variables[0].id: r for r in model.requirements}
        priced = [v for v in trees.variables([asked]) if v.id in held]
        self.exact = exact = Exact(model.layout.extended(priced))
        x, F = symbols_in(model.layout), exact.forms(model.reader, model.forms)
        rows = [row for r in model.requirements for row in self._rows(r)]
        self.has_prices = bool(priced)
        rows = rows if priced else _without_repeats(rows)
        multipliers = [sp.Dummy() for _ in rows]
        slacks = {k: sp.Dummy() for k, (r, _, _) in enumerate(rows) if not r.is_equality}
        self.unknowns = [*x, *multipliers, *slacks.values()]
        self.size = len(x)
        self.pairs = [(len(x) + k, len(x) + len(rows) + n) for n, k in enumerate(slacks)]

        normals = jacobian([g for _, _, g in rows], x) if rows else sp.zeros(0, len(x))
        forces = normals.T * sp.Matrix(len(rows), 1, multipliers)
        equations = [f + force for f, force in zip(F, forces, strict=True)]
        equations += [g + slacks.get(k, 0) for k, (_, _, g) in enumerate(rows)]
        prices = dict.fromkeys(symbols_in(exact.layout)[len(x) :], sp.S.Zero)
        for (r, entry, _), multiplier in zip(rows, multipliers, strict=True):
            if (key := r.constraint.dual_variables[0].id) in exact.layout.index:
                weight = float(np.broadcast_to(r.weight, r.constraint.size)[entry])
                symbol = symbols_in(exact.layout)[exact.layout.index[key][entry]]
                prices[symbol] += multiplier / exact.number(weight)
        self.wanted = [entry.xreplace(prices) for entry in exact.expression(asked)]
        game = declaration.players.smooth if isinstance(declaration, Conditions) else model
        hessians = list(self._hessians(game))

        data = [*equations, *(entry for _, hessian in hessians for entry in hessian)]
        parameters = [*declaration.parameters, *trees.parameters([asked])]
        super().__init__(exact, parameters, data, self.wanted, self.unknowns)
        self.tableau = self._tableau(equations)
        for title, hessian in hessians:
            self._keep_convex(title, hessian)

    def _rows(self, requirement: Requirement) -> list[tuple[Requirement, int, sp.Expr]]:
        """Each g of g <= 0 or g == 0, with its entry of the constraint. x <= inf says nothing."""
        forms, entries = requirement.rows.forms, requirement.rows.entries
        at = np.flatnonzero(forms.offsets() != -np.inf)
        if not np.isfinite(forms.take(at).coefs).all():
            raise ModelError(f"no point meets {trees.describe(requirement.constraint)}.")
        found = self.exact.forms(self.model.reader, forms.take(at))
        return [(requirement, int(k), g) for k, g in zip(entries[at], found, strict=True)]

    def _hessians(self, game: Declaration) -> Iterator[tuple[str, sp.Matrix]]:
        """Of each player's cost in their own variables, along the equations without parameters."""
        if not game.roles:
            return
        keep_apart([*game.parameters, *game.layout.variables.values()])
        x = symbols_in(game.layout)
        whole = jacobian(self.exact.forms(game.reader, game.forms), x)
        equations = [
            r.rows.forms for r in game.requirements if r.is_equality and r.kind == "linear"
        ]
        normals = jacobian(self.exact.forms(game.reader, Forms.stack(equations)), x)
        normals = [row for row in normals.tolist() if all(entry.is_Rational for entry in row)]
        for number in range(len(game.roles)):
            own = game.roles.index_of(number).tolist()
            rows = sp.Matrix(len(normals), len(own), [row[j] for row in normals for j in own])
            if basis := rows.nullspace():
                along = sp.Matrix.hstack(*basis)
                hessian = (along.T * whole.extract(own, own) * along).expand()
                if not hessian.free_symbols.isdisjoint(x):
                    raise ModelError(f"the cost of {game.roles.title(number)} is not quadratic.")
                yield game.roles.title(number), hessian

    def _keep_convex(self, title: str, hessian: sp.Matrix) -> None:
        self.sound = self.semidefinite(self.sound, hessian)
        if not self.sound:
            raise ModelError(
                f"the cost of {title} is not convex in their own variables, for any values of the "
                "parameters. So the first-order conditions do not describe the equilibria."
            )

    def _tableau(self, equations: list[sp.Expr]) -> Tableau:
        origin, rows = dict.fromkeys(self.unknowns, sp.S.Zero), []
        for equation, entries in zip(
            equations, jacobian(equations, self.unknowns).tolist(), strict=True
        ):
            row = self.cleared([*entries, -equation.xreplace(origin)])[0]
            rows.append({RIGHT if j == len(entries) else j: entry for j, entry in row.items()})
        return Tableau(rows, self.polynomials.ring.one, {})

    def values(self, sample: int) -> np.ndarray:
        """The coefficients of the unknowns at one of the cells' samples."""
        point, found = (
            self.cells.samples[sample],
            np.zeros((len(self.tableau.rows), len(self.unknowns))),
        )
        for i, row in enumerate(self.tableau.without([RIGHT]).rows):
            size = max(
                (abs(int(coef)) for poly in row.values() for coef in poly.values()), default=1
            )
            for j, poly in row.items():
                found[i, j] = sum(int(c) / size * np.prod(point**m) for m, c in poly.items())
        return found


def is_nearly_singular(matrix: np.ndarray) -> bool:
    for axis in (0, 1) * 8:
        sizes = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    return bool(np.linalg.svd(matrix, compute_uv=False).min(initial=1) < SINGULAR)


def _without_repeats(
    rows: list[tuple[Requirement, int, sp.Expr]],
) -> list[tuple[Requirement, int, sp.Expr]]:
    """Without inequalities that are stated twice, and equations that follow from the others."""
    rows = list({(r.is_equality, g.expand()): (r, k, g) for r, k, g in rows}.values())
    equations = [k for k, (r, _, _) in enumerate(rows) if r.is_equality]
    terms = [rows[k][2].expand().as_coefficients_dict() for k in equations]
    keys = list({key for found in terms for key in found})
    matrix = sp.Matrix(len(keys), len(terms), [t.get(key, 0) for key in keys for t in terms])
    needed = {equations[k] for k in matrix.to_DM().to_field().rref()[1]} if keys else set()
    return [row for k, row in enumerate(rows) if not row[0].is_equality or k in needed]
