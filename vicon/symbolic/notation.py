"""Names, numbers and brackets, each in plain text and in LaTeX.

The LaTeX keeps to what MathJax 2, MathJax 3 and KaTeX share. They disagree on escapes inside
\\text, so a name's special characters are set in math mode.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vicon.arrays import dense

SUM, PRODUCT, POWER, ATOM = range(4)  # how tightly a formula holds together

_LONGEST_NAME = 60
_MOST_LISTED = 6  # entries of a vector, or rows and columns of a matrix
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
_LETTER = re.compile(rf"([A-Za-z]|{'|'.join(_GREEK.split())})(?:_?([0-9]+))?")
_SPECIAL = {
    **{character: "\\" + character for character in "_$%&#{}"},
    **{"\\": r"\backslash", "^": r"\wedge", "~": r"\sim", "<": r"\lt", ">": r"\gt", "`": "'"},
}


@dataclass(frozen=True)
class Formula:
    text: str
    latex: str
    binding: int = ATOM

    def held(self, binding: int) -> Formula:
        """In brackets, unless it holds together at least this tightly."""
        return self if self.binding >= binding else fill("(#)", r"\left(#\right)", self)

    @property
    def is_negative(self) -> bool:
        return self.latex.startswith("-")  # a name's text may start so too


def fill(text: str, latex: str, *parts: Formula, binding: int = ATOM) -> Formula:
    """Two templates, with the parts in place of the # signs."""

    def filled(template: str, values: list[str]) -> str:
        return "".join(a + b for a, b in zip(template.split("#"), [*values, ""], strict=True))

    texts, latexes = [part.text for part in parts], [part.latex for part in parts]
    return Formula(filled(text, texts), filled(latex, latexes), binding)


def joined(parts: Iterable[Formula], text: str = ", ", latex: str = r",\, ") -> Formula:
    parts = list(parts)
    return Formula(text.join(p.text for p in parts), latex.join(p.latex for p in parts), SUM)


def words(text: str) -> Formula:
    """Any string, which stays text."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."
    pieces = re.split(f"([{re.escape(''.join(_SPECIAL))}])", text)
    latex = [f"{{{_SPECIAL[p]}}}" if p in _SPECIAL else rf"\text{{{p}}}" for p in pieces if p]
    return Formula(text, "{" + "".join(latex) + "}")


def symbol(name: str) -> Formula:
    """A letter such as q, x1 or alpha as mathematics, and any other name as text."""
    if (match := _LETTER.fullmatch(name)) is None:
        return words(name)
    letter = match[1] if len(match[1]) == 1 else rf"{{\{match[1]}}}"
    return Formula(name, f"{letter}_{{{match[2]}}}" if match[2] else letter)


def number(value: float) -> Formula:
    text = f"{float(value) + 0.0:.6g}"
    digits, _, exponent = text.partition("e")
    if not exponent:
        return Formula(text, text.replace("inf", r"\infty "), PRODUCT if value < 0 else ATOM)
    factor = digits[:-1] if digits in ("1", "-1") else digits + r" \cdot "
    return Formula(text, f"{factor}10^{{{int(exponent)}}}", PRODUCT)


def data(value: Any) -> Formula:
    """A number, a small array, or a large array's shape."""
    shape = np.shape(value)
    if np.iscomplexobj(value):
        return outline(shape) if shape else words(f"{complex(value):.6g}")
    if not shape:
        return number(value)
    if len(shape) > 2 or max(shape) > _MOST_LISTED:
        return outline(shape)
    if len(shape) == 1:
        return fill("[#]", r"\left[#\right]", joined(map(number, dense(value))))
    return matrix([[number(entry) for entry in row] for row in dense(value)])


def outline(shape: tuple[int, ...]) -> Formula:
    """An array by its shape alone."""
    sizes = [Formula(str(length), str(length)) for length in shape]
    return fill("[# numbers]", r"[\cdots]_{#}", joined(sizes, " x ", r" \times "))


def matrix(rows: list[list[Formula]]) -> Formula:
    lines = [fill("[#]", "#", joined(row, ", ", " & ")) for row in rows]
    return fill("[#]", r"\begin{bmatrix} # \end{bmatrix}", joined(lines, ", ", r" \\ "))


def unsigned(formula: Formula) -> Formula:
    """A product without its leading minus sign."""
    return replace(formula, text=formula.text[1:], latex=formula.latex[1:])
