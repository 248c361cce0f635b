"""The Lipschitz constant and the modulus of strong monotonicity: proved, or else estimated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import Jacobian
from vicon.verify import entries
from vicon.verify.algebra import TooLarge, algebra_of
from vicon.verify.anatomy import MOST_EFFORT, Anatomy, anatomy_of
from vicon.verify.definite import MOST_DENSE, Form, spectral_norm
from vicon.verify.ledger import Ledger, View
from vicon.verify.proof import shared_proof
from vicon.verify.rules import kernels
from vicon.verify.sampling import sampler_of

_USELESS = 1e6


def lipschitz(instance: Instance) -> tuple[float, bool]:
    """(L, proved). Without a proof, the greatest norm of the Jacobian at feasible samples."""
    bound = proved_lipschitz(instance)
    return (_estimate(instance), False) if bound is None else (bound, True)


def _estimate(instance: Instance) -> float:
    if "lipschitz estimate" not in instance.cache:
        with np.errstate(all="ignore"):
            norms = [norm_bound(jacobian) for jacobian in _samples(instance)]
        instance.cache["lipschitz estimate"] = max(filter(np.isfinite, norms), default=np.inf)
    return instance.cache["lipschitz estimate"]


def modulus(instance: Instance) -> tuple[float, bool]:
    """(m, proved). Without a proof of monotonicity, the least modulus at feasible samples."""
    if "modulus" not in instance.cache:
        with np.errstate(all="ignore"):
            if (proof := shared_proof(instance)) is not None:
                found = proof.sharpest.modulus(), True
            else:
                hull = sampler_of(instance).region.hull
                moduli = (Form(jacobian, hull).modulus() for jacobian in _samples(instance))
                found = min(moduli, default=0.0), False
        instance.cache["modulus"] = found
    return instance.cache["modulus"]


def proved_lipschitz(instance: Instance) -> float | None:
    if "lipschitz" not in instance.cache:
        with np.errstate(all="ignore"):
            anatomy = anatomy_of(instance)
            bound = np.inf if anatomy is None else _bound(anatomy)
        # Intervals can overshoot by many orders, and a step from such a bound goes nowhere.
        if np.isfinite(bound) and not instance.operator.is_affine:
            bound = np.inf if bound > _USELESS * _estimate(instance) > 0 else bound
        instance.cache["lipschitz"] = float(bound) if np.isfinite(bound) else None
    return instance.cache["lipschitz"]


def _bound(anatomy: Anatomy) -> float:
    """|J| <= |middle of J| + |radius of J|, from bounds on the slopes and on the other entries."""
    if anatomy.is_affine:
        return norm_bound(anatomy.linear)
    anatomy.effort = MOST_EFFORT
    anatomy.sharpen()
    if not anatomy.is_regular:
        return np.inf
    view = View(anatomy, whole=True)
    middle, radius = Ledger(view), Ledger(view)
    radius.start_over(Jacobian(sparse.csr_array(anatomy.linear.shape)))
    features, slopes = kernels.take(middle)
    parts: list[tuple[Array, ...]] = []
    if len(features):
        axes = view.axis[features]
        low, high = kernels.slope_range(anatomy, features, slopes)
        low, high = kernels.sharpened(anatomy, slopes, low), kernels.capped(anatomy, slopes, high)
        parts.append((axes, axes, low, high))
    if not middle.is_complete:
        algebra = algebra_of(anatomy)
        try:
            found = entries.jacobian(algebra, middle)
        except TooLarge:
            return np.inf
        if found:
            parts.append((*np.array(list(found)).T, *algebra.bounds(list(found.values()))))
    if not parts:
        return norm_bound(anatomy.linear)
    d, e, low, high = map(np.concatenate, zip(*parts, strict=True))
    if not np.isfinite(high - low).all():
        return np.inf
    middle.enter(d, e, (low + high) / 2)
    # Between two different axes the terms' signs vary apart, so only magnitudes bound them.
    left, right = sparse.diags_array((high - low) / 2) @ view.axes[d], view.axes[e]
    across = bool((d != e).any())
    radius.add(abs(left) if across else left, abs(right) if across else right)
    return norm_bound(middle.bound()[0]) + norm_bound(radius.bound()[0])


def _samples(instance: Instance) -> Iterator[Jacobian]:
    """Jacobians within the typical distance of the set's centre."""
    sampler = sampler_of(instance)
    count = int(np.clip(3000 // sampler.size, 3, 40))
    for x in sampler.points(count, farthest=0.5):
        if (jacobian := sampler.jacobian(x)) is not None:
            yield jacobian


def norm_bound(matrix: Jacobian) -> float:
    """The spectral norm, or for a large sparse matrix a bound on that of its magnitudes."""
    size = matrix.shape[1]
    if not sparse.issparse(matrix.base) or size <= MOST_DENSE * 2 // 3:
        whole = matrix.dense()
        return spectral_norm(whole) * (1 + 16 * EPS) if np.isfinite(whole).all() else np.inf
    # Collatz and Wielandt: for A >= 0 and any v > 0, the spectral radius is at most max(Av / v).
    sizes, v, best = matrix.absolute, np.ones(size), np.inf
    for _ in range(30):
        image = sizes.T @ (sizes @ v)
        best = min(best, (image / v).max())
        if not image.any():
            break
        v = image / image.max() + 1e-12
    base = sparse.coo_array(matrix.base)
    terms = max(np.bincount(index).max(initial=0) for index in base.coords)
    return float(np.sqrt(best) * (1 + (16 + terms + size * (matrix.left is not None)) * EPS))
