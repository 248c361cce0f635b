"""A proof is typeset in a notebook, and stays plain text everywhere else."""

import pickle
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.display import formulas

NAME = "<b>$q_1^2$"


def cournot(q):
    price = 100 * cp.sum(q) ** -0.8
    return vc.Game([vc.Player(q[i], cp.Maximize(price * q[i] - q[i] ** 2)) for i in range(3)])


def kinked(q):
    return vc.Game([vc.Player(q, cp.Minimize(cp.norm1(q - 1) + cp.sum(cp.exp(q))))])


@pytest.mark.parametrize(
    "build",
    [
        cournot,
        kinked,
        lambda q: vc.VI({q: cp.exp(q)}),
        lambda q: vc.VI({q: np.diag([1, -1, 1]) @ q}),
    ],
)
def test_formulas_are_typeset_and_names_are_not(build):
    model = build(cp.Variable(3, nonneg=True, name=NAME))
    reports = [model.check_monotonicity(), model.solve(check=False).monotonicity]
    for report in [*reports, pickle.loads(pickle.dumps(reports[0]))]:
        assert type(report.reason) is str
        assert report.reason.isascii()
        assert str(report).isascii()
        assert NAME in report.reason
        sentence = ElementTree.fromstring(report._repr_html_()).find("p")
        typeset = ["".join(formula.itertext()) for formula in sentence.iter("math")]
        assert any("⊤" in formula for formula in typeset)
        assert not any(sign in formula for formula in typeset for sign in "$^'_")
        assert any(NAME in (element.tail or "") for element in sentence)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("Q**(-2)", "<msup><mi>Q</mi><mrow><mo>−</mo><mn>2</mn></mrow></msup>"),
        ("q_i <= 1", "<msub><mi>q</mi><mi>i</mi></msub><mo>≤</mo><mn>1</mn>"),
        ("sqrt(Q)", "<msqrt><mrow><mi>Q</mi></mrow></msqrt>"),
        ("2.5e-07", "<mn>2.5</mn><mo>⋅</mo><msup><mn>10</mn><mn>−7</mn></msup>"),
        ("[[1, 2], [3, 4]]", "<mn>2</mn></mrow></mtd></mtr><mtr><mtd><mrow><mn>3</mn>"),
    ],
)
def test_notation(formula, expected):
    assert expected in formulas.html(formulas.math(formula))
    assert formulas.plain(formulas.math(formula)) == formula
