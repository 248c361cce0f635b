"""Bad input is refused with its cause, before any iteration, and nothing is lost."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from best_and_worst import zero_sum

import vicon as vc

x, y, z = (cp.Variable(name=name) for name in "xyz")
q = cp.Variable(3, name="q")


def ann(cost=x**2, constraints=(), variables=x):
    return vc.Player(variables, cp.Minimize(cost), constraints, name="Ann")


def bob(variables=y):
    return vc.Player(variables, cp.Minimize(y**2), name="Bob")


MODELS = {
    'empty(?s:.*)"Ann"(?s:.*)x >= 0(?s:.*)x <= -1': lambda: vc.Game(
        [ann(x**2, [x >= 0, x <= 7, x <= -1]), bob()]
    ),
    "empty(?s:.*)shared": lambda: vc.Game([ann(x**2, [x >= 1]), bob()], [x + y <= 0, y >= 0]),
    "empty(?s:.*)sum.q. == 1": lambda: vc.VI({q: q}, [q >= 1, cp.sum(q) == 1]),
    "empty(?s:.*)norm": lambda: vc.VI({q: q}, [q >= 1, cp.norm(q) <= 1]),
    "empty(?s:.*)-1e-09": lambda: vc.VI({q: q}, [q >= 0, q[0] + q[1] <= -1e-9, q[1] + q[2] <= 1]),
    'x is owned twice.*"Ann".*"Bob"': lambda: vc.Game([ann(), bob([x, y])]),
    r"no one owns q\[2\]": lambda: vc.Game([ann(q[0], variables=q[:2])]),
    '"Ann" uses the variable z(?s:.*)Parameter': lambda: vc.Game([ann(x * z)]),
    "uses the variable z": lambda: vc.VI({x: x + z - 1}),
    "objective uses the variable z": lambda: vc.Problem(cp.Minimize(z), vc.VI({x: x})),
    r"q has shape \(3,\).*\(2,\)": lambda: vc.VI({q: q[:2]}),
    r"F returns shape \(2,\)": lambda: vc.VI.from_callable(lambda v: v[:2], q),
    '"Ann" holds NaN': lambda: vc.Game([ann(x * np.nan)]),
    'constraint of player "Ann" holds NaN': lambda: vc.Game([ann(x, [x >= np.nan])]),
    "holds NaN": lambda: vc.VI({q: sparse.diags_array([1, np.nan, 1]).tocsr() @ q}),
    "infinite or undefined": lambda: vc.VI({x: x / 0}),
    'parameter price.*"Ann".*no value': lambda: vc.Game([ann(x * cp.Parameter(name="price"))]),
    "parameter p.*no value": lambda: vc.VI({x: x ** cp.Parameter(name="p")}),
    'x.2 >= 1 of player "Ann" is not convex': lambda: vc.Game([ann(x, [x**2 >= 1])]),
    r"not convex(?s:.*)x \* y": lambda: vc.Game([ann(), bob()], [x * y + 1 <= 2]),
    '"Ann" involves y.*shared=': lambda: vc.Game([ann(x, [x + y >= 1]), bob()]),
    r"involves q\[1\].*shared=": lambda: vc.Game(
        [vc.Player(q[i], cp.Minimize(q[i]), [q >= 0]) for i in range(3)]
    ),
    "declared integer": lambda: vc.VI({cp.Variable(integer=True): 1}),
    "declared boolean": lambda: vc.VI({cp.Variable(2, boolean=[(0,)]): 1}),
    "declared complex": lambda: vc.VI({cp.Variable(complex=True): 1}),
    '"Ann" uses the atom ceil': lambda: vc.Game([ann(cp.ceil(x))]),
    "uses the atom sign": lambda: vc.VI({x: cp.sign(x)}),
    "log.*not finite": lambda: vc.Game([ann(-cp.log(x), [x <= -1])]),
    "cp.Minimize": lambda: vc.Player(x, x**2),
    "not a CVXPY variable": lambda: vc.Player(2 * x, cp.Minimize(x)),
    "not a CVXPY constraint": lambda: vc.VI({x: x}, [True]),
    "2 positive numbers": lambda: vc.Game([ann(), bob()], weights=[1, 0]),
    "one or more": lambda: vc.Game([]),
}


@pytest.mark.parametrize("message", MODELS)
def test_a_faulty_model_is_refused_with_its_cause(message):
    x.value, q.value = 5, [1, 2, 3]
    with pytest.raises(vc.ModelError, match=message):
        MODELS[message]().solve(callback=pytest.fail)
    assert (x.value, *q.value) == (5, 1, 2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "ir-eg-mm"),
        ({"method": "eg"}, "ignore the outer level"),
        ({"tol": 0}, "tol must be"),
        ({"max_iters": 2.5}, "whole number"),
        ({"time_limit": -1}, "time_limit"),
        ({"projection": "fast"}, "cvxpy"),
        ({"accelerate": False}, "max_iters"),
        ({"step": 1}, "accelerate=False"),
        ({"stpe": 1}, "no option 'stpe'"),
        ({"accelerate": False, "max_iters": 5, "step": -1}, "positive"),
        ({"start": {z: 1}}, "z, which is not in the model"),
        ({"start": [1, 2]}, "dict"),
    ],
)
def test_a_faulty_option_is_refused(options, message):
    game, x1, x2 = zero_sum()
    with pytest.raises(vc.ModelError, match=message):
        vc.Problem(cp.Minimize(x1**2 + x2**2), game).solve(**options)


@pytest.mark.parametrize(
    ("objective", "method", "better"),
    [
        (lambda a, b: cp.Minimize(a + b), "ir-eg-sm", "ir-eg-mm"),
        (lambda a, b: cp.Minimize((a + b) ** 2), "ir-eg-sm", "ir-eg-mm"),
        (lambda a, b: cp.Maximize(a**2 + b**2), "ir-eg-mm", "ipr-eg"),
        (lambda a, b: cp.Maximize(a**2 + b**2), "ir-eg-sm", "ipr-eg"),
        (lambda a, b: vc.VI({a: a, b: b}), "ipr-eg", "ir-eg-sm"),
    ],
)
def test_a_method_that_does_not_fit_names_one_that_does(objective, method, better):
    game, x1, x2 = zero_sum()
    with pytest.raises(vc.ModelError, match=f'Use method="{better}"'):
        vc.Problem(objective(x1, x2), game).solve(method)


def test_an_error_during_the_run_leaves_the_values():
    game, x1, _ = zero_sum()
    x1.value = 12
    with pytest.raises(ZeroDivisionError):
        game.solve(callback=lambda result: 1 / (result.iterations - 1) > 0)
    assert x1.value == 12


def test_formulas_past_the_limit_are_refused():
    big = cp.Variable(100_000)
    vi = vc.VI({big: big - 1})
    for ask in (vi.operator, vi.jacobian):
        with pytest.raises(vc.ModelError, match="up to.*check_monotonicity"):
            ask()


def test_an_option_of_cvxpys_is_refused_with_the_list_of_options():
    x = cp.Variable()
    with pytest.raises(vc.ModelError, match="solve has no option 'solver'. It takes method, tol"):
        vc.VI({x: x}).solve(solver="SCS")


def test_a_run_that_ends_where_f_does_suggests_a_constraint():
    x = cp.Variable()
    with pytest.warns(vc.ConvergenceWarning, match="add constraints such as x >= 0"):
        vc.Game([vc.Player(x, cp.Minimize(x**1.5 + x))]).solve()


@pytest.mark.parametrize(("by_name", "cause"), [(True, "not by names"), (False, "complex value")])
def test_a_start_by_name_or_with_an_imaginary_part_is_refused(by_name, cause):
    x = cp.Variable(name="x")
    with pytest.raises(vc.ModelError, match=cause):
        vc.VI({x: x}).solve(start={"x": 1} if by_name else {x: np.array(1 + 2j)})
