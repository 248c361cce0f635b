"""Maps from x to vectors, with their Jacobians. Outside its domain a map gives NaN or inf."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, as_slice, dense, flat
from vicon.errors import ModelError
from vicon.numeric.jacobian import Jacobian, assemble

T = TypeVar("T")

STEEPEST = 1e40  # stands for an infinite slope, so that products with zero stay zero
MOST_DIFFERENCED = 10_000  # variables of a callable, whose differences fill a dense Jacobian
# For finite differences: the size that an entry of zero is first taken to have, the relative change
# of a value that keeps seven digits, and the relative step beyond which curvature would spoil it.
_SIZE_OF_ZERO, _VISIBLE, _LONGEST_STEP = 1e-6, 1e-9, 1e-3


class Operator(Protocol):
    @property
    def is_affine(self) -> bool: ...

    def __call__(self, x: Array, /) -> Array: ...

    def jacobian(self, x: Array, /) -> Jacobian: ...

    def magnitude(self, x: Array, /) -> Array:
        """The size of the terms behind each entry: its rounding error over the unit roundoff."""
        ...


class Latest(Generic[T]):
    """A function's last value. The scales, the steps and the history all ask about one point."""

    def __init__(self) -> None:
        self._kept: tuple[bytes, T] | None = None

    def at(self, x: Array | None, compute: Callable[[], T]) -> T:
        """The value at x, which is None for a function that is constant."""
        key, kept = b"" if x is None else x.tobytes(), self._kept
        if kept is None or kept[0] != key:
            kept = self._kept = (key, compute())
        return kept[1]


class Affine:
    """x -> matrix @ (x - origin) + offset"""

    is_affine = True

    def __init__(self, matrix: Jacobian, offset: Array, origin: Array | float = 0.0) -> None:
        self.matrix, self.offset, self.origin = matrix, offset, origin

    def __call__(self, x: Array) -> Array:
        return self.matrix @ (x - self.origin) + self.offset

    def jacobian(self, x: Array) -> Jacobian:
        return self.matrix

    def magnitude(self, x: Array) -> Array:
        return self.matrix.absolute @ (np.abs(x) + np.abs(self.origin)) + np.abs(self.offset)


def pull(target: Array, weights: Array) -> Affine:
    """x -> weights * (x - target), the gradient of a weighted squared distance."""
    return Affine(Jacobian(sparse.diags_array(weights, format="csr")), 0 * target, target)


class Sum:
    """A weighted sum of operators, each acting on its own entries of z."""

    def __init__(self, parts: Sequence[tuple[float, Operator, Array]], size: int) -> None:
        self.parts, self.size = list(parts), size
        self.is_affine = all(operator.is_affine for _, operator, _ in parts)
        self._places = [as_slice(index) for _, _, index in parts]
        self._values: Latest[Array] = Latest()
        self._magnitudes: Latest[Array] = Latest()
        self._jacobians: Latest[Jacobian] = Latest()

    def _total(self, z: Array, term: Callable[[float, Operator, Array], Array]) -> Array:
        total = np.zeros(self.size)
        for (weight, operator, _), place in zip(self.parts, self._places, strict=True):
            total[place] += term(weight, operator, z[place])
        return total

    def __call__(self, z: Array) -> Array:
        return self._values.at(z, lambda: self._total(z, lambda w, op, x: w * op(x))).copy()

    def jacobian(self, z: Array) -> Jacobian:
        def compute() -> Jacobian:
            parts = [(w, operator.jacobian(z[index]), index) for w, operator, index in self.parts]
            return assemble(parts, len(z))

        return self._jacobians.at(None if self.is_affine else z, compute)

    def magnitude(self, z: Array) -> Array:
        def compute() -> Array:
            return self._total(z, lambda w, operator, x: abs(w) * operator.magnitude(x))

        return self._magnitudes.at(z, compute).copy()


def blend(size: int, *terms: tuple[float, Operator]) -> Sum:
    """A weighted sum of operators on one space."""
    return Sum([(weight, operator, np.arange(size)) for weight, operator in terms], size)


class Opaque:
    """An operator whose formula must not be used in proofs, because it has kinks or jumps."""

    is_affine = False

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def __call__(self, x: Array) -> Array:
        return self._operator(x)

    def jacobian(self, x: Array) -> Jacobian:
        return self._operator.jacobian(x)

    def magnitude(self, x: Array) -> Array:
        return self._operator.magnitude(x)


class BlackBox:
    """A user's NumPy function of one variable. Without a Jacobian, differences stand in."""

    is_affine = False

    def __init__(
        self,
        function: Callable[[Array], Any],
        derivative: Callable[[Array], Any] | None,
        shape: tuple[int, ...],
        lower: Array,
        upper: Array,
    ) -> None:
        self.function, self.derivative, self.shape = function, derivative, shape
        self.lower, self.upper = lower, upper
        self._jacobians: Latest[Jacobian] = Latest()

    def _call(self, function: Callable[[Array], Any], x: Array) -> Any:
        return function(x.reshape(self.shape, order="F").copy())

    def __call__(self, x: Array) -> Array:
        value = self._call(self.function, x)
        if value is None or np.squeeze(value).shape != np.empty(self.shape).squeeze().shape:
            found = "None" if value is None else f"shape {np.shape(value)}"
            raise ModelError(f"F returns {found}, but its variable has shape {self.shape}.")
        return flat(value)

    def jacobian(self, x: Array) -> Jacobian:
        return self._jacobians.at(x, lambda: self._differentiate(x))

    def _differentiate(self, x: Array) -> Jacobian:
        size = len(x)
        if self.derivative is None:
            value = self(x)
            columns = [self._difference(x, value, j) for j in range(size)]
            return Jacobian(np.column_stack(columns))
        given = self._call(self.derivative, x)
        matrix = given.astype(float) if sparse.issparse(given) else np.atleast_2d(dense(given))
        if matrix.shape != (size, size):
            raise ModelError(f"jacobian returns shape {matrix.shape}; it must be {(size, size)}.")
        if sparse.issparse(matrix):
            return Jacobian(sparse.csr_array(matrix))
        return Jacobian(np.nan_to_num(matrix, posinf=STEEPEST, neginf=-STEEPEST))

    def _difference(self, x: Array, value: Array, j: int) -> Array:
        """Column j, from points within the bounds. The step grows until it shows above rounding."""
        step = EPS ** (1 / 3) * (abs(x[j]) or _SIZE_OF_ZERO)
        column = np.zeros(len(x))
        for _ in range(8):
            ends = []
            for place in (max(x[j] - step, self.lower[j]), min(x[j] + step, self.upper[j])):
                moved = x.copy()
                moved[j] = place
                found = self(moved)
                ends.append((place, found) if np.isfinite(found).all() else (x[j], value))
            (a, low), (b, high) = ends
            if a < b:
                column = np.nan_to_num((high - low) / (b - a), posinf=STEEPEST, neginf=-STEEPEST)
            shows = (np.abs(high - low) > _VISIBLE * np.abs(value)).any()
            if shows or step > _LONGEST_STEP * max(abs(x[j]), 1.0):
                break
            step *= 1e3
        return column

    def magnitude(self, x: Array) -> Array:
        return np.abs(self(x)) + 2 * (self.jacobian(x).absolute @ np.abs(x))
