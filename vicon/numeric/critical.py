"""How a solution z of G lies in its domain: the bounds that it touches, and that G presses on.

Two sets describe this. The tangent cone holds the directions in which z can move. The face that
G(z) exposes holds the points y with G(z)'(y - z) = 0, and so every other solution of a monotone G.
On a box both are boxes. A second-order or semidefinite cone looks much the same in an orthonormal
basis of eigenvectors. The basis vectors that couple two zero eigenvalues span a smaller cone of the
same kind, and the others are free in the tangent cone, and zero in the face.

A force or a distance counts only if it stands clear of the rounding of its own terms. So nothing
depends on units, and the face is the largest one that data within rounding could give.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.interrupts import checkpoint
from vicon.numeric.cones import Domain
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator
from vicon.tolerances import NEAREST_TO_POLE, ROUNDING, TINY

CLEAR = 64 * ROUNDING  # stands clear of rounding, with room for a moderate condition number
_MOST_BLUR = 1e5  # times its size; a row that tells still less of an entry does not fix it


@dataclass(frozen=True, eq=False)
class Section:
    """The points basis @ q for q in `domain`. The basis is orthogonal; None is the identity."""

    domain: Domain
    basis: Matrix | None = None

    def coordinates(self, vector: Array) -> Array:
        return vector.copy() if self.basis is None else self.basis.T @ vector

    def vector(self, coordinates: Array) -> Array:
        return coordinates.copy() if self.basis is None else self.basis @ coordinates


class Contact:
    """Forces and distances below `margin`, relative to their terms, count as zero.

    Attributes:
        sizes: Of z's entries: their own or, if greater, that at which they begin to matter.
        low, high: The entries that touch their lower and their upper bounds.
    """

    def __init__(self, system: System, z: Array, margin: float = CLEAR) -> None:
        checkpoint()
        operator, domain = system.operator, system.domain
        self.domain, self.z, self.margin = domain, z, margin
        value, slopes = operator(z), operator.jacobian(z).absolute
        terms = domain.uniform(operator.magnitude(z))
        binds = (np.abs(value) <= margin * terms) & (terms > TINY)
        influence = slopes.T @ np.where(binds, 1 / terms, 0.0)
        matters = np.where(influence > TINY, 1 / influence, 0.0)
        self.sizes = sizes = domain.uniform(np.maximum(np.abs(z), matters))

        near = self._near(sizes)
        self.low, self.high = z - domain.lower <= near, domain.upper - z <= near
        self._value, self._slopes, self._own, self._binding = value, slopes, terms, terms * binds

    @cached_property
    def _blur(self) -> Array:
        """Each entry's error over the unit roundoff, if the row that tells least of it fixes it."""
        matrix, size = self._slopes.lifted, len(self.z)
        rows, columns, slopes = (
            a[matrix.entries > 0] for a in (matrix.rows, matrix.columns, matrix.entries)
        )
        terms, errors = np.r_[self._binding, np.zeros(matrix.rank)], np.zeros(size + matrix.rank)
        for _ in range(matrix.depth + 1 if matrix.rank else 1):
            np.maximum.at(errors, columns, terms[rows] / slopes)
            terms[size:] = errors[size:]
        return self.domain.uniform(np.clip(errors[:size], self.sizes, _MOST_BLUR * self.sizes))

    @cached_property
    def _terms(self) -> Array:
        """The entries off their bounds are known only to rounding, and so are the forces."""
        moving = np.where(self.low | self.high, 0.0, self._blur)
        return self.domain.uniform(self._own + self._slopes @ moving)

    @cached_property
    def force(self) -> Array:
        """G(z) where it presses on a bound or on a cone, and else zero."""
        value, domain = self._value, self.domain
        presses = np.where(value > 0, self.low, self.high)
        presses[domain.coned] = True
        return value * (presses & (domain.uniform(np.abs(value)) > self.margin * self._terms))

    @property
    def is_held(self) -> Array:
        """The entries that G presses on a bound."""
        return (self.low | self.high) & (self.force != 0)

    def snapped(self) -> Array:
        """z, exactly on the bounds that it touches, and with zeros for what is only rounding."""
        domain = self.domain
        z = np.where(domain.uniform(np.abs(self.z)) <= ROUNDING * self.sizes, 0.0, self.z)
        z = np.where(self.low, domain.lower, np.where(self.high, domain.upper, z))
        return np.clip(z, domain.lower, domain.upper)

    def tangent_cone(self) -> Section:
        """The directions that lead away from each bound that z touches, or may touch."""
        z, domain, near = self.z, self.domain, self._near(self._blur)
        lower = np.where(z - domain.lower <= near, 0.0, -np.inf)
        upper = np.where(domain.upper - z <= near, 0.0, np.inf)
        return self._section(lower, upper, z / np.maximum(self._blur, TINY), np.inf)

    def _near(self, sizes: Array) -> Array:
        """The distance from a bound that counts as none. It leaves room between narrow bounds."""
        width = self.domain.upper - self.domain.lower
        return np.minimum(self.margin * sizes, np.sqrt(self.margin) * width)

    def face(self) -> Section:
        lower, upper = (
            np.where(self.is_held, self.z, b) for b in (self.domain.lower, self.domain.upper)
        )
        return self._section(lower, upper, self.force / np.maximum(self._terms, TINY), 0.0)

    def _section(self, lower: Array, upper: Array, spectral: Array, reach: float) -> Section:
        """Each cone shrinks to the null space of `spectral`. Other entries lie within `reach`."""
        blocks, kernels = {}, []
        for cone, where in self.domain.cones:
            if largest(spectral[where]) <= self.margin:
                kernels.append((cone, where))
                continue
            basis, a, b = cone.frame(spectral[where])
            is_null = np.maximum(a, b) <= self.margin
            end = where.start + (count := int(is_null.sum()))
            lower[end : where.stop], upper[end : where.stop] = -reach, reach
            if count:
                ordered = basis[:, np.argsort(~is_null, kind="stable")]
                blocks[where.start] = ordered * (np.abs(ordered) > ROUNDING)
            if count == 1:
                lower[where.start] = 0
            elif count:
                kernels.append((cone.kernel_cone(count), slice(where.start, end)))
        return Section(Domain(lower, upper, kernels), _basis(blocks, len(lower)))


def _basis(blocks: dict[int, Array], size: int) -> Matrix | None:
    """The identity, but for these blocks on its diagonal, by their first rows."""
    if not blocks:
        return None
    packed = sparse.coo_array(sparse.block_diag([sparse.coo_array(b) for b in blocks.values()]))
    at = np.concatenate([start + np.arange(len(block)) for start, block in blocks.items()])
    rest = np.setdiff1d(np.arange(size), at)
    places = np.r_[at[packed.row], rest], np.r_[at[packed.col], rest]
    return sparse.csr_array((np.r_[packed.data, np.ones(len(rest))], places), (size, size))


def row_errors(system: System, z: Array) -> Array:
    """The share of its own terms by which each row of G misses its condition at z."""
    operator, domain = system.operator, system.domain
    value, terms = operator(z), domain.uniform(operator.magnitude(z))
    if not (np.isfinite(value).all() and ((domain.lower <= z) & (z <= domain.upper)).all()):
        return np.full(len(z), np.inf)
    force = value / np.maximum(terms, TINY)
    on_lower = (z == domain.lower) | ((domain.lower == 0) & (z <= NEAREST_TO_POLE))
    misses = np.where(np.where(force > 0, on_lower, z == domain.upper), 0.0, force)
    if len(at := domain.coned):
        # By Moreau's theorem, u and g lie in the cone with u'g = 0 exactly if u = project(u - g).
        u = (z / np.maximum(domain.uniform(np.abs(z)), TINY))[at]
        misses[at] = u - domain.batch.project(u - force[at])
    return np.abs(misses)


def backward_error(system: System, z: Array) -> float:
    """The greatest relative change of the data that z needs to be an exact solution."""
    return largest(row_errors(system, z))


def defined_beside(operator: Operator, domain: Domain, z: Array, depth: Array) -> Array:
    """z, with the entries in which the operator is undefined moved `depth` off their bounds."""
    depth = np.minimum(np.maximum(depth, np.spacing(np.abs(z))), (domain.upper - domain.lower) / 2)
    move = np.where(z == domain.lower, depth, 0.0) - np.where(z == domain.upper, depth, 0.0)
    return z + move * ~np.isfinite(operator(z))
