"""Formulas inside sentences, which read as ASCII in a terminal and are typeset in a notebook.

`math` marks a formula in a string. It is written as in Python or on a blackboard: ^ or ** for a
power, _ for an index, ᵀ for a transpose, ' for a derivative, and [[1, 2], [3, 4]] for a matrix.
It is typeset as MathML, which browsers show without MathJax. All that is not marked, such as a
user's names, stays text.
"""

from __future__ import annotations

import re
from collections import deque
from html import escape

_OPEN, _CLOSE = "\ue000", "\ue001"  # from Unicode's private use area
_MARKED = re.compile(f"{_OPEN}([^{_OPEN}{_CLOSE}]*){_CLOSE}")
_TOKEN = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?|[A-Za-z][A-Za-z0-9]*|\*\*|[<>]=|\S")
_CLOSERS = {"(": ")", "[": "]", "|": "|"}
_LETTERS = {"phi": "φ", "grad": "∇", "inf": "∞"}
_PRODUCTS = ("Jv", "Bv", "Sa")  # of two letters; any other word is the name of a function
_SIGNS = {">=": "≥", "<=": "≤", "-": "−", "*": "⋅", "'": "′", "ᵀ": "⊤"}


def math(formula: str) -> str:
    return f"{_OPEN}{formula}{_CLOSE}"


def marked(sentence: str) -> str:
    """A sentence with its formulas between dollar signs. It must hold no name of the user's."""
    return re.sub(r"\$(.*?)\$", lambda found: math(found[1]), sentence)


def plain(text: str) -> str:
    return _MARKED.sub(lambda found: found[1].replace("ᵀ", "'"), text)


def html(text: str) -> str:
    parts = _MARKED.split(text)
    parts[::2] = map(escape, parts[::2])
    parts[1::2] = map(_typeset, parts[1::2])
    return "".join(parts)


def _typeset(formula: str) -> str:
    if not (formula.startswith("[[") and formula.endswith("]]")):
        return f"<math>{_row(deque(_TOKEN.findall(formula)))}</math>"
    rows = (
        "".join(f"<mtd>{_row(deque(_TOKEN.findall(cell)))}</mtd>" for cell in row.split(","))
        for row in formula[2:-2].split("], [")
    )
    table = "".join(f"<mtr>{row}</mtr>" for row in rows)
    return f"<math><mrow><mo>[</mo><mtable>{table}</mtable><mo>]</mo></mrow></math>"


def _row(tokens: deque[str], closer: str | None = None) -> str:
    """The tokens up to the closing bracket, which is used up."""
    items: list[str] = []
    while tokens and (token := tokens.popleft()) != closer:
        if items and token == "'":  # fonts raise this sign already
            items[-1] = f'<mrow>{items[-1]}<mo lspace="0" rspace="0">{_SIGNS[token]}</mo></mrow>'
        elif items and token == "ᵀ":
            items[-1] = f"<msup>{items[-1]}<mo>{_SIGNS[token]}</mo></msup>"
        elif token == "-" and items and items[-1].startswith("<mo>"):  # a sign, as in a = -1
            items.append(f'<mo form="prefix">{_SIGNS[token]}</mo>')
        elif items and tokens and token in ("^", "**", "_"):
            tag, first = "msub" if token == "_" else "msup", tokens.popleft()
            script = _row(tokens, ")") if first == "(" else _item(first, tokens)
            items[-1] = f"<{tag}>{items[-1]}{script}</{tag}>"
        else:
            items.append(_item(token, tokens))
    return f"<mrow>{''.join(items)}</mrow>"


def _item(token: str, tokens: deque[str]) -> str:
    if token in _CLOSERS:
        ends = (f'<mo stretchy="false">{end}</mo>' for end in (token, _CLOSERS[token]))
        return f"<mrow>{next(ends)}{_row(tokens, _CLOSERS[token])}{next(ends)}</mrow>"
    if token == "sqrt" and tokens and tokens.popleft() == "(":
        return f"<msqrt>{_row(tokens, ')')}</msqrt>"
    if token[0].isdigit():
        digits, _, exponent = token.partition("e")
        if not exponent:
            return f"<mn>{digits}</mn>"
        power = f"<msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
        return power if digits == "1" else f"<mrow><mn>{digits}</mn><mo>⋅</mo>{power}</mrow>"
    if token in _PRODUCTS:
        return "".join(f"<mi>{letter}</mi>" for letter in token)
    if token[0].isascii() and token[0].isalpha():
        return f"<mi>{_LETTERS.get(token, token)}</mi>"
    return f"<mo>{escape(_SIGNS.get(token, token))}</mo>"
