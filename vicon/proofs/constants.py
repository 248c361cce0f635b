"""The Lipschitz constant and the modulus of strong monotonicity: proved, or else estimated.

On a convex set, any bound on the spectral norm of the Jacobian J(x) is a Lipschitz constant. Each
entry of J lies in an interval, so |J| <= |M| + |R| for the matrices M of their middles and R of
their radii. A proof of monotonicity gives a constant B with v'J(x)v >= v'Bv, and the modulus is the
least eigenvalue of B's symmetric part along the set. An estimate takes both from sampled Jacobians.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import Jacobian
from vicon.proofs.bounds import entries
from vicon.proofs.bounds.algebra import TooLarge, algebra_of
from vicon.proofs.bounds.decomposition import MOST_EFFORT, Decomposition, decomposition_of
from vicon.proofs.bounds.definite import MOST_DENSE, Form, spectral_norm
from vicon.proofs.lower_bound import LowerBound, Subspace
from vicon.proofs.proof import shared_proof
from vicon.proofs.refutation.sampling import sampler_of
from vicon.proofs.rules import kernels
from vicon.tolerances import ROUNDING

_USELESS = 1e6  # times the sampled slopes; a larger bound is not reported
_FLOOR = EPS**0.75  # keeps the power method's vector positive, as its bound requires


def lipschitz(instance: Instance) -> tuple[float, bool]:
    """(L, proved). Without a proof, the greatest norm of the Jacobian at feasible samples."""
    bound = proved_lipschitz(instance)
    return (_estimate(instance), False) if bound is None else (bound, True)


@Derived
def _estimate(instance: Instance) -> float:
    norms = [norm_bound(jacobian) for jacobian in _samples(instance)]
    return max(filter(np.isfinite, norms), default=np.inf)


@Derived
def modulus(instance: Instance) -> tuple[float, bool]:
    """(m, proved). Without a proof of monotonicity, the least modulus at feasible samples."""
    if (proof := shared_proof(instance)) is not None:
        return proof.sharpest.modulus(), True
    hull = sampler_of(instance).region.hull
    moduli = (Form(jacobian, hull).modulus() for jacobian in _samples(instance))
    return min(moduli, default=0.0), False


@Derived
def proved_lipschitz(instance: Instance) -> float | None:
    decomposition = decomposition_of(instance)
    bound = np.inf if decomposition is None else _bound(decomposition)
    # Intervals can overshoot by many orders, and a step from such a bound goes nowhere.
    if np.isfinite(bound) and not instance.operator.is_affine:
        bound = np.inf if bound > _USELESS * _estimate(instance) > 0 else bound
    return float(bound) if np.isfinite(bound) else None


def _bound(decomposition: Decomposition) -> float:
    """|J| <= |middle of J| + |radius of J|, from bounds on the slopes and on the other entries."""
    if decomposition.is_affine:
        return norm_bound(decomposition.linear)
    decomposition.effort = MOST_EFFORT
    decomposition.sharpen()
    if not decomposition.is_regular:
        return np.inf
    subspace = Subspace(decomposition, whole=True)
    middle, radius = LowerBound(subspace), LowerBound(subspace)
    radius.start_over(Jacobian(sparse.csr_array(decomposition.linear.shape)))
    features, slopes = kernels.take(middle)
    parts: list[tuple[Array, ...]] = []
    if len(features):
        axes = subspace.axis[features]
        low, high = kernels.slope_range(decomposition, features, slopes)
        low, high = (
            kernels.sharpened(decomposition, slopes, low),
            kernels.capped(decomposition, slopes, high),
        )
        parts.append((axes, axes, low, high))
    if not middle.is_complete:
        algebra = algebra_of(decomposition)
        try:
            found = entries.jacobian(algebra, middle)
        except TooLarge:
            return np.inf
        if found:
            parts.append((*np.array(list(found)).T, *algebra.bounds(list(found.values()))))
    if not parts:
        return norm_bound(decomposition.linear)
    d, e, low, high = map(np.concatenate, zip(*parts, strict=True))
    if not np.isfinite(high - low).all():
        return np.inf
    middle.add_on_axes(d, e, (low + high) / 2)
    # Between two different axes the terms' signs vary apart, so only magnitudes bound them.
    left, right = sparse.diags_array((high - low) / 2) @ subspace.axes[d], subspace.axes[e]
    across = bool((d != e).any())
    radius.add(abs(left) if across else left, abs(right) if across else right)
    return norm_bound(middle.matrix()[0]) + norm_bound(radius.matrix()[0])


def _samples(instance: Instance) -> Iterator[Jacobian]:
    """Jacobians within the typical distance of the set's centre."""
    sampler = sampler_of(instance)
    count = int(np.clip(3000 // sampler.size, 3, 40))
    for x in sampler.points(count, farthest=0.5):
        checkpoint()
        if (jacobian := sampler.jacobian(x)) is not None:
            yield jacobian


def norm_bound(matrix: Jacobian) -> float:
    """The spectral norm, or for a large sparse matrix a bound on that of its magnitudes."""
    size = matrix.shape[1]
    if not sparse.issparse(matrix.base) or size <= MOST_DENSE * 2 // 3:
        whole = matrix.dense()
        return spectral_norm(whole) * (1 + ROUNDING) if np.isfinite(whole).all() else np.inf
    # Collatz and Wielandt: for A >= 0 and any v > 0, the spectral radius is at most max(Av / v).
    sizes, v, best = matrix.absolute, np.ones(size), np.inf
    for _ in range(30):
        image = sizes.T @ (sizes @ v)
        best = min(best, (image / v).max())
        if not image.any():
            break
        v = image / image.max() + _FLOOR
    base = sparse.coo_array(matrix.base)
    terms = max(np.bincount(index).max(initial=0) for index in base.coords)
    return float(np.sqrt(best) * (1 + ROUNDING + (terms + size * (matrix.left is not None)) * EPS))
