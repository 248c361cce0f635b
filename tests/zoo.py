"""Models as people write them, each with what mathematics says about it."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

import vicon as vc

MONOTONE, NOT_MONOTONE = {}, {}


def instance(model):
    with np.errstate(all="ignore"):
        return model._declaration.instance()


def vi(size, operator, constraints=lambda x: []):
    x = cp.Variable(size, name="x")
    return vc.VI({x: operator(x)}, constraints(x))


def game(count, cost, constraints=lambda q, i: [q[i] >= 0], shared=lambda q: []):
    """Players who each own one entry of q."""
    q = cp.Variable(count, name="q")
    players = [vc.Player(q[i], cp.Minimize(cost(q, i)), constraints(q, i)) for i in range(count)]
    return vc.Game(players, shared(q))


def duel(sizes, costs, constraints=lambda x: []):
    """Two players. One cost stands for a zero-sum game."""
    x, y = cp.Variable(sizes[0], name="x"), cp.Variable(sizes[1], name="y")
    found = costs(x, y)
    first, second = found if isinstance(found, tuple) else (found, -found)
    return vc.Game(
        [
            vc.Player(x, cp.Minimize(first), constraints(x)),
            vc.Player(y, cp.Minimize(second), constraints(y)),
        ]
    )


def alone(size, cost, constraints=lambda x: [], **attributes):
    x = cp.Variable(size, name="x", **attributes)
    return vc.Game([vc.Player(x, cp.Minimize(cost(x)), constraints(x))])


def positive(x):
    return [x >= 0]


def simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def box(low, high):
    return lambda x: [x >= low, x <= high]


def cournot(count, price, cost=lambda q, i: (1 + i % 7) * q, **options):
    return game(count, lambda q, i: cost(q[i], i) - q[i] * price(cp.sum(q)), **options)


def isoelastic(count):
    def cost(q, i):
        return (2 + i % 5) * q + 0.1 * q ** (1.5 + i / count)

    return cournot(count, lambda total: 2000 * total ** (-1 / 1.1), cost)


def contest(count, impact, reserve=0, prize=lambda i: 1):
    return game(count, lambda q, i: q[i] - prize(i) * impact(q[i]) / (reserve + cp.sum(impact(q))))


def capped_market(count, cap):
    """For the price exp(-Q), the condition is 4 - |q|**2 + (2 - Q)**2 / n >= 0."""
    return cournot(count, lambda total: cp.exp(-total), constraints=lambda q, i: box(0, cap)(q[i]))


def bratu(size, top):
    """The Laplacian's least eigenvalue is just below pi**2, or exp(2.29)."""
    return vi(size, lambda x: (size + 1) ** 2 * tridiagonal(size) @ x - cp.exp(x), box(0, top))


def routing(count, exponent):
    """Players split their flow over three routes that share four links."""
    links = np.array([[1, 0, 1], [1, 0, 0], [0, 1, 1], [0, 1, 0]])
    flows = [cp.Variable(3, nonneg=True) for _ in range(count)]
    times = np.arange(1, 5) + (links @ sum(flows) / 3) ** exponent
    return vc.Game([vc.Player(h, cp.Minimize(links @ h @ times), [cp.sum(h) == 2]) for h in flows])


def markets(count):
    """Firms that each sell in three markets, at a cost that couples them."""
    q = cp.Variable((count, 3), nonneg=True)
    prices = 50 * cp.power(cp.sum(q, axis=0) + 1, -0.7)
    costs = [cp.sum(q[i]) ** 1.5 - q[i] @ prices for i in range(count)]
    return vc.Game([vc.Player(q[i], cp.Minimize(costs[i])) for i in range(count)])


def kkt(constraint, slope):
    x, price = cp.Variable(8), cp.Variable(nonneg=True)
    return vc.VI({x: x - 1 + price * slope(x), price: -constraint(x)})


def _product_cubic(x, i):
    """The gradient of the sum of x[i]**4 + (x[i] * x[i + 1])**2 around a ring."""
    return 4 * x[i] ** 3 + 2 * x[i] * (x[i - 1] ** 2 + x[(i + 1) % x.size] ** 2)


def tridiagonal(size):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


_rng = np.random.default_rng(0)
A, B = _rng.standard_normal((2, 8, 8))
SKEW, GRAM = A - A.T, B @ B.T
sin, tanh = cp.nlp.sin, cp.nlp.tanh

MONOTONE |= {
    "simplex hides a negative eigenvalue": lambda: vi(6, lambda x: x - 5 * cp.sum(x), simplex),
    "two inequalities make an equality": lambda: vi(
        2, lambda x: x - 5 * cp.sum(x), lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1]
    ),
    "a cycle of inequalities": lambda: vi(
        3, lambda x: 2 * cp.sum(x) - 3 * x, lambda x: [x[0] <= x[1], x[1] <= x[2], x[2] <= x[0]]
    ),
    "fixed variable": lambda: vi(2, lambda x: cp.multiply([1, -1], x), lambda x: [x[1] == 2]),
    "singular Gram matrix": lambda: vi(8, lambda x: (B[:, :3] @ B[:, :3].T + SKEW) @ x),
    "constant added to one payoff": lambda: duel(
        (8, 8), lambda x, y: (x @ ((A + 1e8) @ y), -x @ (A @ y)), simplex
    ),
    "cube": lambda: vi(3, lambda x: x**3),
    "cubic with a flat point": lambda: vi(40, lambda x: x**3 - 3 * x**2 + 3 * x),
    "x plus sine": lambda: vi(40, lambda x: x + sin(x)),
    "saturation": lambda: vi(30, lambda x: x / (1 + x), positive),
    "Hill function": lambda: vi(30, lambda x: x**2 / (1 + x**2), positive),
    "sigmoid": lambda: vi(8, lambda x: A.T @ (1 / (1 + cp.exp(-A @ x))) + SKEW @ x),
    "queue": lambda: vi(3, lambda x: 1 / (2 - x), lambda x: [x >= 0, cp.sum(x) == 2]),
    "pole on the boundary": lambda: vi(1, lambda x: -1 / x, positive),
    "logarithm's own domain": lambda: vi(2, cp.log),
    "tangent between poles": lambda: vi(1, cp.nlp.tan, box(-1.5, 1.5)),
    "range from a polytope": lambda: vi(
        2, lambda x: x**2, lambda x: [x[0] + x[1] >= 2, x[0] - x[1] <= 1, x[1] - x[0] <= 1]
    ),
    "range from a ball": lambda: vi(3, lambda x: x - x**3 / 4, lambda x: [cp.norm(x) <= 1]),
    "range from an ellipse": lambda: vi(
        2, lambda x: x - x**3 / 4, lambda x: [x[0] ** 2 + 3 * x[1] ** 2 <= 1]
    ),
    "dominated tanh coupling": lambda: vi(8, lambda x: 12 * x + A @ tanh(x)),
    "softmax": lambda: vi(20, lambda x: cp.exp(x) / cp.sum(cp.exp(x))),
    "radial cubic": lambda: vi(20, lambda x: cp.sum_squares(x) * x),
    "smoothed norm": lambda: vi(8, lambda x: x / cp.sqrt(1 + cp.sum_squares(x)) + SKEW @ x),
    "KKT system of a ball": lambda: kkt(lambda x: cp.sum_squares(x) - 1, lambda x: 2 * x),
    "KKT system of an ellipsoid": lambda: kkt(
        lambda x: cp.quad_form(x, GRAM) - 1, lambda x: 2 * GRAM @ x
    ),
    "KKT system of exponentials": lambda: kkt(lambda x: cp.sum(cp.exp(x)) - 9, cp.exp),
    "singular polynomial": lambda: vi(
        2, lambda x: cp.hstack([x[0] ** 3 + x[0] * x[1] ** 2, x[1] ** 3 + x[1] * x[0] ** 2 + x[1]])
    ),
    "sum of squares": lambda: vi(6, lambda x: cp.hstack([_product_cubic(x, i) for i in range(6)])),
    "interference": lambda: game(
        12,
        lambda q, i: q[i] - cp.log(1 + q[i] / (1 + (cp.sum(q) - q[i]) / 400)),
        lambda q, i: [q[i] >= 0, q[i] <= 1],
    ),
    "needs subdivision": lambda: vi(
        2,
        lambda x: cp.hstack([cp.exp(x[0]) + sin(x[0] * x[1]) / 4, cp.exp(x[1]) + x[0] ** 2 / 2]),
        box(-0.5, 2),
    ),
    "isoelastic Cournot": lambda: isoelastic(10),
    "quadratic demand": lambda: cournot(6, lambda total: 100 - 2 * total - total**2 / 10),
    "concave root demand": lambda: cournot(6, lambda total: 100 - 3 * cp.sqrt(total)),
    "logarithmic demand": lambda: cournot(30, lambda total: 10 - cp.log(1 + total)),
    "shifted isoelastic demand": lambda: cournot(30, lambda total: 100 / (2 + 3 * total)),
    "exponential demand": lambda: cournot(
        8, lambda total: 50 * cp.exp(-total / 10), shared=lambda q: [cp.sum(q) <= 20]
    ),
    "squared demand": lambda: cournot(
        8, lambda total: (10 - total) ** 2, shared=lambda q: [cp.sum(q) <= 6]
    ),
    "margin times quantity": lambda: game(20, lambda q, i: -q[i] * (cp.sum(q) ** -0.5 - 0.1 * i)),
    "a firm with fixed output": lambda: cournot(
        5, lambda total: 9 / total, constraints=lambda q, i: [q[i] >= 0 if i else q[i] == 1]
    ),
    "several markets": lambda: markets(4),
    "Tullock": lambda: game(25, lambda q, i: (1 + i) * q[i] - q[i] / cp.sum(q)),
    "Tullock by the rivals' share": lambda: game(
        5, lambda q, i: q[i] + sum(q[j] for j in range(5) if j != i) / cp.sum(q)
    ),
    "Tullock as a VI": lambda: vi(20, lambda x: 1 - (cp.sum(x) - x) / cp.sum(x) ** 2, positive),
    "Tullock with diminishing returns": lambda: contest(14, lambda q: q**0.7),
    "contest with a reserve": lambda: contest(14, lambda q: cp.log(1 + q), reserve=1),
    "many small firms": lambda: capped_market(20, 0.4),
    "Bratu's problem below its fold": lambda: bratu(200, 2.2),
    "Kelly auction with a reserve": lambda: game(9, lambda q, i: q[i] - 4 * q[i] / (cp.sum(q) + 1)),
    "shared queue": lambda: game(
        5,
        lambda q, i: q[i] / (10 - cp.sum(q)) - cp.log(1 + q[i]),
        shared=lambda q: [cp.sum(q) <= 6],
    ),
    "public good": lambda: game(20, lambda q, i: (1 + i) * q[i] ** 2 - cp.log(1 + cp.sum(q))),
    "splittable routing": lambda: routing(6, 3),
    "splittable routing under BPR": lambda: routing(3, 4),
    "entropy-regularised matrix game": lambda: duel(
        (8, 8), lambda x, y: x @ (A @ y) - cp.sum(cp.entr(x)) + cp.sum(cp.entr(y)), simplex
    ),
    "log-sum-exp with coupling": lambda: duel(
        (8, 8), lambda x, y: cp.log_sum_exp(B @ x) + x @ (A @ y) - cp.log_sum_exp(y)
    ),
    "robust logistic regression": lambda: duel(
        (8, 8), lambda x, y: y @ cp.logistic(A @ x) - cp.sum_squares(y), positive
    ),
    "Lagrangian": lambda: duel(
        (8, 1), lambda x, y: cp.sum(cp.exp(x)) + y[0] * (cp.quad_form(x, GRAM) - 1), positive
    ),
    "Blotto with lotteries": lambda: duel(
        (8, 8), lambda x, y: -np.arange(1, 9) @ (x / (x + y)), simplex
    ),
    "jamming": lambda: duel((5, 5), lambda x, y: cp.sum(cp.log(1 + y / (1 + x))), simplex),
    "multiple access channel": lambda: duel(
        (8, 8), lambda x, y: (-cp.sum(cp.log(1 + x + 2 * y)),) * 2, simplex
    ),
    "rate against interference": lambda: game(
        4, lambda q, i: q[i] - cp.log(1 + q[i] / (1 + cp.sum(q) - q[i]))
    ),
    "own terms of several kinds": lambda: duel(
        (8, 8),
        lambda x, y: (
            -cp.geo_mean(x) + cp.exp(cp.sum_squares(x)) + x @ (A @ y),
            cp.quad_over_lin(y[1:], y[0]) + cp.sum(cp.kl_div(y[:4], y[4:])) - x @ (A @ y),
        ),
        positive,
    ),
    "Cobb-Douglas": lambda: alone(
        3, lambda x: -(x[0] ** 0.2) * x[1] ** 0.3 * x[2] ** 0.5, positive
    ),
    "CES": lambda: alone(9, lambda x: -(cp.sum(x**0.4) ** 2.5), positive),
    "log of CES": lambda: alone(9, lambda x: -cp.log(cp.sum(cp.sqrt(x))), positive),
    "harmonic mean": lambda: alone(9, lambda x: -1 / cp.sum(1 / x), positive),
    "posynomial": lambda: alone(9, lambda x: cp.sum(1 / cp.multiply(x[1:], x[:-1])), positive),
    "relative entropy by hand": lambda: alone(
        20, lambda x: x[:10] @ cp.log(x[:10] / x[10:]), positive
    ),
    "barrier of a ball": lambda: alone(9, lambda x: -cp.log(1 - cp.sum_squares(x))),
    "logistic loss": lambda: alone(8, lambda x: cp.sum(cp.logistic(A @ x))),
    "squared sum of squares": lambda: alone(8, lambda x: cp.sum_squares(A @ x - 1) ** 2),
    "log_det": lambda: alone((4, 4), lambda x: cp.trace(x) - cp.log_det(x), PSD=True),
    "experiment design": lambda: alone(
        8, lambda x: cp.tr_inv(A[:3] @ cp.diag(x) @ A[:3].T), simplex
    ),
}

NOT_MONOTONE |= {
    "copositive only": lambda: vi(2, lambda x: np.array([[1, 3], [3, 1]]) @ x, positive),
    "tiny negative eigenvalue": lambda: vi(2, lambda x: np.diag([1, -1e-7]) @ x),
    "tiny slope beside a rotation": lambda: vi(2, lambda x: np.array([[0, 1], [-1, -1e-7]]) @ x),
    "thin set": lambda: vi(
        2, lambda x: x - 5 * cp.sum(x), lambda x: [cp.sum(x) <= 1 + 1e-6, cp.sum(x) >= 1]
    ),
    "bimatrix game": lambda: duel((8, 8), lambda x, y: (x @ ((A + 1e8) @ y), x @ (B @ y)), simplex),
    "pole inside": lambda: vi(1, lambda x: -1 / (x - 0.3)),
    "tangent": lambda: vi(1, cp.nlp.tan, box(0, 3)),
    "narrow dip": lambda: vi(1, lambda x: x - 2e-4 * tanh(1e4 * (x - 0.7137)), box(0, 1)),
    "falls only far away": lambda: vi(3, lambda x: x - 1e-12 * x**3),
    "square": lambda: vi(1, lambda x: x**2, box(-1e-3, 5)),
    "cube in a cost": lambda: alone(2, lambda x: cp.sum(x**3), box(-1, 1)),
    "reciprocal in a cost": lambda: alone(1, lambda x: cp.sum(1 / x), box(-2, -1)),
    "increasing returns": lambda: alone(2, lambda x: -(x[0] ** 0.6) * x[1] ** 0.5, positive),
    "inelastic demand": lambda: cournot(30, lambda total: 10 * total**-3),
    "exponential demand without a cap": lambda: cournot(8, lambda total: cp.exp(-total)),
    "Tullock with unequal prizes": lambda: game(3, lambda q, i: q[i] - 4**i * q[i] / cp.sum(q)),
    "Tullock with increasing returns": lambda: contest(14, lambda q: q**1.1),
    "firms that can be large": lambda: capped_market(20, 1),
    "one firm of many near a monopoly": lambda: cournot(400, lambda total: total**-1.1),
    "only where all variables are large": lambda: bratu(200, 2.4),
    "a fine grid's lowest mode": lambda: vi(5000, lambda x: tridiagonal(5000) @ x - 1e-5 * x),
    "negative outputs": lambda: cournot(
        3, lambda total: 1 / total, constraints=lambda q, i: [], shared=lambda q: [cp.sum(q) >= 1]
    ),
    "saddle with the roles swapped": lambda: duel(
        (8, 8), lambda x, y: -y @ cp.exp(A @ x), positive
    ),
    "negative multiplier": lambda: duel(
        (2, 1), lambda x, y: y[0] * cp.sum_squares(x), box(-0.1, 1)
    ),
    "Rosenbrock": lambda: alone(2, lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2),
    "concave on the PSD cone": lambda: alone((3, 3), cp.log_det, PSD=True),
    "on a ball": lambda: vi(3, lambda x: x - x**3, lambda x: [cp.norm(x) <= 1]),
    "on the exponential cone": lambda: vi(
        3, lambda x: x**3 - x, lambda x: [cp.ExpCone(x[0], x[1], x[2])]
    ),
    "on a diamond": lambda: vi(3, lambda x: x - x**3, lambda x: [cp.norm1(x) <= 1]),
}
