"""The sets that the Newton methods work on: a box times second-order and semidefinite cones.

Both cones are self-dual, and are handled through their eigenvalues (Jordan algebra).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix


class Cone:
    """v = sum of eigenvalues times idempotents. `frame` is an orthonormal basis that fits v."""

    identity: Array

    def frame(self, v: Array) -> tuple[Array, Array, Array]:
        """(basis, a, b): each basis vector couples the eigenvalues a and b of v."""
        raise NotImplementedError

    def project(self, v: Array) -> Array:
        return self.slope(v) @ v

    def slope(self, v: Array) -> Array:
        """A generalised Jacobian of the projection at v."""
        basis, a, b = self.frame(v)
        return basis * _divided(a, b) @ basis.T

    def multiplier(self, v: Array) -> Array:
        """The matrix of the Jordan product with v."""
        basis, a, b = self.frame(v)
        return basis * (a + b) / 2 @ basis.T

    def least(self, v: Array) -> float:
        """The least eigenvalue, which is positive inside the cone."""
        raise NotImplementedError

    def kernel_cone(self, count: int) -> Cone:
        """The cone on the `count` basis vectors that couple two zero eigenvalues."""
        raise NotImplementedError

    def derivative(self, v: Array, zero: tuple[float, float]) -> Cone:
        """The directional derivative of the projection at v; eigenvalues within `zero` vanish."""
        basis, a, b = self.frame(v)
        a, b = (e * ((e < zero[0]) | (e > zero[1])) for e in (a, b))
        null = (a == 0) & (b == 0)
        linear = basis * _divided(a, b) @ basis.T
        return _Derivative(linear, basis[:, null], self.kernel_cone(int(null.sum())))


def _divided(a: Array, b: Array) -> Array:
    """The divided difference of max(t, 0)."""
    total = np.abs(a) + np.abs(b)
    return (np.maximum(a, 0) + np.maximum(b, 0)) / np.where(total > 0, total, 1.0)


class SecondOrder(Cone):
    """v[0] >= norm(v[1:])"""

    def __init__(self, size: int) -> None:
        self.identity = np.eye(1, size)[0]

    def frame(self, v: Array) -> tuple[Array, Array, Array]:
        size, radius = len(v), np.linalg.norm(v[1:])
        low, high = v[0] - radius, v[0] + radius
        if size == 1:
            return np.ones((1, 1)), v, v
        axis = v[1:] / radius if radius > 0 else np.eye(1, size - 1)[0]
        basis = np.zeros((size, size))
        basis[0, :2], basis[1:, :2] = np.sqrt(0.5), np.sqrt(0.5) * np.outer(axis, [-1, 1])
        basis[1:, 2:] = linalg.qr(axis[:, None], check_finite=False)[0][:, 1:]
        a, b = np.full(size, low), np.full(size, high)
        a[1], b[0] = high, low
        return basis, a, b

    def project(self, v: Array) -> Array:
        radius = float(np.linalg.norm(v[1:]))
        if radius <= abs(v[0]):
            return v * (v[0] > 0)
        return (v[0] + radius) / 2 * np.concatenate([[1], v[1:] / radius])

    def multiplier(self, v: Array) -> Array:
        arrow = v[0] * np.eye(len(v))
        arrow[0], arrow[:, 0] = v, v
        return arrow

    def least(self, v: Array) -> float:
        return float(v[0] - np.linalg.norm(v[1:]))

    def kernel_cone(self, count: int) -> Cone:
        return SecondOrder(1) if count <= 1 else _Turned(self)


class _Turned(Cone):
    """A second-order cone in the basis of its frame at the apex."""

    def __init__(self, cone: SecondOrder) -> None:
        self.cone, self.basis = cone, cone.frame(0 * cone.identity)[0]

    def frame(self, v: Array) -> tuple[Array, Array, Array]:
        basis, a, b = self.cone.frame(self.basis @ v)
        return self.basis.T @ basis, a, b


class Semidefinite(Cone):
    """A symmetric matrix's lower triangle by columns, with off-diagonal entries times sqrt(2)."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.j, self.i = np.triu_indices(order)
        self.weights = np.where(self.i == self.j, 1.0, np.sqrt(2))
        self.identity = 1.0 * (self.i == self.j)

    def _spectrum(self, v: Array) -> tuple[Array, Array]:
        matrix = np.zeros((self.order, self.order))
        matrix[self.i, self.j] = np.nan_to_num(v / self.weights)
        return np.linalg.eigh(matrix)

    def frame(self, v: Array) -> tuple[Array, Array, Array]:
        values, q = self._spectrum(v)
        i, j = self.i, self.j
        basis = q[i][:, i] * q[j][:, j] + q[i][:, j] * q[j][:, i]
        return np.outer(self.weights, self.weights) / 2 * basis, values[i], values[j]

    def project(self, v: Array) -> Array:
        values, q = self._spectrum(v)
        return (q * np.maximum(values, 0) @ q.T)[self.i, self.j] * self.weights

    def least(self, v: Array) -> float:
        return float(self._spectrum(v)[0][0])

    def kernel_cone(self, count: int) -> Cone:
        return Semidefinite(max(1, round((np.sqrt(8 * count + 1) - 1) / 2)))


@dataclass(frozen=True, eq=False)
class _Derivative(Cone):
    """Takes the place of a cone in the linearised problem, where only its slope is asked for."""

    linear: Array
    basis: Array
    cone: Cone

    def slope(self, v: Array) -> Array:
        if not self.basis.size:
            return self.linear
        return self.linear + self.basis @ self.cone.slope(self.basis.T @ v) @ self.basis.T


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, with cones on some runs of entries. Those entries' bounds are infinite."""

    lower: Array
    upper: Array
    cones: Sequence[tuple[Cone, slice]] = ()

    def project(self, v: Array) -> Array:
        result = np.clip(v, self.lower, self.upper)
        for cone, where in self.cones:
            result[where] = cone.project(v[where])
        return result

    def landed(self, before: Array, v: Array, share: float) -> Array:
        """The projection of v, put on each bound that it has all but reached from `before`."""
        v = self.project(v)
        for bound in (self.lower, self.upper):
            v = np.where(np.abs(v - bound) < share * np.abs(before - bound), bound, v)
        return v

    def slope(self, v: Array) -> Matrix | None:
        """The Jacobian of the projection on the cones."""
        return self.blocks([cone.slope(v[where]) for cone, where in self.cones])

    @property
    def coned(self) -> Array:
        """The entries that belong to cones."""
        return np.concatenate([np.zeros(0, int), *(np.r_[where] for _, where in self.cones)])

    def blocks(self, matrices: Sequence[Array]) -> Matrix | None:
        """One matrix for each cone, in its place on the diagonal; None without cones."""
        if not self.cones:
            return None
        size = len(self.lower)
        index = self.coned
        packed = sparse.coo_array(sparse.block_diag([sparse.coo_array(m) for m in matrices]))
        return sparse.csr_array((packed.data, (index[packed.row], index[packed.col])), (size, size))

    def uniform(self, values: Array) -> Array:
        """The values, with each cone's replaced by their greatest: a cone has only one scale."""
        values = values.copy()
        for _, where in self.cones:
            values[where] = values[where].max()
        return values

    def scaled(self, unit: Array) -> Domain:
        """The set of z / unit, for a unit that is uniform on each cone."""
        return Domain(self.lower / unit, self.upper / unit, self.cones)

    def joined(self, other: Domain, skip: int) -> Domain:
        """Both domains, which share their first `skip` entries; those take the other's bounds."""
        shift = len(self.lower) - skip
        moved = [(cone, slice(at.start + shift, at.stop + shift)) for cone, at in other.cones]
        return Domain(
            np.concatenate([other.lower[:skip], self.lower[skip:], other.lower[skip:]]),
            np.concatenate([other.upper[:skip], self.upper[skip:], other.upper[skip:]]),
            [*self.cones, *moved],
        )
