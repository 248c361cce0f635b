"""CVXPY's expressions and constraints, written as on paper.

An atom without an entry in `_RULES` or `_TEMPLATES` is written as a function of its arguments.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import islice
from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.symbolic import nodes
from vicon.symbolic.notation import (
    ATOM,
    POWER,
    PRODUCT,
    SUM,
    Formula,
    data,
    fill,
    joined,
    matrix,
    number,
    outline,
    symbol,
    unsigned,
    words,
)

_MOST_NODES = 120
_MOST_NAMED = 4
_LONGEST_TEXT = 160
_DOTS = Formula("...", r"\ldots ")


def describe(item: Any) -> str:
    """Anything that a user may pass, as one short line for a message."""
    if isinstance(item, cp.Expression | cp.Constraint):
        text = formula(item, is_brief=True).text
    elif isinstance(item, cp.Minimize | cp.Maximize):
        text = f"cp.{type(item).__name__}({describe(item.args[0])})"
    elif isinstance(item, list | tuple):
        shown = [
            "[...]" if isinstance(e, list | tuple) else describe(e) for e in item[:_MOST_NAMED]
        ]
        text = f"[{', '.join(shown + ['...'] * (len(item) > _MOST_NAMED))}]"
    elif isinstance(shape := getattr(item, "shape", None), tuple) and shape:
        kind = "an array" if isinstance(item, np.ndarray) else f"a {type(item).__name__}"
        text = f"{kind} of shape {shape}"
    elif item is None or isinstance(item, Number | np.generic):
        text = str(item)
    elif isinstance(item, str):
        text = repr(item)
    else:
        text = "a cp.Problem" if isinstance(item, cp.Problem) else f"a {type(item).__name__}"
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."


def formula(root: Any, is_brief: bool = False) -> Formula:
    """An expression or a constraint. A long one is shown by the variables that it holds.

    A brief one gives only the shape of any data with more than a few entries.
    """
    if not _is_short(root):
        return _summary(root, is_brief)
    done: dict[int, Formula] = {}
    for node in nodes.walk([root]):
        if is_brief and isinstance(node, cp.Constant) and node.size > _MOST_NAMED:
            done[id(node)] = outline(node.shape)
        else:
            done[id(node)] = _node(node, [done[id(arg)] for arg in _arguments(node)])
    return done[id(root)]


def _arguments(node: Any) -> list[Any]:
    """Those that a walk enters. An indicator or a partial optimisation keeps others in `args`."""
    return node.args if nodes.has_arguments(node.__class__) else []


def _is_short(root: Any) -> bool:
    """Whether it has few nodes as written, where a shared node counts each time."""
    stack = [root]
    for _ in range(_MOST_NODES):
        stack.extend(_arguments(stack.pop()))
        if not stack:
            return True
    return False


def _summary(root: Any, is_brief: bool) -> Formula:
    if isinstance(root, cp.Constraint):
        return _node(root, [formula(arg, is_brief) for arg in root.args])
    first = islice(nodes.walk([root]), 10 * _MOST_NODES)
    names = [symbol(node.name()) for node in first if isinstance(node, cp.Variable)]
    listed = joined([*names[:_MOST_NAMED], _DOTS] if len(names) > _MOST_NAMED else names)
    return fill("<a long formula in #>", r"\langle\text{a long formula in } #\rangle ", listed)


def _node(node: Any, args: list[Formula]) -> Formula:
    if isinstance(node, cp.Variable | cp.Parameter):
        return symbol(node.name())
    if isinstance(node, cp.Constant):
        return data(node.value)
    if not nodes.has_arguments(node.__class__):
        return _call(type(node).__name__, [_DOTS])
    results = node.args[0] if isinstance(node, cp.SOC) else node
    along = getattr(node, "axis", None) is not None and results.size > 1
    for kind in () if along else nodes.kinds(node):
        if kind in _RULES:
            return _RULES[kind](node, *args)
        if kind in _TEMPLATES:
            return fill(*_TEMPLATES[kind], joined(args))
    name = type(node).__name__.removesuffix("Approx")
    options = [getattr(node, key) for key in _OPTIONS.get(name, ())]
    args = args + [
        formula(o) if isinstance(o, cp.Expression) else data(np.array(o, float)) for o in options
    ]
    return _call(name, args + [words(f"axis={node.axis}")] if along else args)


def _call(name: str, args: list[Formula]) -> Formula:
    return fill("#(#)", r"#\left(#\right)", words(name.lower()), joined(args))


def _add(node: Any, *args: Formula) -> Formula:
    total = args[0]
    for arg in args[1:]:
        if arg.is_negative:
            total = fill("# - #", "# - #", total, unsigned(arg), binding=SUM)
        else:
            total = fill("# + #", "# + #", total, arg, binding=SUM)
    return total


def _factor(arg: Formula) -> Formula:
    """What may follow a sign or another factor."""
    return arg.held(ATOM if arg.is_negative else PRODUCT)


def _product(left: Formula, right: Formula, text: str, latex: str) -> Formula:
    return fill(f"# {text} #", f"# {latex} #", left.held(PRODUCT), _factor(right), binding=PRODUCT)


def _is_scalar(node: Any) -> bool:
    return node.size == 1 or "Promote" in nodes.kinds(node)


def _multiply(node: Any, left: Formula, right: Formula) -> Formula:
    if not any(map(_is_scalar, node.args)):
        return _product(left.held(POWER), right.held(POWER), "*", r"\circ")
    if not _is_scalar(node.args[1]):
        right = Formula(right.held(POWER).text, right.latex, right.binding)
    # Side by side, digits would read as one number, and words as one word.
    apart = re.match(r"\d|\\frac|\{\\text", right.latex) or left.latex.endswith("}}")
    return _product(left, right, "*", r"\cdot" if apart else r"\,")


def _matmul(node: Any, left: Formula, right: Formula) -> Formula:
    if node.args[0].ndim == 1:
        left = Formula(left.held(PRODUCT).text, _transposed(left).latex, PRODUCT)
    return _product(left, right.held(POWER), "@", r"\,")


def _transposed(arg: Formula) -> Formula:
    return fill("#.T", r"#^{\top}", arg.held(ATOM), binding=POWER)


def _divide(top: Formula, bottom: Formula) -> Formula:
    if top.is_negative and top.binding > SUM:
        return fill("-#", "-#", _divide(unsigned(top), bottom), binding=PRODUCT)
    text = f"{top.held(PRODUCT).text} / {bottom.held(POWER).text}"
    return Formula(text, rf"\frac{{{top.latex}}}{{{bottom.latex}}}", PRODUCT)


def _raised(base: Formula, exponent: Formula) -> Formula:
    base = base.held(ATOM)
    text = f"{base.text}^{exponent.held(ATOM).text}"
    return Formula(text, f"{base.latex}^{{{exponent.latex}}}", POWER)


def _power(node: Any, base: Formula) -> Formula:
    exponent = formula(node.p)
    if exponent.text == "0.5":
        return fill("sqrt(#)", r"\sqrt{#}", base)
    return _divide(number(1), base) if exponent.text == "-1" else _raised(base, exponent)


def _position(key: Any) -> Formula:
    if isinstance(key, slice):
        ends = [key.start, key.stop] + [key.step] * (key.step is not None)
        text = ":".join("" if end is None else str(end) for end in ends)
        return Formula(text, text.replace(":", "{:}"))
    if key is None or key is Ellipsis:
        return words("None") if key is None else _DOTS
    if np.asarray(key).dtype == bool:
        return data(np.flatnonzero(key)) if np.ndim(key) == 1 else words("mask")
    return data(np.asarray(key)) if np.ndim(key) else Formula(str(key), str(key))


def _index(node: Any, arg: Formula) -> Formula:
    key = node.get_data()[-1]
    keys = joined(map(_position, key if isinstance(key, tuple) else (key,)), latex=",")
    arg = arg.held(ATOM)
    # A second subscript would run into the first.
    is_plain = "_{" not in arg.latex or arg.latex.endswith(r"\right)")
    return fill("#[#]", "#_{#}" if is_plain else r"\left(#\right)_{#}", arg, keys)


def _reshape(node: Any, arg: Formula) -> Formula:
    if node.size == 1 or node.shape == node.args[0].shape:
        return arg
    if node.ndim == 1 and node.order == "F":
        return _call("vec", [arg])
    return _call("reshape", [arg, data(np.array(node.shape)), words(node.order)])


def _sum(node: Any, arg: Formula) -> Formula:
    if node.args[0].size == 1:
        return arg
    return Formula(f"sum({arg.text})", rf"\operatorname{{sum}}\left({arg.latex}\right)")


def _norm(arg: Formula, order: Formula) -> Formula:
    return fill("norm(#, #)", r"\left\| # \right\|_{#}", arg, order)


def _quad_over_lin(node: Any, arg: Formula, divisor: Formula) -> Formula:
    square = fill("sum_squares(#)", r"\left\| # \right\|^{2}", arg, binding=POWER)
    return square if divisor.text == "1" else _divide(square, divisor)


def _quad_form(node: Any, x: Formula, middle: Formula) -> Formula:
    return _matmul(node, x, _product(middle, x.held(POWER), "@", r"\,"))


def _inequality(node: Any, left: Formula, right: Formula) -> Formula:
    """CVXPY stores x >= 0 as 0 <= x. The side with the variables comes first."""
    if nodes.variables(node.args[:1]):
        return fill("# <= #", r"# \le #", left, right)
    return fill("# >= #", r"# \ge #", right, left)


def _same(node: Any, arg: Formula) -> Formula:
    return arg


# Keys are class names; a node takes the rule of its nearest base class.
_RULES: dict[str, Callable[..., Formula]] = {
    **dict.fromkeys(["Promote", "broadcast_to", "Wrap"], _same),
    "AddExpression": _add,
    "NegExpression": lambda node, x: fill("-#", "-#", _factor(x), binding=PRODUCT),
    "multiply": _multiply,
    "MulExpression": _matmul,
    "DivExpression": lambda node, x, y: _divide(x, y),
    "Power": _power,
    "index": _index,
    "special_index": _index,
    "reshape": _reshape,
    "transpose": lambda node, x: _transposed(x),
    "Vstack": lambda node, *args: matrix([[arg] for arg in args]),
    "Sum": _sum,
    "Pnorm": lambda node, x: _norm(x, number(node.original_p)),
    "norm1": lambda node, x: _norm(x, number(1)),
    "norm_inf": lambda node, x: _norm(x, number(np.inf)),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "Inequality": _inequality,
    "Equality": lambda node, x, y: fill("# == #", "# = #", x, y),
    "SOC": lambda node, t, x: fill("# <= #", r"# \le #", _norm(x, number(2)), t),
}
_TEMPLATES = {
    "abs": ("abs(#)", r"\left| # \right|"),
    "Hstack": ("[#]", r"\left[#\right]"),
    "maximum": ("max(#)", r"\max\left(#\right)"),
    "minimum": ("min(#)", r"\min\left(#\right)"),
    "NonNeg": ("# >= 0", r"# \ge 0"),
    "NonPos": ("# <= 0", r"# \le 0"),
    "Zero": ("# == 0", "# = 0"),
    "PSD": ("# >> 0", r"# \succeq 0"),
}
# What else an atom's value depends on, beside its arguments.
_OPTIONS = {
    **{name: ["k"] for name in ("sum_largest", "lambda_sum_largest")},
    **{"huber": ["M"], "Pnorm": ["original_p"], "GeoMean": ["p"]},
}
