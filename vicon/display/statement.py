"""A model as the lines that state it: who, what they do, and the formula."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from vicon.arrays import dense
from vicon.symbolic import trees
from vicon.symbolic.notation import Formula, data, fill, joined, number, symbol, words
from vicon.symbolic.writing import formula

Line = tuple[Formula, Formula, Formula]
T = TypeVar("T")

_MOST_LISTED = 6
_LINE_LENGTH = 56  # characters, up to which constraints share a line
_NOTHING = Formula("", "")
_ATTRIBUTES = {
    "nonneg": ("# >= 0", r"# \ge 0"),
    "pos": ("# >= 0", r"# \ge 0"),
    "nonpos": ("# <= 0", r"# \le 0"),
    "neg": ("# <= 0", r"# \le 0"),
    "PSD": ("# >> 0", r"# \succeq 0"),
    "NSD": ("# << 0", r"# \preceq 0"),
    "symmetric": ("# symmetric", r"# \text{ symmetric}"),
    "diag": ("# diagonal", r"# \text{ diagonal}"),
    "sparsity": ("# sparse", r"# \text{ sparse}"),
}


class Stated:
    """A model that prints as its statement, and shows as mathematics in Jupyter."""

    def _lines(self) -> list[Line]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows = [[cell.text for cell in line] for line in self._lines()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True) if w).rstrip()
            for row in rows
        )

    def _repr_latex_(self) -> str:
        lines = self._lines()
        used = [k for k in range(3) if any(line[k].text for line in lines)]
        rows = [" & ".join(rf"\displaystyle {line[k].latex}" for k in used) for line in lines]
        body = r" \\[0.4em] ".join(rows)
        return rf"$\displaystyle \begin{{array}}{{{'l' * len(used)}}} {body} \end{{array}}$"


def some(items: Sequence[T], show: Callable[[T], list[Line]], noun: str) -> list[Line]:
    """The lines of a few items; of many, those of the first two and the last."""
    if len(items) <= _MOST_LISTED:
        return [line for item in items for line in show(item)]
    gap = (_NOTHING, Formula("...", r"\vdots"), words(f"{len(items) - 3:,} more {noun}"))
    return [*show(items[0]), *show(items[1]), gap, *show(items[-1])]


def titled(title: str, lines: list[Line]) -> list[Line]:
    return [(words(title), *lines[0][1:]), *lines[1:]] if lines else []


def nested(outer: list[Line], noun: str, inner: list[Line]) -> list[Line]:
    """One level over the solutions of another."""
    return [*outer, (_NOTHING, words("among"), words(f"the {noun} of")), *inner]


def optimisation(
    objective: cp.Minimize | cp.Maximize, over: Sequence[cp.Expression], weight: float = 1.0
) -> list[Line]:
    verb = words("minimise" if isinstance(objective, cp.Minimize) else "maximise")
    if over:
        own = _listed(over)
        verb = Formula(f"{verb.text} over {own.text}", rf"\underset{{{own.latex}}}{verb.latex}")
    goal = formula(objective.args[0])
    if weight != 1:
        goal = fill("#  (weight #)", r"# \quad (\text{weight } #)", goal, number(weight))
    return [(_NOTHING, verb, goal)]


def population(
    sign: float, costs: cp.Expression, over: Sequence[cp.Expression], weights: Any
) -> list[Line]:
    """Each player i optimises entry i of a vector over entry or row i of the variables."""
    verb, own = words("minimise" if sign > 0 else "maximise"), _listed(over)
    each = fill("#[i]", r"\left[#\right]_i", own if len(over) == 1 else fill("(#)", "#", own))
    verb = Formula(f"{verb.text} over {each.text}", rf"\underset{{{each.latex}}}{verb.latex}")
    goal = fill("(#)[i]", r"\left[#\right]_i", formula(costs))
    if np.any(weights != 1):
        goal = fill("#  (weights #)", r"# \quad (\text{weights } #)", goal, _bound(weights))
    return [(_NOTHING, verb, goal)]


def _listed(parts: Sequence[cp.Expression]) -> Formula:
    if len(parts) <= 4:
        return joined(map(formula, parts))
    return joined([formula(parts[0]), Formula("...", r"\ldots "), formula(parts[-1])])


def conditions(
    constraints: Sequence[cp.Constraint], parts: Sequence[cp.Expression], verb: str = "subject to"
) -> list[Line]:
    """The constraints, and what the attributes of the parts' variables add to them."""
    held: list[Any] = [*constraints, *(found for part in parts for found in _attributes(part))]

    def show(item: Any) -> list[Line]:
        return [(_NOTHING, _NOTHING, item if isinstance(item, Formula) else formula(item))]

    merged: list[Line] = []
    for line in some(held, show, "constraints"):
        fits = merged and len(merged[-1][2].text) + len(line[2].text) <= _LINE_LENGTH
        if fits and not (line[1].text or merged[-1][1].text):
            line = (_NOTHING, _NOTHING, joined([merged.pop()[2], line[2]], ",  ", r",\quad "))
        merged.append(line)
    return [(_NOTHING, words(verb), merged[0][2]), *merged[1:]] if merged else []


def _attributes(part: cp.Expression) -> list[Formula]:
    (variable,) = trees.variables([part]) or [part]  # or a chosen parameter
    found = [
        fill(*templates, formula(part))
        for name, templates in _ATTRIBUTES.items()
        if variable.attributes[name]
    ]
    relations = ("# >= #", r"# \ge #"), ("# <= #", r"# \le #")
    for templates, bound in zip(relations, variable.bounds or (None, None), strict=True):
        if bound is not None and (side := _bound(bound)).text not in ("inf", "-inf"):
            found.append(fill(*templates, formula(variable), side))
    return found


def _bound(bound: Any) -> Formula:
    if isinstance(bound, cp.Expression):
        return formula(bound)
    values = dense(bound)
    return data(values.min() if values.min() == values.max() else values)


def markets(pairs: Sequence[tuple[cp.Expression, cp.Expression]]) -> list[Line]:
    """Each price with its excess supply. A perpendicular sign marks complementarity."""

    def show(pair: tuple[cp.Expression, cp.Expression]) -> list[Line]:
        price, excess = map(formula, pair)
        (variable,), verb = trees.variables([pair[0]]), words("clear")
        if not variable.domain:
            line = fill("# = 0 at the price #", r"# = 0 \text{ at the price } #", excess, price)
        elif variable.is_nonneg() and variable.bounds is None:
            line = fill("0 <= # perp # >= 0", r"0 \le # \perp # \ge 0", price, excess)
        else:
            limits = joined(_attributes(pair[0]))
            line = fill("# perp #, with #", r"# \perp #, \text{ with } #", price, excess, limits)
        return [(_NOTHING, verb, line)]

    return some(pairs, show, "markets")


def inequality(pairs: Sequence[tuple[cp.Expression, cp.Expression | None]]) -> list[Line]:
    """A VI's operator, as each variable with its part of F. None stands for a function."""

    def part(pair: tuple[cp.Expression, cp.Expression | None]) -> list[Line]:
        name = formula(pair[0])
        label = symbol("F") if len(pairs) == 1 else fill("F at #", "F_{#}", name)
        value = words("a Python function") if pair[1] is None else formula(pair[1])
        return [(_NOTHING, _NOTHING, fill("# = #", "# = #", label, value))]

    unknowns = _listed([variable for variable, _ in pairs])
    point = unknowns if len(pairs) == 1 else fill("(#)", r"\left(#\right)", unknowns)
    goal = fill("# that solves VI(X, F)", r"# \text{ that solves } \mathrm{VI}(X, F)", point)
    first, *others = some(pairs, part, "parts of F")
    return [(_NOTHING, words("find"), goal), (_NOTHING, words("where"), first[2]), *others]
