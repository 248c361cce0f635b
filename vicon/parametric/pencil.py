"""The exact range of b in which F(x) = (A + b B) x + c(b) is monotone on a fixed set.

Along the set, v'Av + b v'Bv >= 0 must hold for every direction v. So the values of b form an
interval, and its ends are eigenvalues of the symmetric parts' pencil (A, -B). Each v refutes the
half-line beyond its Rayleigh quotient -v'Av / v'Bv, and the least eigenvector of A + b B at that
quotient gives the next one. That is Newton's method on the least eigenvalue (Dinkelbach, 1967). It
comes from outside, needs neither matrix to be definite, and stops at the first b that is proved.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.linalg as linalg
import scipy.sparse.linalg as sparse_linalg

from vicon.arrays import EPS, Array
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.parametric.box import between, shortest
from vicon.parametric.family import Family
from vicon.proofs.bounds.definite import MOST_DENSE, Form, abandonable
from vicon.proofs.bounds.region import region_of
from vicon.proofs.proof import proof_of
from vicon.proofs.refutation.eigenvalue import lowest
from vicon.proofs.refutation.sampling import sampler_of
from vicon.tolerances import ROUNDING

Span = tuple[float, float]

_MOST_STEPS = 120  # Newton's method gains only a bit a step at a double root
_MOST_RESTARTS = 300  # of Lanczos's method, for a matrix that is too large to write out
_SAME = 16 * EPS  # an end this near a number with fewer digits is tried at that number
# Shares of the way from an unproved end to a proved value, at which a proof is tried in turn.
_RETREATS = (4 * EPS, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3, 0.01, *np.arange(1, 10) / 10)


class Pencil:
    """All values outside [`low`, `high`] are refuted."""

    def __init__(self, family: Family, scale: float) -> None:
        self.family, self.box, self.scale = family, family.relevant, scale
        self.whole = self.low, self.high = float(self.box.low[0]), float(self.box.high[0])
        self._base = self._instance(0.0)
        self._base.require_feasible()
        self.hull, self._origin = region_of(self._base).hull, np.zeros(self._base.layout.size)
        self.A, self.B = map(self._jacobian, (self._base, family.slope(self.box, 0)))

    def _instance(self, b: float) -> Instance:
        return self.family.instance(np.r_[b, self.box.low[1:]])

    def _jacobian(self, instance: Instance) -> Jacobian:
        return instance.operator.jacobian(self._origin)

    def ranges(self) -> tuple[list[Span], list[Span]]:
        """Those that are proved, and those that are refuted."""
        proved = []
        if (inner := self._inner_value()) is not None:
            b, form = inner
            for v in self._eigenvectors(form):
                self._cut(v)
            proved = [(self._end(b, -1), self._end(b, 1))]
            self.low, self.high = min(self.low, proved[0][0]), max(self.high, proved[0][1])
        if self.low > self.high:
            return proved, [self.whole]
        sides = (self.whole[0], self.low), (self.high, self.whole[1])
        return proved, [(low, high) for low, high in sides if low < high]

    def _inner_value(self) -> tuple[float, Form] | None:
        for _ in range(_MOST_STEPS):
            if self.low > self.high + ROUNDING * abs(self.high) or self.high == -np.inf:
                return None
            low, high = sorted((self.low, self.high))
            b = between(low, high, self.scale)
            is_last = high - low <= ROUNDING * abs(b)
            for trial in (self._snapped(b), low, high) if is_last else (b,):
                is_proved, form = self._test(trial)
                if is_proved:
                    return trial, form
            if not self._cut(_least_direction(form)) or is_last:
                break
        self.low, self.high = min(self.low, self.high), max(self.low, self.high)
        return None

    def _snapped(self, b: float) -> float:
        return float(np.clip(shortest(b - _SAME * abs(b), b + _SAME * abs(b)), *self.whole))

    def _test(self, b: float) -> tuple[bool, Form]:
        checkpoint()
        instance = self._base if b == 0 else self._instance(b)
        return proof_of(instance) is not None, Form(self._jacobian(instance), self.hull)

    def _end(self, inner: float, side: int) -> float:
        """The furthest value on one side of a proved one that is proved too."""
        if np.isinf(end := self.high if side > 0 else self.low):
            slope = self.family.slope(self.box, 0, side)
            if proof_of(slope) is not None:
                return end
            self._cut(_least_direction(Form(self._jacobian(slope), self.hull)))
        for _ in range(_MOST_STEPS):
            if np.isinf(end := self.high if side > 0 else self.low):
                return inner
            b = inner if side * (end - inner) <= 0 else self._snapped(end)
            is_proved, form = (True, None) if b == inner else self._test(b)
            if form is None or is_proved:
                return self._closed(b, side)
            if not self._cut(_least_direction(form)):
                break
        trials = (end + share * (inner - end) for share in _RETREATS)
        b = next((b for b in trials if self._test(b)[0]), inner)
        return self._closed(b, side) if abs(b - end) <= 4 * ROUNDING * abs(end) else b

    def _closed(self, b: float, side: int) -> float:
        """The refuted values begin at b, which differs from their bound by rounding at most."""
        self.low, self.high = (self.low, b) if side > 0 else (b, self.high)
        return b

    def _cut(self, v: Array) -> bool:
        """Refute what a direction refutes, if it leads through the set. Whether that is news."""
        if (step := self._through_the_set(v)) is None:
            return False
        level, slope = (_quadratic(matrix, step) for matrix in (self.A, self.B))
        low, high = self.low, self.high
        if slope > 0:
            self.low = max(low, -level / slope + 0.0)
        elif slope < 0:
            self.high = min(high, -level / slope + 0.0)
        elif level < 0:
            self.high = -np.inf
        moves = (
            old != new and not abs(old - new) <= EPS * abs(new) < np.inf
            for old, new in ((low, self.low), (high, self.high))
        )
        return any(moves)

    def _through_the_set(self, v: Array) -> Array | None:
        """The difference of two feasible points that lie along v."""
        sampler = sampler_of(self._base)
        if not 0 < (length := np.abs(v / sampler.lengths).max()) < np.inf:
            return None
        x = sampler.centre
        v = max(v / length, -v / length, key=lambda way: min(1.0, sampler.max_step(x, way)))
        y = sampler.toward(x, x + v * min(1.0, sampler.max_step(x, v) / 2))
        is_sound = all(sampler.contains(z) and sampler.value(z) is not None for z in (x, y))
        return y - x if is_sound and (x != y).any() else None

    def _eigenvectors(self, form: Form) -> list[Array]:
        """Those of the pencil's extreme eigenvalues, which spare a large matrix most steps."""
        if not ALWAYS_DENSE < form.count <= MOST_DENSE:
            return []
        slope, q = self.B.part(form.free).dense(), form.normals
        slope = (slope + slope.T) * np.outer(form.units, form.units / 2)
        for _ in range(2 if q.size else 0):
            slope = (slope - q @ (q.T @ slope)).T
        definite = form.balanced + 4 * form.tolerance * np.eye(form.count)
        with suppress(np.linalg.LinAlgError, ValueError):
            vectors = abandonable(lambda: linalg.eigh(slope, definite)[1], 10 * form.count**3)
            return [_direction(form, vectors[:, k]) for k in (0, -1)]
        return []


def _quadratic(matrix: Jacobian, v: Array) -> float:
    """v'Mv, or zero if that is within the rounding of its terms."""
    value, size = float(v @ (matrix @ v)), float(np.abs(v) @ (matrix.absolute @ np.abs(v)))
    return value if abs(value) > ROUNDING / 8 * size else 0.0


def _direction(form: Form, vector: Array) -> Array:
    """A vector in a form's balanced units, as a direction of x."""
    direction = np.zeros(form.size)
    direction[form.free] = (vector - form.normals @ (form.normals.T @ vector)) * form.units
    return direction


def _least_direction(form: Form) -> Array:
    """The least eigenvector. For a large matrix, restarts refine the first estimate."""
    direction = lowest(form, thorough=True)[1]
    if form.count <= MOST_DENSE or not direction.any():
        return direction
    d, q, matrix = form.units, form.normals, form.matrix

    def times(vector: Array) -> Array:
        checkpoint()
        inside = d * (vector - q @ (q.T @ vector))
        image = d * (matrix @ inside + matrix.T @ inside)
        return image - q @ (q.T @ image) + vector  # shifted, since the tolerance is relative

    operator = sparse_linalg.LinearOperator(matrix.shape, times, dtype=float)
    with suppress(sparse_linalg.ArpackError):
        start = direction[form.free] / d
        found = sparse_linalg.eigsh(
            operator, 1, which="SA", v0=start, maxiter=_MOST_RESTARTS, tol=EPS**0.6
        )
        return _direction(form, found[1][:, 0])
    return direction
