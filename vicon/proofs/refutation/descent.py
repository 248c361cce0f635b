"""Minimising a smooth function over the feasible set, in some variables while the rest stand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import brentq

from vicon.arrays import EPS, Array, Matrix
from vicon.backends import conic
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import selection
from vicon.proofs.bounds.definite import row_basis
from vicon.proofs.refutation.sampling import sampler_of
from vicon.symbolic import trees

MOST_STEPS = 60
_ENDLESS = 1e12  # typical distances, beyond which a function that still falls has no minimum


@dataclass(frozen=True, eq=False)
class Function:
    """Of the whole x. The gradient and the Hessian are in the moving variables only."""

    value: Callable[[Array], float]  # inf outside the domain
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Matrix]
    is_quadratic: bool


class Slice:
    """The points of X that differ from `base` only in the variables `own`."""

    def __init__(self, instance: Instance, own: Array, base: Array, rivals: set[str]) -> None:
        """`rivals` are the owners whose constraints do not concern these variables."""
        feasible, linear = instance.feasible, instance.feasible.linear
        self.feasible, self.own, self.base = feasible, own, base
        self.lower, self.upper = feasible.lower[own], feasible.upper[own]
        self.lengths = np.maximum(sampler_of(instance).lengths[own], 1e-300)
        self._rest = base.copy()
        self._rest[own] = 0
        rows = sparse.csr_array(linear.rows[:, own])
        used = np.flatnonzero(np.diff(rows.indptr))
        self.rows, self.equal = rows[used], linear.equal[used]
        self.rhs = (linear.rhs - linear.rows @ self._rest)[used]
        self.curved = [
            r.constraint
            for r in feasible.of_kind("smooth", "conic")
            if r.owner not in rivals
            and any(
                np.isin(own, instance.layout.index[v.id]).any()
                for v in trees.variables([r.constraint])
            )
        ]

    def confine(self, radius: Array) -> None:
        """Keep only the points within some distance of the base in each variable."""
        centre = np.clip(self.base[self.own], self.lower, self.upper)
        self.lower = np.maximum(self.lower, centre - radius)
        self.upper = np.minimum(self.upper, centre + radius)

    def at(self, y: Array, x: Array) -> Array:
        x = x.copy()
        x[self.own] = y
        return x

    def constraints(self, y: cp.Expression, units: Array) -> list[cp.Constraint]:
        """On an expression whose entries move by about `units`."""
        found = []
        for sign, bound in ((-1, self.lower), (1, self.upper)):
            if (at := np.flatnonzero(np.isfinite(bound))).size:
                found.append(cp.multiply(sign / units[at], y[at] - bound[at]) <= 0)
        for at in (np.flatnonzero(self.equal), np.flatnonzero(~self.equal)):
            if len(at):
                gap = (self.rows[at] @ y - self.rhs[at]) / (abs(self.rows[at]) @ units)
                found.append(gap == 0 if self.equal[at[0]] else gap <= 0)
        whole = self._rest + selection(self.own, len(self.base)).T @ y
        return found + self.feasible.copies(self.curved, whole)

    def step(
        self, y: Array, slope: Array, curvature: Matrix, reach: float = np.inf
    ) -> tuple[str, Array]:
        """CVXPY's status and the minimiser of a convex quadratic model around y."""
        own, units = curvature.diagonal(), np.maximum(self.lengths, np.abs(y))
        bounded = np.isfinite(self.upper - self.lower)
        natural = np.maximum(np.abs(slope) / np.where(own > 0, own, np.inf), np.abs(y))
        units = np.where(~bounded & (natural > 0) & (own > 0), natural, units)
        scaling = sparse.diags_array(units)
        slope, curvature = slope * units, scaling @ curvature @ scaling
        size = max(np.abs(slope).max(), curvature.diagonal().max()) or 1.0
        if not np.isfinite(size + units.max() + abs(curvature).sum()):
            return cp.SOLVER_ERROR, y
        w = cp.Variable(len(y))
        model = slope / size @ w
        if curvature.diagonal().any():
            model += cp.quad_form(w, cp.psd_wrap((curvature + curvature.T) / (4 * size)))
        limits = self.constraints(y + cp.multiply(units, w), units)
        limits += [w <= reach, w >= -reach] if np.isfinite(reach) else []
        if (status := conic.solve(cp.Problem(cp.Minimize(model), limits))) != cp.OPTIMAL:
            return status, y
        return status, np.clip(y + units * w.value, self.lower, self.upper)

    def interval(self) -> tuple[float, float] | None:
        """The slice of one variable under linear constraints; None if it is empty."""
        coefs, limits = self.rows.data, self.rhs / self.rows.data
        low = limits[(coefs < 0) | self.equal].max(initial=self.lower[0])
        high = limits[(coefs > 0) | self.equal].min(initial=self.upper[0])
        slack = 1e-12 * (abs(low) + abs(high))
        return (min(low, high), high) if not low > high + slack else None


def minimise(
    function: Function, part: Slice, x: Array, is_convex: bool
) -> tuple[float, Array] | None:
    """The least value found and its point, with the other variables as in x; None if empty."""
    if len(part.own) == 1 and not part.curved:
        ends = part.interval()
        return None if ends is None else _on_interval(function, part, x, ends, is_convex)
    rng, size, y = np.random.default_rng(0), len(part.own), part.base[part.own]
    metric = sparse.diags_array(part.lengths**-2.0)
    status, y = part.step(y, 0 * y, metric)
    if status != cp.OPTIMAL:
        return None
    starts = [y]
    for _ in range(0 if is_convex else 6):
        starts.append(part.step(y, 2 * rng.standard_normal(size) / part.lengths, metric)[1])
    if not np.isfinite(function.value(part.at(y, x))):
        starts[0] = (y + part.step(y, -rng.uniform(size=size) / part.lengths, metric)[1]) / 2
    steps = MOST_STEPS if is_convex else MOST_STEPS // 3
    found = [descend(function, part, part.at(start, x), is_convex, steps) for start in starts]
    return min(found, key=lambda pair: pair[0])


def descend(
    function: Function, part: Slice, x: Array, is_convex: bool, steps: int
) -> tuple[float, Array]:
    """Newton's method from a feasible point, each step a convex quadratic program."""
    value, reach = function.value(x), 1.0
    exact = is_convex and function.is_quadratic
    for _ in range(steps):
        y, slope, hessian = x[part.own], function.gradient(x), function.hessian(x)
        if not (np.isfinite(value) and np.isfinite(slope).all() and np.isfinite(hessian.sum())):
            break
        status, target = part.step(
            y, slope, _convex_part(hessian, part, is_convex), np.inf if exact else reach
        )
        if status == cp.UNBOUNDED and exact:
            return -np.inf, x
        for share in 0.5 ** np.arange(30):
            # Stopping just short of the edge keeps a logarithm's gradient finite.
            trials = [part.at(y + t * (target - y), x) for t in (share, 0.99 * share)]
            trial = trials[not np.isfinite(function.gradient(trials[0])).all()]
            if (found := function.value(trial)) < value:
                break
        else:
            break
        gain, value, x, reach = (
            value - found,
            found,
            trial,
            min(4 * reach, 1e3) if share == 1 else 1.0,
        )
        if (np.abs(x[part.own]) > _ENDLESS * (part.lengths + np.abs(part.base[part.own]))).any():
            return (-np.inf if gain > 0.01 * abs(value) else value), x
        if gain <= 4 * EPS * abs(value) or (np.abs(x[part.own] - y) <= 1e-10 * np.abs(y)).all():
            break
    return value, x


def _convex_part(hessian: Matrix, part: Slice, is_convex: bool) -> Matrix:
    """The matrix along the slice's equalities, without its negative eigenvalues.

    A sparse one is too large for that. Unless the function is convex, a diagonal bound stands in.
    """
    if sparse.issparse(hessian):
        return hessian if is_convex else sparse.diags_array(abs(hessian).sum(axis=1))
    if not hessian.any():
        return hessian
    own = np.abs(hessian.diagonal())
    units = np.where(own > 0, own, own.max() or 1.0) ** -0.5
    normals = row_basis(part.rows[np.flatnonzero(part.equal)].toarray() * units)
    across = np.eye(len(own)) - normals @ normals.T
    balanced = across @ ((hessian + hessian.T) * units * units[:, None] / 2) @ across
    if not np.isfinite(balanced).all():
        return np.zeros_like(hessian)
    values, vectors = np.linalg.eigh(balanced)
    root = vectors * np.sqrt(np.maximum(values, 0)) / units[:, None]
    return root @ root.T


def _on_interval(
    function: Function, part: Slice, x: Array, ends: tuple[float, float], is_convex: bool
) -> tuple[float, Array]:
    """The best of some samples, then the zero of the slope beside it."""
    (low, high), start = ends, float(np.clip(x[part.own[0]], *ends))

    def at(t: float) -> Array:
        return part.at(np.array([t]), x)

    def slope(t: float) -> float:
        return float(np.nan_to_num(function.gradient(at(t))[0], posinf=1e300, neginf=-1e300))

    length = max(part.lengths[0], abs(start))
    powers = np.arange(-12, 12.1, 3 if is_convex else 0.25)
    even = np.linspace(low, high, 2 if is_convex else 200) if np.isfinite(high - low) else ends
    steps = length * 10.0**powers
    ts = np.unique(np.clip([start, *even, *(start + steps), *(start - steps)], low, high))
    ts = ts[np.isfinite(ts)]
    values = np.array([function.value(at(t)) for t in ts])
    k = int(np.argmin(values))
    for edge, inner, end in ((0, 1, low), (len(ts) - 1, len(ts) - 2, high)):
        if k == edge and np.isinf(end) and values[inner] - values[k] > 1e-3 * abs(values[k]):
            return -np.inf, at(ts[k])
    best = values[k], ts[k]
    # Rounding can tie the values, so the slope says where the minimum is.
    side = 1 if slope(ts[k]) < 0 else -1
    while 0 <= k + side < len(ts) and is_convex and side * slope(ts[k + side]) < 0:
        k += side
    if 0 <= k + side < len(ts):
        near, far = ts[k], ts[k + side]
        for _ in range(60):  # back into the domain
            if np.isfinite(function.value(at(far))):
                break
            far = (near + far) / 2
        if side * slope(near) < 0 < side * slope(far):
            t = brentq(slope, near, far, xtol=1e-300, rtol=1e-14, disp=False)
            if (found := function.value(at(t))) <= best[0] + 8 * EPS * abs(best[0]):
                best = found, t
    return float(best[0]), at(best[1])
