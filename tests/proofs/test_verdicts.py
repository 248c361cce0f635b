"""check_monotonicity: proofs, witnesses, and never a wrong verdict."""

import dataclasses
import math
import pickle

import cases
import cvxpy as cp
import numpy as np
import planted
import pytest
import scipy.sparse as sparse
import zoo

import vicon as vc
from vicon.proofs import proof
from vicon.proofs.monotonicity import check_monotonicity, reweighted, structure

PROVED = ("monotone", "strongly_monotone")


def check(model):
    return check_monotonicity(zoo.instance(model))


def assert_refutes(model, report):
    """The witness is feasible and has a negative inner product, by CVXPY's own arithmetic."""
    assert report.verdict == "not_monotone"
    values = []
    for point in report.witness:
        for variable, value in point.items():
            variable.project_and_assign(value)
        for constraint in model.constraints:
            if isinstance(constraint, cp.ExpCone):  # its violation() is a solver's, good to 1e-8
                x, y, z = (arg.value for arg in constraint.args)
                assert np.all(y > 0) and np.all(y * np.exp(x / y) <= z)
                continue
            size = max(np.abs(arg.value).max() for arg in constraint.args)
            assert np.max(constraint.violation()) <= 1e-12 * max(size, 1)
        if not isinstance(model, vc.Game):
            values.append([(part.value, f.value) for part, _, f in model._pairs])
    if values:
        assert sum(np.sum((x - y) * (f - g)) for (x, f), (y, g) in zip(*values, strict=True)) < 0


@pytest.mark.parametrize("case", cases.problems())
@pytest.mark.parametrize("scale", [1.0, 1e6, 1e-6])
def test_the_literature_is_decided_in_any_units(case, scale):
    count = len(case["variables"])
    units = None if scale == 1 else np.resize([1e6, 1.0, 1e-6] if scale > 1 else [1e-6, 1e6], count)
    model = cases.build(case, scale, units)[0]
    if case["monotone"]:
        assert check(model).verdict in PROVED
    else:
        assert_refutes(model, check(model))


@pytest.mark.parametrize("name", zoo.MONOTONE)
def test_monotone_models_are_proved(name):
    report = check(zoo.MONOTONE[name]())
    assert report.verdict in PROVED
    assert (report.modulus > 0) == (report.verdict == "strongly_monotone")
    assert report.reason and report.witness is None and report.weights is None


@pytest.mark.parametrize("name", zoo.NOT_MONOTONE)
def test_other_models_are_refuted(name):
    model = zoo.NOT_MONOTONE[name]()
    assert_refutes(model, check(model))


@pytest.mark.parametrize("family", planted.FAMILIES)
@pytest.mark.parametrize("monotone", [True, False])
def test_no_planted_model_gets_a_wrong_verdict(family, monotone):
    verdicts = []
    for seed in range(10, 20):
        model = planted.planted(family, seed, monotone)
        verdicts.append((report := check(model)).verdict)
        if report.witness:
            assert_refutes(model, report)
    assert set(verdicts) <= {"unknown", *(PROVED if monotone else ["not_monotone"])}
    assert verdicts.count("unknown") <= 2


@pytest.mark.parametrize("seed", range(200, 260))
def test_proofs_about_random_formulas_survive_sampling(seed):
    model, low, high = planted.random_model(seed)
    try:
        instance = zoo.instance(model)
        instance.require_feasible()
    except vc.ModelError:
        return  # defined nowhere
    report = check_monotonicity(instance)
    variable = next(iter(instance.layout.variables.values()))
    written = [expression for expression, _ in model._declaration.sources]
    xs, rng = [], np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for x in rng.uniform(np.maximum(low, -4), np.minimum(high, 4), (40, len(low))):
            variable.value = x
            if np.isfinite(written[0].value).all() and np.abs(instance.operator(x)).max() < 1e6:
                xs.append(x)
        values = np.array([instance.operator(x) for x in xs]).reshape((-1, len(low)))
    xs = np.array(xs).reshape(values.shape)
    steps, changes = xs[:, None] - xs, values[:, None] - values
    if report.verdict in PROVED:
        assert ((changes - report.modulus * steps) * steps).sum(axis=2).min(initial=0) > -1e-7
    if report.lipschitz is not None:
        lengths = [np.linalg.norm(d, axis=2) for d in (changes, steps)]
        assert (lengths[0] <= report.lipschitz * lengths[1] + 1e-7).all()


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9])
def test_roots_far_from_the_origin_are_not_rounded_away(offset):
    def cubic(x):
        return cp.multiply(cp.multiply(x - offset, x - offset - 0.01), x - offset - 0.02)

    assert check(zoo.vi(1, cubic)).verdict not in PROVED


@pytest.mark.parametrize("offset", [1e2, 1e6])
def test_a_dip_between_distant_roots_is_not_rounded_away(offset):
    # Halfway between the roots the quartic has no slope, and the second derivative -5.
    def cost(x):
        return cp.exp((x - offset) * (x - offset - 1) * (x - offset - 2) * (x - offset - 3))

    assert check(zoo.alone((), cost, zoo.positive)).verdict not in PROVED


@pytest.mark.parametrize("offset", [0, 100, 1e5])
def test_moving_the_origin_proves_nothing_false(offset):
    # At u = (0.7, 0) the second derivative in u[0] is 30 u**4 - 36 u**2 + 8 = -2.4.
    def cost(x):
        u = x - offset
        return cp.sum(u**6 - 3 * u**4 + 4 * u**2) + u[0] ** 2 * u[1] ** 2

    assert check(zoo.alone(2, cost)).verdict not in PROVED


def test_a_witness_lies_in_the_exponential_cone_by_its_definition():
    for point in check(zoo.NOT_MONOTONE["on the exponential cone"]()).witness:
        ((x, y, z),) = point.values()
        assert y > 0 and y * math.exp(x / y) <= z


def test_a_domain_in_two_pieces_is_not_proved():
    assert check(zoo.vi(1, lambda x: cp.multiply(x, (x**2 - 1) ** -0.5) * -1)).verdict not in PROVED


def traffic(exponent, form):
    data = cases.nguyen_dupuis()
    paths = data["paths"]
    links = 1.0 * np.array(
        [[tuple(a) in zip(p, p[1:], strict=False) for p in paths] for a in data["arcs"]]
    )
    pairs = 1.0 * np.array([[[p[0], p[-1]] == pair for p in paths] for pair in data["od_pairs"]])
    h, u = cp.Variable(25, nonneg=True), cp.Variable(4, nonneg=True)
    loads = links @ h / np.array(data["capacity"])
    costs = links.T @ cp.multiply(data["free_flow_time"], 1 + 0.15 * loads**exponent)
    if form == "simplex":
        return vc.VI({h: costs}, [pairs @ h == data["demand"]]), links
    return vc.VI({h: costs - pairs.T @ u, u: pairs @ h - data["demand"]}), links


@pytest.mark.parametrize("exponent", [1, 1.2, 4])
@pytest.mark.parametrize("form", ["simplex", "complementarity"])
def test_nguyen_dupuis_is_proved_and_its_link_flows_are_invariant(exponent, form):
    model, links = traffic(exponent, form)
    found = structure(zoo.instance(model))
    assert check(model).verdict == "monotone"
    assert found.monotone and found.affine_given_invariants and not found.strict
    if exponent != 1:
        rows, rank = found.invariants.toarray()[:, :25], np.linalg.matrix_rank
        assert rank(rows) == rank(links) == rank(np.vstack([rows, links]))


@pytest.mark.parametrize(
    ("name", "strict"),
    [
        ("cube", True),
        ("isoelastic Cournot", True),
        ("entropy-regularised matrix game", True),
        ("singular Gram matrix", False),
        ("softmax", False),
        ("Tullock", False),  # a lone bidder's F is constant
        ("multiple access channel", False),
    ],
)
def test_strictness_is_claimed_only_where_it_holds(name, strict):
    assert structure(zoo.instance(zoo.MONOTONE[name]())).strict is strict


def test_a_flat_stretch_is_not_strict():
    assert not structure(zoo.instance(zoo.vi(1, lambda x: x + cp.sqrt(x**2)))).strict


def test_a_market_of_three_hundred_firms_is_proved():
    assert check(zoo.isoelastic(300)).verdict in PROVED


@pytest.mark.parametrize(
    ("operator", "constraints", "verdict"),
    [
        (lambda x: zoo.tridiagonal(x.size) @ x + x**3, zoo.positive, "strongly_monotone"),
        (
            lambda x: zoo.tridiagonal(x.size) @ (zoo.tridiagonal(x.size) @ x),
            zoo.positive,
            "monotone",
        ),
        (lambda x: x - 5 * cp.sum(x), zoo.simplex, "strongly_monotone"),
        (lambda x: x - 0.9 * cp.sum(x) / x.size, zoo.positive, "strongly_monotone"),
        (lambda x: x - 1.1 * cp.sum(x) / x.size, zoo.positive, "not_monotone"),
        (
            lambda x: (zoo.tridiagonal(x.size) - sparse.eye_array(x.size)) @ x,
            zoo.positive,
            "not_monotone",
        ),
    ],
)
def test_large_sparse_models_are_decided(operator, constraints, verdict):
    assert check(zoo.vi(20_000, operator, constraints)).verdict == verdict


def test_a_callable_is_refuted_but_never_proved():
    x = cp.Variable(3)
    assert check(vc.VI.from_callable(lambda v: v, x)).verdict == "unknown"
    assert (
        check(vc.VI.from_callable(lambda v: np.array([*map(math.exp, v)]), x)).verdict == "unknown"
    )
    report = check(vc.VI.from_callable(lambda v: v**3 - v, x, [x >= 0]))
    a, b = (point[x] for point in report.witness)
    assert min(*a, *b) >= 0 and (a**3 - a - b**3 + b) @ (a - b) < 0


def test_the_check_leaves_values_and_duals_alone():
    model = zoo.NOT_MONOTONE["on a diamond"]()
    (variable,) = check(model).witness[0]
    assert variable.value is None and model.constraints[0].dual_value is None


def test_the_record_is_frozen_readable_and_picklable():
    report = check(zoo.MONOTONE["simplex hides a negative eigenvalue"]())
    names = [field.name for field in dataclasses.fields(report)]
    assert names == ["verdict", "reason", "modulus", "lipschitz", "witness", "weights"]
    twin = pickle.loads(pickle.dumps(report))
    assert twin.modulus == pytest.approx(1) and repr(twin).startswith(
        "strongly_monotone: F is affine"
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.verdict = "unknown"


def linear_game(matrix):
    matrix = np.array(matrix, dtype=float)
    rivals = matrix - np.diag(matrix.diagonal())
    return zoo.game(len(matrix), lambda q, i: matrix[i, i] / 2 * q[i] ** 2 + q[i] * (rivals[i] @ q))


def hidden_weights(size):
    rng = np.random.default_rng(size)
    root, turn = rng.standard_normal((2, size, size))
    monotone = root @ root.T / size + 0.2 * np.eye(size) + (turn - turn.T) / np.sqrt(size)
    return 10 ** rng.uniform(-2, 2, (size, 1)) * monotone


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 10], [0, 1]],
        [[1, 1e6], [1e-7, 1]],
        [[0, 1], [-3, 0]],
        [[0, 1, 0], [-3, 1, 0], [0, 50, 1]],
        hidden_weights(8),
        hidden_weights(50),
    ],
)
def test_weights_make_a_linear_game_monotone(matrix):
    report = check(linear_game(matrix))
    assert report.verdict == "not_monotone"
    weighted = np.array(report.weights)[:, None] * np.array(matrix)
    assert np.linalg.eigvalsh(weighted + weighted.T)[0] >= -1e-14 * np.abs(weighted).max()


def test_no_weights_help_a_coordination_game():
    assert check(linear_game([[1, 3], [3, 1]])).weights is None


def test_weights_undo_unequal_prizes_and_unequal_stakes():
    contest = zoo.NOT_MONOTONE["Tullock with unequal prizes"]()
    assert check(contest).weights == pytest.approx((1, 1 / 4, 1 / 16))
    shifted = -3 * zoo.A + np.arange(8)[:, None] + np.arange(8)
    model = zoo.duel((8, 8), lambda x, y: (x @ (zoo.A @ y), x @ (shifted @ y)), zoo.simplex)
    assert check(model).weights == pytest.approx((1, 1 / 3))


def test_weights_undo_unequal_prizes_under_diminishing_returns():
    contest = zoo.contest(4, lambda q: q**0.9, prize=lambda i: 10**i)
    assert check(contest).weights == pytest.approx((1, 0.1, 0.01, 0.001))


def test_a_model_is_proved_once_while_its_parameters_stay(monkeypatch):
    proved, prove = [], proof.prove
    monkeypatch.setattr(
        proof, "prove", lambda decomposition: proved.append(decomposition) or prove(decomposition)
    )
    demand = cp.Parameter(value=9.0)
    model = zoo.cournot(3, lambda total: demand / total)
    model.check_monotonicity()
    model.solve()
    model.verify()
    model.solve()
    assert len(proved) == 1
    demand.value = -9.0
    assert model.check_monotonicity().verdict == "not_monotone"


def test_a_parameter_that_only_shifts_f_needs_no_new_proof(monkeypatch):
    proved, prove = [], proof.prove
    monkeypatch.setattr(
        proof, "prove", lambda decomposition: proved.append(decomposition) or prove(decomposition)
    )
    x, tax, slope, low = cp.Variable(), cp.Parameter(), cp.Parameter(), cp.Parameter()
    game = vc.Game([vc.Player(x, cp.Minimize(slope * x**3 / 3 + tax * x), [x >= low])])
    slope.value, low.value = 1.0, 1.0
    for tax.value, root in ((-4.0, 2), (-9.0, 3), (-16.0, 4)):
        result = game.solve()
        assert (result.status, result[x]) == ("optimal", pytest.approx(root))
    assert len(proved) == 1
    assert result.monotonicity.modulus == pytest.approx(2, rel=1e-2)
    for parameter in (slope, low):
        parameter.value = -1.0
        assert game.check_monotonicity().verdict == "not_monotone"
        parameter.value = 1.0
        assert game.check_monotonicity().verdict == "strongly_monotone"


def test_reweighting_multiplies_the_declared_weights():
    model = linear_game([[1, 2], [3, 4]])
    instance = reweighted(zoo.instance(vc.Game(model.players, weights=[2, 1])), [5, 7])
    assert [role.weight for role in instance.roles] == [10, 7]
    assert instance.operator(np.ones(2)) == pytest.approx([30, 49])


def test_the_weights_of_a_weighted_game_take_the_place_of_its_own():
    q = cp.Variable(2, bounds=[-1, 1])
    players = [vc.Player(q[0], cp.Minimize(q[0] * q[1])), vc.Player(q[1], cp.Maximize(q[0] * q[1]))]
    game = vc.Game(players, weights=[1, 3])
    first, second = game.check_monotonicity().weights
    assert first == pytest.approx(second)
    assert game.solve().status == "optimal"


def test_a_fixed_variable_does_not_hide_a_witness():
    x = cp.Variable(2)
    model = vc.VI({x: np.array([[-1, 1], [0, 1]]) @ x}, [x[1] == 2])
    assert_refutes(model, check(model))
