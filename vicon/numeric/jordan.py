"""One second-order or semidefinite cone, handled through its eigenvalues.

Both are the cones of squares of a Euclidean Jordan algebra, and are self-dual. A vector v has a
spectral decomposition, and lies in the cone if its eigenvalues are nonnegative. The projection
replaces each eigenvalue t by max(t, 0). In an orthonormal basis that fits v, its Jacobian is
diagonal, with the divided differences of max(t, 0) between pairs of eigenvalues.

The matrices here are dense. `cones.Cones` works on many cones at once and keeps them sparse.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as linalg

from vicon.arrays import EPS, Array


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
        return basis * divided_difference(a, b) @ basis.T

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


def divided_difference(a: Array, b: Array) -> Array:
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

    def _matrix(self, v: Array) -> Array:
        matrix = np.zeros((self.order, self.order))
        matrix[self.i, self.j] = matrix[self.j, self.i] = np.nan_to_num(v / self.weights)
        return matrix

    def _vector(self, matrix: Array) -> Array:
        return matrix[self.i, self.j] * self.weights

    def _spectrum(self, v: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(self._matrix(v))

    def _root(self, v: Array) -> tuple[Array, Array]:
        """The spectrum of the square root of a point inside, kept above its rounding error."""
        values, q = self._spectrum(v)
        return np.sqrt(np.maximum(values, EPS * values[-1])), q

    def _basis(self, q: Array) -> Array:
        """The orthogonal matrix of X -> q X q'."""
        i, j = self.i, self.j
        basis = q[i][:, i] * q[j][:, j] + q[i][:, j] * q[j][:, i]
        return np.outer(self.weights, self.weights) / 2 * basis

    def frame(self, v: Array) -> tuple[Array, Array, Array]:
        values, q = self._spectrum(v)
        return self._basis(q), values[self.i], values[self.j]

    def times(self, a: Array, b: Array) -> Array:
        product = self._matrix(a) @ self._matrix(b)
        return self._vector(product + product.T) / 2

    def divide(self, b: Array, a: Array) -> Array:
        """The X with (A X + X A) / 2 = B."""
        roots, q = self._root(a)
        turned = 2 * q.T @ self._matrix(b) @ q / np.add.outer(roots**2, roots**2)
        return self._vector(q @ turned @ q.T)

    def approach(self, point: Array, direction: Array) -> float:
        """The reciprocal of the step at which a point inside meets the boundary."""
        roots, q = self._root(point)
        turned = (q / roots).T @ self._matrix(direction) @ (q / roots)
        return max(-self.least(self._vector(turned)), 0.0)

    def nesterov_todd(self, distance: Array, slack: Array) -> tuple[Array, Array]:
        """The eigenvectors and eigenvalues of X -> R X R, where R² distance R² = slack."""
        first, second = (q * roots for roots, q in map(self._root, (distance, slack)))
        u, singular, _ = np.linalg.svd(second.T @ first)
        q, values, _ = np.linalg.svd(second @ u / np.sqrt(singular))
        return self._basis(q), values[self.i] * values[self.j]

    def project(self, v: Array) -> Array:
        values, q = self._spectrum(v)
        return self._vector(q * np.maximum(values, 0) @ q.T)

    def least(self, v: Array) -> float:
        return float(self._spectrum(v)[0][0])

    def kernel_cone(self, count: int) -> Cone:
        return Semidefinite(max(1, round((np.sqrt(8 * count + 1) - 1) / 2)))
