"""`formula`: an expression's value at the equilibrium, as a function of the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import cvxpy as cp
import sympy as sp

from vicon.closed_form import writing
from vicon.closed_form.cells import Cell, interior
from vicon.closed_form.emptiness import NONZERO
from vicon.closed_form.patterns import one_to_one, patterns
from vicon.closed_form.system import System
from vicon.closed_form.values import Branches, Equilibria, Quantity, Value
from vicon.errors import ModelError
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.declaration import Declaration
from vicon.proofs.budget import OverBudget, budget, spent
from vicon.symbolic import identity, names, trees
from vicon.symbolic.labels import entry_name

# In products of two terms. Each is some seconds of work.
_WORK = 3_000_000  # to solve the conditions, and again for each entry of the expression
_OPTIONAL_WORK = 600_000  # for values at which the conditions are not one to one, or to simplify
_BORDER_WORK = 30_000  # for such values that fill no open set
_MOST_ENTRIES = 200
_FEW_BRANCHES = 24  # of which the last is worth writing as "otherwise"
_LONGEST_TEXT = 200  # of a condition in a message


def formula(declaration: Declaration, asked: Any) -> Any:
    expression = _expression(declaration, asked)
    variables = declaration.smooth.layout.variables.values()  # the hidden ones come last
    names.keep_apart([*declaration.parameters, *variables, *trees.leaves([expression])])
    try:
        with budget(_WORK):
            solver = _Solver(System(declaration, expression))
        entries = []
        for k, entry in enumerate(solver.system.wanted):
            name = entry_name(trees.describe(asked), expression.shape, k)
            with budget(_WORK):
                entries.append(solver.entry(Quantity(solver.system, entry), name))
    except OverBudget:
        raise ModelError(
            "the formula is too large: its algebra passes the limit of "
            f"{_WORK:,} products of terms. Put numbers in place of some parameters, leave out "
            "constraints that you know to be slack, or use sweep."
        ) from None
    return names.shaped(entries, expression.shape)


def _expression(declaration: Declaration, asked: Any) -> cp.Expression:
    """What is asked for. The price of a constraint is its dual variable."""
    if not isinstance(asked, cp.Expression | cp.Constraint):
        raise ModelError(
            f"formula takes a CVXPY expression or constraint, not {trees.describe(asked)}."
        )
    identity.recognise(identity.objects([asked]))
    if asked.size > _MOST_ENTRIES:
        raise ModelError(f"formulas are found for up to {_MOST_ENTRIES} entries at once.")
    if isinstance(asked, cp.Expression):
        known = declaration.layout.variables
        if other := next((v for v in trees.variables([asked]) if v.id not in known), None):
            raise ModelError(f"the variable {other.name()} is not part of this model.")
        return asked
    dual = asked.dual_variables[0]
    for variable, image in declaration.duals if isinstance(declaration, Conditions) else ():
        if variable.id == dual.id:
            return image
    if not any(r.constraint.id == asked.id for r in declaration.smooth.requirements):
        raise ModelError(f"the constraint {trees.describe(asked)} is not part of this model.")
    return dual


def _length(pieces: Sequence[tuple[sp.Expr, sp.Basic]]) -> int:
    """The number of comparisons in the conditions."""
    return sum(condition.count(sp.Rel) for _, condition in pieces)


class _Solver:
    """Where some values make the conditions one to one, the others are only an addition."""

    def __init__(self, system: System) -> None:
        self.system, self.cells, self.patterns = system, system.cells, patterns(system)
        regular = one_to_one(system, self.patterns)
        self._regular = self._simplified(regular) if any(map(self.cells.is_open, regular)) else []
        within = self._regular or system.sound
        self.main = Equilibria(system, self.patterns, within, bool(self._regular))

    @cached_property
    def others(self) -> Equilibria | None:
        return self._elsewhere(_OPTIONAL_WORK, is_open=True)

    @cached_property
    def borders(self) -> Equilibria | None:
        """Those at values that fill no open set, such as where a constraint's coefficient is 0."""
        return self._elsewhere(_BORDER_WORK, is_open=False)

    def _elsewhere(self, work: int, is_open: bool) -> Equilibria | None:
        with suppress(OverBudget), budget(work):
            rest = self.cells.without(self.system.sound, self._regular) if self._regular else []
            if rest := [cell for cell in rest if self.cells.is_open(cell) == is_open]:
                return Equilibria(self.system, self.patterns, rest, False)
        return None

    def _unique(self, quantity: Quantity, equilibria: Equilibria | None, work: int) -> Branches:
        """The branches of further equilibria, or none if they take too much work."""
        with suppress(OverBudget), budget(work):
            if equilibria is not None:
                found, doubtful, undefined = quantity.outcome(equilibria)
                found = {
                    v: self.cells.without(own, doubtful + undefined) for v, own in found.items()
                }
                return {value: own for value, own in found.items() if own}
        return {}

    def entry(self, quantity: Quantity, name: str) -> sp.Expr:
        cells, (branches, ambiguous, undefined) = (
            self.cells,
            quantity.outcome(self.main, gives_up=True),
        )
        if ambiguous and cells.is_open(ambiguous[0]):
            raise self._not_unique(name, ambiguous)
        branches = {
            value: cells.without(own, ambiguous + undefined) for value, own in branches.items()
        }
        more = self._unique(quantity, self.others, _OPTIONAL_WORK)
        branches = {
            v: own for v in branches | more if (own := branches.get(v, []) + more.get(v, []))
        }
        pieces = self._pieces(quantity, branches)
        more = self._unique(quantity, self.borders, _BORDER_WORK)
        if pieces and more.keys() & branches.keys():
            # A border joins a branch of its value, if that is no longer or replaces a pole.
            wider = self._pieces(
                quantity, {v: own + more.get(v, []) for v, own in branches.items()}
            )
            if pieces[-1][1] is sp.true or _length(wider) <= _length(pieces):
                pieces = wider
        if not pieces and ambiguous:
            raise self._not_unique(name, ambiguous)
        if not pieces:
            raise ModelError(
                f"{name} has no value: for no values of the parameters is there an equilibrium at "
                "which it is defined."
            )
        return pieces[0][0] if pieces[0][1] is sp.true else sp.Piecewise(*pieces, evaluate=False)

    def _simplified(self, union: list[Cell]) -> list[Cell]:
        with suppress(OverBudget), budget(_OPTIONAL_WORK):
            return self.cells.simplified(union)
        return union

    def _pieces(self, quantity: Quantity, branches: Branches) -> list[tuple[sp.Expr, sp.Basic]]:
        pieces, kept = [], []
        with suppress(OverBudget), budget(_OPTIONAL_WORK):
            branches = self._without_borders(branches)
        last = spent() + _WORK
        branches = {
            v: self._simplified(own) if spent() < last else own for v, own in branches.items()
        }
        # The branch with the most cases comes last, where it may need no condition.
        for value, own in sorted(branches.items(), key=lambda branch: len(branch[1])):
            parts = (writing.fraction(self.system, part, own) for part in value)
            found = quantity.outer.xreplace(dict(zip(quantity.parts.values(), parts, strict=True)))
            if not found.has(sp.zoo, sp.nan):
                pieces.append((found, writing.condition(self.system, own)))
                kept.append((value, own))
        with suppress(OverBudget), budget(_OPTIONAL_WORK):
            if 0 < len(kept) <= _FEW_BRANCHES and self._covers_all(kept):
                pieces[-1] = pieces[-1][0], sp.true
        return pieces

    def _without_borders(self, branches: Branches) -> Branches:
        """Without the cells that are only borders of other branches, which agree there."""
        cells = self.cells
        kept = {value: list(filter(cells.is_open, own)) for value, own in branches.items()}
        for value, own in branches.items():
            for cell in (cell for cell in own if not cells.is_open(cell)):
                if cells.without([cell], (other for union in kept.values() for other in union)):
                    kept[value].append(cell)
        return {value: own for value, own in kept.items() if own}

    def _covers_all(self, kept: Sequence[tuple[Value, list[Cell]]]) -> bool:
        """Whether the branches leave out nothing, or only the poles of the last one's value."""
        poles = (poly for part in kept[-1][0] for poly, power in part.powers if power < 0)
        union = [cell for _, own in kept for cell in own]
        return self.cells.is_covered(
            dict.fromkeys(poles, NONZERO), union, self.cells.covered(union)
        )

    def _not_unique(self, name: str, ambiguous: list[Cell]) -> ModelError:
        cells = self.cells
        cell = max(ambiguous, key=lambda cell: (cells.inside(cell).sum(), cells.is_open(cell)))
        wide = [interior(each) for each in ambiguous if cells.is_open(each)] or [cell]
        where = writing.in_words(self.system, self._simplified(wide))
        where = "" if not where or len(where) > _LONGEST_TEXT else f" where {where}"
        is_seen = cells.inside(cell).any() and all(
            p.is_Symbol for p in self.system.polynomials.parts
        )
        verb = "is not" if is_seen else "could not be shown to be"
        return ModelError(
            f"{name} {verb} unique{where}: it may differ between equilibria. Ask for an expression "
            "that they all share, such as a total, or narrow the parameters by their attributes "
            "(pos=True, bounds=). equilibria() lists them at given values."
        )
