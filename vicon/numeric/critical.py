"""The critical cone at a solution z of G: the feasible directions that G(z) does not oppose.

On a box, an entry that G presses on a bound is fixed, one that merely touches a bound may move
inwards, and the others are free. A second-order or semidefinite cone looks the same in an
orthonormal basis that fits z - G(z). There each basis vector couples two eigenvalues a and b, of
which the positive ones belong to z and the negative ones to G:

    a, b >= 0, not both zero    free
    a, b <= 0, not both zero    fixed
    a = b = 0                   in a smaller cone of the same kind
    a > 0 > b                   free, along a boundary that bends with the curvature -b / a

The last is the "sigma term" of Bonnans and Shapiro (2000), Perturbation Analysis of Optimization
Problems. A force or a distance counts only if it stands clear of the rounding of its own terms, so
the cone does not depend on units, and is the largest one that data within rounding could give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator
from vicon.tolerances import ROUNDING, TINY

CLEAR = 64 * ROUNDING  # stands clear of rounding, with room for a moderate condition number


@dataclass(frozen=True, eq=False)
class CriticalCone:
    """The directions basis @ d for d in `domain`."""

    domain: Domain
    basis: Matrix | None  # orthogonal; None for the identity
    bending: Array  # the curvature of the boundary along each basis vector
    sizes: Array  # of z's entries: their own or, if greater, that at which they begin to matter

    @property
    def is_open(self) -> Array:
        return self.domain.lower < self.domain.upper

    def coordinates(self, vector: Array) -> Array:
        return vector if self.basis is None else self.basis.T @ vector

    def direction(self, coordinates: Array) -> Array:
        return coordinates if self.basis is None else self.basis @ coordinates

    def in_basis(self, matrix: Jacobian) -> Jacobian:
        if self.basis is None:
            return matrix
        return matrix.between(sparse.csr_array(self.basis.T), self.basis)


def critical_cone(system: System, z: Array, margin: float = CLEAR) -> CriticalCone:
    """Forces and distances below `margin`, relative to their terms, count as zero."""
    operator, domain = system.operator, system.domain
    value, slopes = operator(z), operator.jacobian(z).absolute
    terms = domain.uniform(operator.magnitude(z))
    binds = (np.abs(value) <= margin * terms) & (terms > TINY)
    influence = slopes.T @ np.where(binds, 1 / terms, 0.0)
    sizes = domain.uniform(np.maximum(np.abs(z), np.where(influence > TINY, 1 / influence, 0.0)))

    near = margin * np.minimum(sizes, (domain.upper - domain.lower) / np.sqrt(margin))
    low, high = z - domain.lower <= near, domain.upper - z <= near
    # The entries off their bounds are known only to rounding, and so are the forces that they move.
    terms = domain.uniform(terms + slopes @ np.where(low | high, 0.0, sizes))
    is_held = (np.abs(value) > margin * terms) & np.where(value > 0, low, high)
    lower, upper = np.where(low | is_held, 0, -np.inf), np.where(high | is_held, 0, np.inf)

    bending, blocks, kernels = np.zeros(len(z)), [], []
    spectral = z / np.maximum(sizes, TINY) - value / np.maximum(terms, TINY)
    for cone, where in domain.cones:
        basis, a, b = cone.frame(spectral[where])
        top, bottom = (e * (np.abs(e) > margin) for e in (np.maximum(a, b), np.minimum(a, b)))
        is_null = (top == 0) & (bottom == 0)
        order, count = np.argsort(~is_null, kind="stable"), int(is_null.sum())
        top, bottom, at = top[order], bottom[order], np.r_[where]
        is_fixed, is_bent = (top <= 0) & (bottom < 0), (top > 0) & (bottom < 0)
        lower[at[is_fixed]] = upper[at[is_fixed]] = 0
        bending[at[is_bent]] = (-bottom * terms[at] / (top * sizes[at]))[is_bent]
        blocks.append(np.eye(count) if is_null.all() else basis[:, order])
        if count == 1:
            lower[where.start] = 0
        elif count:
            kernel = cone if is_null.all() else cone.kernel_cone(count)
            kernels.append((kernel, slice(where.start, where.start + count)))
    return CriticalCone(Domain(lower, upper, kernels), _basis(domain, blocks), bending, sizes)


def _basis(domain: Domain, blocks: list[Array]) -> Matrix | None:
    if not blocks:
        return None
    packed = sparse.coo_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    size, at = len(domain.lower), domain.coned
    rest = np.setdiff1d(np.arange(size), at)
    places = np.r_[at[packed.row], rest], np.r_[at[packed.col], rest]
    return sparse.csr_array((np.r_[packed.data, np.ones(len(rest))], places), (size, size))


def backward_error(system: System, z: Array) -> float:
    """The greatest share of its own terms by which a row of G misses its condition at z."""
    operator, domain = system.operator, system.domain
    value, terms = operator(z), domain.uniform(operator.magnitude(z))
    if not (np.isfinite(value).all() and ((domain.lower <= z) & (z <= domain.upper)).all()):
        return np.inf
    force = value / np.maximum(terms, TINY)
    misses = np.where(z == np.where(force > 0, domain.lower, domain.upper), 0.0, force)
    if len(at := domain.coned):
        # By Moreau's theorem, u and g lie in the cone with u'g = 0 exactly if u = project(u - g).
        u = (z / np.maximum(domain.uniform(np.abs(z)), TINY))[at]
        misses[at] = u - domain.batch.project(u - force[at])
    return largest(misses)


def defined_beside(operator: Operator, domain: Domain, z: Array, depth: Array) -> Array:
    """z, or if the operator is undefined there, z moved `depth` off the bounds that it is on."""
    if np.isfinite(operator(z)).all():
        return z
    depth = np.minimum(np.maximum(depth, np.spacing(np.abs(z))), (domain.upper - domain.lower) / 2)
    return z + np.where(z == domain.lower, depth, 0.0) - np.where(z == domain.upper, depth, 0.0)
