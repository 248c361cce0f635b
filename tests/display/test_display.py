"""Models as mathematics, and results and reports as tables."""

import re
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from best_and_worst import zero_sum
from hypothesis import given, settings
from hypothesis import strategies as st

import vicon as vc
from vicon.symbolic.notation import words
from vicon.symbolic.writing import formula

x, y, z = (cp.Variable(name=name) for name in "xyz")
v, A = cp.Variable(3, name="v"), cp.Parameter((3, 3), name="A", symmetric=True)
NAMES = ["<b>", "a_b_c", "$x", "50% & #1", r"\end{array}", "}{", "a^b~c", "<script>f()</script>"]


class Page(HTMLParser):
    """A report's tags, and its rows of cells, as a browser would read them."""

    def __init__(self, report):
        super().__init__()
        self.tags, self.rows, self.text = set(), [], ""
        self.feed(report._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        self.text += data
        for row in self.rows[-1:]:
            row.append(data)


def is_well_formed(latex):
    plain = re.sub(r"\\.", "", latex[1:-1].replace(r"\left", "{").replace(r"\right", "}"))
    depths = np.cumsum([(c == "{") - (c == "}") for c in plain])
    return depths.min() >= 0 and depths[-1] == 0 and not set(plain) & set("$%#<>")


@pytest.mark.parametrize(
    ("item", "text", "latex"),
    [
        (x - (y - z), "x - (y - z)", r"x - \left(y - z\right)"),
        (x + -2 * y, "x - 2 * y", r"x - 2 \, y"),
        (x * -2, "x * (-2)", r"x \, \left(-2\right)"),
        (x * 2, "x * 2", r"x \cdot 2"),
        (-(x**2), "-x^2", "-x^{2}"),
        ((-x) ** 2, "(-x)^2", r"\left(-x\right)^{2}"),
        (x / (2 * y), "x / (2 * y)", r"\frac{x}{2 \, y}"),
        (cp.sqrt(x + 1e-7), "sqrt(x + 1e-07)", r"\sqrt{x + 10^{-7}}"),
        (v[0] + v[1:], "v[0] + v[1:]", "v_{0} + v_{1{:}}"),
        (v @ (A @ v), "v @ (A @ v)", r"v^{\top} \, \left(A \, v\right)"),
        (cp.multiply(v, v), "v * v", r"v \circ v"),
        (cp.sum_squares(v - 1), "sum_squares(v - 1)", r"\left\| v - 1 \right\|^{2}"),
        (cp.norm(v, 3) <= 1, "norm(v, 3) <= 1", r"\left\| v \right\|_{3} \le 1"),
        (v >= 0, "v >= 0", r"v \ge 0"),
        (cp.huber(x, 2), "huber(x, 2)", r"{\text{huber}}\left(x,\, 2\right)"),
        (cp.Variable(name="alpha2") == x, "alpha2 == x", r"{\alpha}_{2} = x"),
        (x + cp.Variable(name="-y"), "x + -y", r"x + {\text{-y}}"),
        (cp.Variable(2, name="q1")[0], "q1[0]", r"\left(q_{1}\right)_{0}"),
        (cp.Variable(name="a_b"), "a_b", r"{\text{a}{\_}\text{b}}"),
    ],
)
def test_formulas_read_as_on_paper(item, text, latex):
    assert (formula(item).text, formula(item).latex) == (text, latex)


def trees():
    leaves = st.sampled_from([x, y, z, cp.Constant(2.0), cp.Constant(-3.0)])
    binary = [lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b]
    unary = [lambda a: -a, lambda a: a**2, lambda a: a**-1, cp.abs]
    return st.recursive(
        leaves,
        lambda inner: (
            st.builds(lambda f, a, b: f(a, b), st.sampled_from(binary), inner, inner)
            | st.builds(lambda f, a: f(a), st.sampled_from(unary), inner)
        ),
        max_leaves=8,
    )


@settings(max_examples=150, derandomize=True, deadline=None)
@given(trees())
def test_the_text_has_the_value_of_the_expression(expression):
    x.value, y.value, z.value = 0.7, -1.3, 2.9
    scope = {leaf.name(): np.float64(leaf.value) for leaf in (x, y, z)}
    with np.errstate(all="ignore"):
        expected = expression.value
        try:
            found = eval(formula(expression).text.replace("^", "**"), scope)
        except ZeroDivisionError:
            return
    assert found == pytest.approx(expected, nan_ok=True)
    assert is_well_formed(f"${{{formula(expression).latex}}}$")


def test_a_problem_prints_as_it_was_declared():
    game, x1, x2 = zero_sum()
    assert str(vc.Problem(cp.Maximize(x1 + x2), game)).splitlines() == [
        "        maximise          x1 + x2",
        "        among             the equilibria of",
        "buyer   minimise over x1  20 - 0.1 * x1 * x2 + x1",
        "        subject to        x1 >= 11,  x1 <= 60",
        "seller  maximise over x2  20 - 0.1 * x1 * x2 + x1",
        "        subject to        x2 >= 10,  x2 <= 50",
    ]


def models():
    q, top = cp.Variable(2, nonneg=True, name="q"), cp.Parameter(name="u")
    b, S = (
        cp.Variable(2, bounds=[np.arange(2), top], name="b"),
        cp.Variable((2, 2), PSD=True, name="S"),
    )
    firms = [vc.Player(q[i], cp.Minimize(q[i] ** 2)) for i in range(2)]
    game = vc.Game(firms, [cp.sum(q) <= 1], weights=[1, 3])
    program = cp.Problem(cp.Minimize(cp.norm1(v)), [cp.SOC(x, v)])
    M = cp.Variable((2, 3), name="M")
    return [
        (game, ["player 2", "q[1] >= 0", "(weight 3)", "shared", "sum(q) <= 1"]),
        (firms[0], ["minimise over q[0]  q[0]^2"]),
        (vc.VI({b: b, x: 1}), ["F at x = 1", "b >= [0, 1]", "b <= u"]),
        (vc.VI({S: S - np.eye(2)}), ["S - [[1, 0], [0, 1]]", "S >> 0"]),
        (vc.VI({v: sparse.eye_array(3) @ v}, [v[[0, 2]] == 0]), ["[0, 0, 1]] @ v", "v[[0, 2]]"]),
        (vc.VI({M: M}, [cp.sum(M, axis=0) == 1, M[:, 1] >= 0]), ["axis=0", "M[:, 1]"]),
        (vc.VI.from_callable(np.exp, v), ["a Python function"]),
        (vc.Problem(vc.VI({q: q}), game), ["F = q", "the equilibria of"]),
        (vc.Problem(cp.Minimize(x), program), ["the solutions of", "norm(v, 2) <= x"]),
    ]


@pytest.mark.parametrize(("model", "phrases"), models())
def test_every_kind_of_model_is_stated(model, phrases):
    assert [phrase for phrase in phrases if phrase not in str(model)] == []
    assert is_well_formed(model._repr_latex_())
    assert len(repr(model).splitlines()) == 1


def test_large_models_and_results_are_summarised():
    q = cp.Variable(300, nonneg=True, name="q")
    total = cp.sum(q)
    game = vc.Game([vc.Player(q[i], cp.Maximize(q[i] * (9 - total))) for i in range(300)])
    assert "297 more players" in str(game) and "q[299]" in str(game)
    many = [cp.Variable(name=f"y{k}") for k in range(40)]
    doubled = x
    for _ in range(30):  # a billion terms, if written out
        doubled = cp.multiply(doubled, doubled)
    wide = vc.VI({y: y - k for k, y in enumerate(many)}, [y >= 0 for y in many])
    dense = vc.VI({q: np.eye(300) @ q})
    assert "300 x 300" in str(dense) and "37 more constraints" in str(wide)
    assert "a long formula in x" in formula(doubled).text
    for model in (game, wide, dense):
        assert len(str(model)) < 1000 and len(model._repr_latex_()) < 3000
    assert ["and 28 more"] in Page(wide.solve()).rows
    assert ["q", "300 entries from 0 to 0"] in Page(dense.solve()).rows


def test_a_result_is_a_table_of_its_own_point():
    game, x1, x2 = zero_sum()
    result = vc.Problem(cp.Maximize(x1 + x2), game).solve()
    vc.Problem(cp.Minimize(x1), game).solve()
    page = Page(result)
    assert page.text.startswith("optimal")
    assert all(row in page.rows for row in (["value", "70"], ["x1", "60"], ["x2", "10"]))
    assert re.search(r"x1 +60\n +x2 +10", str(result))


def test_a_result_without_a_point_has_no_variables():
    page = Page(vc.VI({x: 1}).solve())
    assert page.text.startswith("no_equilibrium") and "variable" not in page.text


def test_a_published_run_shows_its_bounds_or_the_missing_assumption():
    game, x1, x2 = zero_sum()
    options = {"accelerate": False, "max_iters": 5}
    result = vc.Problem(cp.Minimize(x1**2 + x2**2), game).solve(**options)
    row = ["inner_gap", f"at most {result.guarantee.inner_gap:.6g}"]
    assert row in Page(result).rows and row in Page(result.guarantee).rows
    assert "L_F = 0.1" in str(result.guarantee)
    result = vc.Problem(cp.Minimize(x**2), vc.VI({x: x - 1})).solve(**options)
    assert ["guarantee", "None: X is unbounded"] in Page(result).rows
    assert str(result).count("X is unbounded") == 1


def test_reports_show_their_findings():
    game, x1, x2 = zero_sum()
    assert "skew-symmetric" in Page(game.check_monotonicity()).text
    rows = Page(game.verify({x1: 20, x2: 20})).rows
    assert ["buyer", "40", "x1 = 60"] in rows and ["seller", "20", "x2 = 10"] in rows
    rows = Page(game.equilibria()).rows
    assert ["x1", "11", "60"] in rows and ["x2", "10", "10"] in rows
    rows = Page(game.efficiency(x1 + x2)).rows
    assert ["price_of_anarchy", "3.33333"] in rows and ["x1", "11", "60"] in rows
    assert ["x", "0", "inf"] in Page(vc.VI({x: 0}, [x >= 0]).equilibria()).rows
    assert ["x", "2"] in Page(vc.VI({x: x - 2}).equilibria()).rows
    assert "not proved monotone" in str(vc.VI.from_callable(lambda t: t, x).equilibria())
    report = vc.VI({x: -x}).check_monotonicity()
    assert ["x", *(f"{point[x] + 0:.6g}" for point in report.witness)] in Page(report).rows


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text(name):
    own = cp.Variable(name=name)
    game = vc.Game([vc.Player(own, cp.Minimize(own**2), [own >= 1], name=name)])
    witness = vc.VI({own: -own}).check_monotonicity()
    for report in (game.solve(), game.verify(), game.equilibria(), witness):
        page = Page(report)
        assert name in [row[0] for row in page.rows] and name in str(report)
        assert not page.tags & {"b", "script"}
        assert "mathjax_ignore" in report._repr_html_()
    latex = game._repr_latex_()
    assert is_well_formed(latex) and latex.count(r"\end{array}") == 1
    assert name in str(game)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text(alphabet="ab _$%&#{}\\^~<>\né"))
def test_any_name_is_harmless_in_latex(name):
    latex = words(name).latex
    assert is_well_formed(f"${latex}$")
    assert not re.search(r"\\text\{[^}]*[\\$_^{]", latex)
