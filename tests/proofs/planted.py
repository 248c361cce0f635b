"""Seeded families of models that are monotone or not by construction."""

from collections import Counter
from functools import partial, reduce

import cvxpy as cp
import numpy as np

import vicon as vc


def _model(rng, size, operator, constraints):
    """The VI in random units, and the operator and the units for judging a witness."""
    units = 10.0 ** rng.choice([-6, 0, 0, 6], size)
    scale = 10.0 ** rng.choice([-6, 0, 6])
    y = cp.Variable(size)
    x = cp.multiply(units, y)
    return vc.VI({y: scale * cp.multiply(units, operator(x))}, constraints(x))


def _matrix(rng, eigenvalues):
    size = len(eigenvalues)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    turn = rng.standard_normal((size, size))
    return basis * eigenvalues @ basis.T + (turn - turn.T) * rng.integers(2)


def _some_set(rng):
    return [
        lambda x: [],
        lambda x: [x >= 0],
        lambda x: [x >= -1, x <= 2],
        lambda x: [x >= -1, cp.sum(x) <= 3],
    ][rng.integers(4)]


def tiny_eigenvalue(rng, monotone):
    size = rng.integers(2, 12)
    eigenvalues = rng.uniform(0.1, 3, size) * (rng.random(size) < 0.7)
    eigenvalues[:2] = 0 if monotone else -(10.0 ** rng.uniform(-9, -1)), 1
    matrix, offset = _matrix(rng, eigenvalues), rng.standard_normal(size)
    return _model(rng, size, lambda x: matrix @ x + offset, _some_set(rng))


def thin_set(rng, monotone):
    """F falls only across a slab, which is flat or merely thin."""
    size = rng.integers(2, 7)
    normal, width = rng.uniform(0.5, 2, size), 0 if monotone else 10.0 ** rng.uniform(-9, -2)
    matrix = _matrix(rng, rng.uniform(0.1, 1, size)) - 5 * np.outer(normal, normal)
    rest = _some_set(rng)
    return _model(
        rng,
        size,
        lambda x: matrix @ x,
        lambda x: [normal @ x >= 1, normal @ x <= 1 + width, *rest(x)],
    )


def narrow_dip(rng, monotone):
    """The slope of one entry sinks to 1 - depth, over a narrow stretch."""
    size, width = rng.integers(1, 5), 10.0 ** rng.uniform(-6, -1)
    depth = rng.uniform(0.3, 0.9) if monotone else rng.uniform(1.1, 3)
    centre, turn = rng.uniform(0.1, 0.9), rng.standard_normal((size, size))
    first, is_tanh = np.eye(size)[0], rng.random() < 0.5

    def operator(x):
        t = (x[0] - centre) / width
        step = cp.nlp.tanh(t) if is_tanh else t / (1 + t**2)
        return x + (turn - turn.T) @ x - depth * width * step * first

    return _model(rng, size, operator, _some_set(rng))


def far_away(rng, monotone):
    """The slope 1 - 3 (x / r)**2 turns negative beyond 0.577 r."""
    size, radius = rng.integers(1, 5), 10.0 ** rng.uniform(0, 5)
    limit = radius * (0.57 if monotone else rng.choice([0.59, 2, np.inf]))
    return _model(rng, size, lambda x: x - x**3 / radius**2, lambda x: [x >= 0, x <= limit])


def market(rng, monotone):
    """Cournot with the price Q**-e, which is monotone exactly for e <= 1."""
    count = rng.integers(2, 9)
    # With k = 1 + e, the condition is k**2 - 4 <= (2 - k)**2 / n, which holds up to k = 2.
    exponent = rng.uniform(0.1, 1) if monotone else 1 + 10.0 ** rng.uniform(-2, 0)
    units, scale = 10.0 ** rng.choice([-6, 0, 0, 6], count), 10.0 ** rng.choice([-6, 0, 6])
    y = cp.Variable(count, nonneg=True)
    q = cp.multiply(units, y)
    price = cp.sum(q) ** -exponent
    costs = [scale * (rng.uniform(1, 2) * q[i] - q[i] * price) for i in range(count)]
    return vc.Game([vc.Player(y[i], cp.Minimize(costs[i])) for i in range(count)])


def coupled_polynomial(rng, monotone):
    """The gradient of x**4 + y**4 + c x**2 y**2, which is convex exactly for 0 <= c <= 6."""
    outside = rng.choice([-1, 1]) * 10.0 ** rng.uniform(-2, 0)
    c = rng.uniform(0, 6) if monotone else outside + 6 * (outside > 0)

    def operator(x):
        return 4 * x**3 + 2 * c * cp.multiply(x, x[::-1] ** 2)

    return _model(rng, 2, operator, _some_set(rng))


def close_roots(rng, monotone):
    """The slope of u (u - 1) ... (u - 4) is -6 at a root, and sinks to -7.25 between two."""
    offset = 10.0 ** rng.uniform(1, 6)
    pull = rng.uniform(7.3, 9) if monotone else rng.uniform(6.1, 7.2)

    def operator(x):
        return reduce(cp.multiply, [x - offset - k for k in range(5)]) + pull * x

    return _model(rng, 1, operator, lambda x: [])


FAMILIES = [tiny_eigenvalue, thin_set, narrow_dip, far_away, market, coupled_polynomial]
FAMILIES += [close_roots]


def planted(family, seed, monotone):
    return family(np.random.default_rng([seed, monotone]), monotone)


def random_expression(rng, x, depth):
    """Any formula in the entries of x, with poles, roots and oscillation among its parts."""
    if depth == 0 or rng.random() < 0.15:
        plain = x[rng.integers(x.size)]
        mixed = rng.integers(-1, 3, x.size) @ x + rng.integers(-1, 3)
        return plain if rng.random() < 0.6 else mixed
    a, b = (random_expression(rng, x, depth - 1) for _ in range(2))
    forms = [
        lambda: a + rng.choice([-2, -1, 0.5, 1]) * b,
        lambda: a + b + 1,
        lambda: a * b,
        lambda: a / b,
        lambda: -a,
        lambda: a ** rng.choice([-2, -1, -0.5, 0.5, 1.5, 2, 2, 3, 4]),
        lambda: a**2,
        lambda: rng.choice([cp.exp, cp.log, cp.log1p, cp.entr, cp.logistic])(a),
        lambda: rng.choice([cp.nlp.sin, cp.nlp.tanh, cp.nlp.tan, cp.nlp.asinh, cp.nlp.atanh])(a),
        lambda: cp.rel_entr(a, b),
        lambda: cp.log_sum_exp(cp.hstack([a, b])),
    ]
    return forms[rng.integers(len(forms))]()


def random_model(seed):
    """A VI, or a game with a shared term, over a box; and the box."""
    rng = np.random.default_rng(seed)
    size, kind, depth = rng.integers(1, 4), rng.integers(3), rng.integers(1, 4)
    low = rng.choice([-np.inf, -2, -0.5, 0, 0, 0.3], size)
    high = rng.choice([np.inf, 0.5, 1, 3], size)
    x = cp.Variable(size, bounds=[low, high], name="x")
    pull = rng.choice([0, 0, 1, 10])
    if kind == 0:
        parts = [random_expression(rng, x, depth) + pull * x[i] for i in range(size)]
        return vc.VI({x: cp.hstack(parts)}), low, high
    shared = random_expression(rng, x, depth)
    signs = rng.choice([-1, 1], size if kind == 1 else 1) * np.ones(size)
    costs = [signs[i] * shared + pull * x[i] ** 2 for i in range(size)]
    return vc.Game([vc.Player(x[i], cp.Minimize(costs[i])) for i in range(size)]), low, high


def shares():
    """Print how many models of each family get each verdict."""
    for family in FAMILIES:
        for monotone in (True, False):
            verdicts = _count(partial(planted, family, monotone=monotone), 100)
            print(family.__name__, "monotone" if monotone else "not monotone", verdicts)
    print("random formulas", _count(lambda seed: random_model(seed)[0], 500))


def _count(model, seeds):
    verdicts = Counter()
    for seed in range(seeds):
        try:
            verdicts[model(seed).check_monotonicity().verdict] += 1
        except vc.ModelError:
            verdicts["refused"] += 1
    return dict(verdicts)


if __name__ == "__main__":
    shares()
