"""With a solver or a search made to go wrong, an answer is right or is refused."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from restated import larger_questions, small_questions, trial

import vicon as vc
from vicon.backends.highs import Simplex
from vicon.linear_program import Solution
from vicon.selection import explicit, quadratic, reduction, vertices

SOLVE, PIVOTS, EQUALITIES = Simplex.solve, reduction.pivots, reduction.implicit_equalities
WALK, EXACT_POINT, BRANCH = vertices._walk, explicit.exact_point, quadratic.branch_and_bound


def says_infeasible(self, program, **options):
    return Solution("infeasible", farkas=np.ones(len(program.row_lower)))


def says_unbounded(self, program, **options):
    return Solution("unbounded", SOLVE(self, program).x, ray=-program.cost)


def maximises(self, program, **options):
    return SOLVE(self, replace(program, cost=-program.cost))


def misses_a_little(self, program, **options):
    found = SOLVE(self, program)
    return found if found.x is None else replace(found, x=0.999 * found.x)


def drops_a_row(self, program, **options):
    is_first = np.arange(len(program.row_upper)) == 0
    return SOLVE(self, replace(program, row_upper=np.where(is_first, np.inf, program.row_upper)))


def shrinks_the_box(self, program, **options):
    return SOLVE(self, replace(program, lower=program.lower / 2, upper=program.upper / 2))


def wrong_inverses(equations):
    return (replace(each, inverse=each.inverse / 3) for each in PIVOTS(equations))


def closes_every_row(rows):
    return np.zeros(rows.shape[1]), np.ones(rows.shape[0])


def overlooks_a_row(rows):
    if rows.shape[0] == 1:
        return closes_every_row(rows)
    inward, weights = EQUALITIES(rows[np.arange(1, rows.shape[0])])
    return inward, np.r_[0, weights]


def forgets_a_vertex(rows, slack):
    return WALK(rows, slack)[:-1]


def from_a_wrong_point(system, z, residual):
    return EXACT_POINT(system, system.domain.project(z + 0.01), residual)


SABOTAGE = [
    *((Simplex, "solve", lie) for lie in (says_infeasible, says_unbounded, maximises)),
    *((Simplex, "solve", lie) for lie in (misses_a_little, drops_a_row, shrinks_the_box)),
    (reduction, "pivots", wrong_inverses),
    (reduction, "implicit_equalities", closes_every_row),
    (reduction, "implicit_equalities", overlooks_a_row),
    (vertices, "_walk", forgets_a_vertex),
    (explicit, "exact_point", from_a_wrong_point),
]


@pytest.mark.parametrize("sabotage", SABOTAGE, ids=lambda sabotage: sabotage[2].__name__)
@pytest.mark.parametrize(("seed", "questions"), [(4, small_questions), (2, larger_questions)])
def test_no_wrong_claim_comes_out(seed, questions, sabotage, monkeypatch):
    monkeypatch.setattr(*sabotage)
    assert "wrong" not in trial(seed, [], questions).values()


def stops_at_once(tree, offer, weights):
    pass


def skips_a_branch(tree, offer, weights):
    """Only the first child of the root is searched."""
    kept = tree.split(tree.root, 0)[0]
    tree.root = kept
    BRANCH(tree, offer, weights)


def claims_to_be_done(tree, offer, weights):
    count = len(tree.problem.program.row_lower)
    tree.tighten(tree.root, Solution("infeasible", farkas=np.ones(count)))


@pytest.mark.parametrize("search", [stops_at_once, skips_a_branch, claims_to_be_done])
def test_an_unfinished_tree_proves_no_optimum(search, monkeypatch):
    """By hand: the least cost is 8 at (0, 4), and (2, 0) is a local minimum of cost 36."""
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 4])
    cost = x**2 + 5 * x * y - 3 * y**2 - 4 * x + 4 * y + 40
    problem = vc.Problem(cp.Minimize(cost), vc.VI({x: 0, y: 0}))
    assert (problem.solve().status, problem.value) == ("optimal", pytest.approx(8))
    monkeypatch.setattr(quadratic, "branch_and_bound", search)
    result = problem.solve()
    assert result.status == "stationary"
    assert result.bound is None or result.bound <= 8
