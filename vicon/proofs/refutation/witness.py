"""The search for two feasible points with (F(x) - F(y))'(x - y) < 0.

It looks for a point where the symmetric Jacobian has a negative eigenvalue along the set, and
then for a pair along the eigenvector. Only the pair counts, and only beyond rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import numpy as np

from vicon.arrays import EPS, Array, flat
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.program import Program
from vicon.proofs.bounds.aggregates import MOST_WRITTEN, written_size
from vicon.proofs.bounds.decomposition import decomposition_of
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.region import holding_still
from vicon.proofs.refutation.eigenvalue import lowest
from vicon.proofs.refutation.sampling import sampler_of
from vicon.symbolic import trees
from vicon.tolerances import ROUNDING, TINY

_MOST_TRIALS = 12  # eigenvectors along which pairs are tried
_MOST_BREAKPOINTS = 24
_MOST_EXTREMES = 2  # features, each of which takes two conic solves
_MOST_DESCENTS = 6  # steps along the gradient from one start
_PROMISING = 1e-3  # a balanced eigenvalue or cosine this far below zero is always followed up
_DIFFERENCE = EPS**0.25  # the step of a difference of Jacobians, in typical distances
_FORMULA_ERROR = 16 * EPS  # in a value of F, relative to the magnitudes of all its terms
_CALLABLE_ERROR = 1e-10  # taken for a callable's values, since its cancellations are out of sight


@dataclass(frozen=True, eq=False)
class Witness:
    x: Array
    y: Array
    gap: float  # (F(x) - F(y))'(x - y)


@Derived
def _searches(instance: Instance) -> dict[bytes | None, Search]:
    return {}


def search_of(instance: Instance, own: Array | None = None) -> Search:
    """The search along these variables, or along all, which keeps what it has found."""
    made, key = _searches(instance), None if own is None else own.tobytes()
    if key not in made:
        made[key] = Search(instance, own)
    return made[key]


def witness_of(instance: Instance) -> Witness | None:
    return search_of(instance).result


class Search:
    """With `own`, the two points differ only in those variables."""

    def __init__(self, instance: Instance, own: Array | None = None) -> None:
        self.instance, self.sampler = instance, sampler_of(instance)
        self.operator, self.size = instance.operator, instance.feasible.size
        self.moving = (
            np.full(self.size, True) if own is None else np.isin(np.arange(self.size), own)
        )
        self.equalities = holding_still(self.sampler.region.hull, self.moving)
        self._trials = 0
        self._lowest: tuple[float, float, Array] | None = None
        self._visited: list[tuple[float, Array]] = []

    @property
    def budget(self) -> int:
        """Jacobians that each stage may examine."""
        if not isinstance(self.operator, Program):
            return int(np.clip(1500 // self.size, 2, 100))
        return int(np.clip(6000 // self.size, 8, 120))

    @cached_property
    def quick_result(self) -> Witness | None:
        count = 1 if self.operator.is_affine else min(self.budget, 8)
        return self._from_the_start(lambda: self.visit(self.sampler.points(count, farthest=2)))

    @cached_property
    def result(self) -> Witness | None:
        return self.quick_result or self._from_the_start(self._thorough)

    def _from_the_start(self, stage: Callable[[], Witness | None]) -> Witness | None:
        """Run a stage. One that is cut off leaves no points behind, so it can be run again."""
        self._trials, seen = 0, len(self._visited)
        try:
            return stage()
        except BaseException:
            del self._visited[seen:]
            raise

    def _thorough(self) -> Witness | None:
        if self.operator.is_affine:
            return self.visit(self.sampler.points(min(self.budget, _MOST_TRIALS)))
        decomposition = decomposition_of(self.instance)
        hinted = (
            self._where(*hint)
            for hint in (decomposition.hints[-_MOST_BREAKPOINTS:] if decomposition else ())
        )
        found = self.visit(chain(hinted, self.sampler.points(self.budget)))
        found = found or self.at_breakpoints() or self._among_visited()
        found = found or self.visit(self._extremes())
        return found or self._follow_gradient() or self._random_search()

    def _extremes(self) -> Iterator[Array]:
        """Points of a curved set at both ends of the features on which a proof broke down."""
        decomposition, sampler = decomposition_of(self.instance), self.sampler
        if decomposition is None or sampler.feasible.is_polyhedral:
            return
        self._trials = 0
        features = dict.fromkeys(int(at[0]) for at, _ in decomposition.hints)
        for feature, sign in product(list(features)[:_MOST_EXTREMES], (1, -1)):
            direction = sign * decomposition.directions[[feature]].toarray()[0]
            if (x := sampler.feasible.programs.lowest(direction)) is not None:
                yield from (sampler.toward(sampler.centre, x, share) for share in (0.99, 0.9999))

    def visit(self, points: Iterable[Array]) -> Witness | None:
        return next(filter(None, (self._examine(x)[1] for x in points)), None)

    def _examine(self, x: Array) -> tuple[float, Witness | None]:
        checkpoint()
        if (jacobian := self.sampler.jacobian(x)) is None or written_size(jacobian) > MOST_WRITTEN:
            return np.inf, None
        if self._lowest is None or not self.operator.is_affine:
            form = Form(jacobian, self.equalities)
            self._lowest = form.tolerance, *lowest(form, thorough=self.operator.is_affine)
        tolerance, value, direction = self._lowest
        found = None
        if value < -tolerance and self._trials < _MOST_TRIALS:
            record = min((seen for seen, _ in self._visited), default=0.0)
            if self._trials < _MOST_TRIALS / 2 or value < 2 * record or value < -_PROMISING:
                self._trials += 1
                found = self.along(x, direction)
                if found is None and self.operator.is_affine:
                    found = self.along(x, self._steepened(jacobian, direction))
        # In balanced units a lone positive slope is always 1, which would hide its dips.
        slope = direction @ (jacobian @ direction) / ((direction / self.sampler.lengths) ** 2).sum()
        score = value if value < 0 else slope
        if np.isfinite(score):
            self._visited.append((score, x))
        return score, found

    def _steepened(self, jacobian: Jacobian, v: Array) -> Array:
        """The lowest direction in the plane of v and (J + J')v, in the variables' own lengths.

        Balanced units can be so uneven that the fall along their eigenvector is lost to rounding.
        """
        lengths = self.sampler.lengths
        image = self.sampler.along(lengths**2 * (jacobian @ v + jacobian.T @ v)) * self.moving
        plane = np.column_stack([w / np.abs(w).max() for w in (v / lengths, image / lengths)])
        if not np.isfinite(plane).all():
            return v
        basis = lengths[:, None] * np.linalg.qr(plane)[0]
        form = basis.T @ np.column_stack([jacobian @ column for column in basis.T])
        return basis @ np.linalg.eigh(np.nan_to_num(form + form.T))[1][:, 0] * self.moving

    def _among_visited(self) -> Witness | None:
        """Pairs of the points seen so far, between which a pole or a gap in the domain may lie."""
        if not self.moving.all() or not self._visited:
            return None
        xs = np.array([x for _, x in self._visited])
        values = np.array([self.operator(x) for x in xs])
        for k, (x, value) in enumerate(zip(xs, values, strict=True)):
            terms = (values[:k] - value) * (xs[:k] - x)
            shares = np.nan_to_num(terms.sum(axis=1) / np.abs(terms).sum(axis=1))
            if shares.min(initial=0) < -_PROMISING and (
                found := self.confirm(xs[np.argmin(shares)], x)
            ):
                return found
        return None

    def _best_visited(self) -> list[tuple[float, Array]]:
        return sorted(self._visited, key=lambda seen: seen[0])[:3]

    def _follow_gradient(self) -> Witness | None:
        """Lower the least eigenvalue along its gradient, which random steps miss at large sizes."""
        self._trials, lengths = 0, self.sampler.lengths
        for _, x in self._best_visited()[:2]:
            score = self._examine(x)[0]
            for _ in range(_MOST_DESCENTS):
                if (slope := self._eigenvalue_slope(x)) is None:
                    break
                scaled = self.sampler.along(slope * lengths**2) / lengths
                corner, steepest = np.sign(scaled), scaled / np.abs(scaled).max()
                for move in np.nan_to_num([corner, steepest, steepest / 4, steepest / 32]):
                    trial = self.sampler.toward(x, x - move * lengths)
                    value, found = self._examine(trial)
                    if found:
                        return found
                    if value < score:
                        break
                else:
                    break
                score, x = value, trial
        return None

    def _eigenvalue_slope(self, x: Array) -> Array | None:
        """The gradient of v'J(x)v at the point last examined, which is J'v's change along v."""
        assert self._lowest is not None
        v = self._lowest[2] / np.abs(self._lowest[2] / self.sampler.lengths).max()
        v = max(v, -v, key=lambda direction: self.sampler.max_step(x, direction))
        step = _DIFFERENCE * min(1.0, self.sampler.max_step(x, v))
        if not (step > 0 and np.isfinite(v).all()):
            return None
        here, there = self.sampler.jacobian(x), self.sampler.jacobian(x + step * v)
        return None if here is None or there is None else (there.T @ v - here.T @ v) / step

    def _random_search(self) -> Witness | None:
        """Lower it by random steps whose length adapts, which also leave a plateau."""
        rng, self._trials = np.random.default_rng(1), 0
        for score, x in self._best_visited():
            step = 0.2
            for _ in range(self.budget // 2):
                lengths = (
                    np.minimum(self.sampler.lengths, np.abs(x))
                    if rng.random() < 0.3
                    else self.sampler.lengths
                )
                move = step * np.maximum(lengths, 0.1 * np.abs(x)) * rng.standard_normal(self.size)
                trial = self.sampler.toward(x, x + move)
                value, found = self._examine(trial)
                if found:
                    return found
                score, x, step = (
                    (value, trial, 2 * step) if value < score else (score, x, 0.8 * step)
                )
        return None

    def _where(self, features: Array, values: Array) -> Array:
        """A feasible point at which some features are near given values."""
        decomposition, sampler = decomposition_of(self.instance), self.sampler
        assert decomposition is not None
        rows, x = decomposition.directions[features].toarray(), sampler.centre
        for _ in range(3):
            room = np.minimum(x - sampler.feasible.lower, sampler.feasible.upper - x)
            moves = np.array(
                [sampler.along(row * np.minimum(room, sampler.lengths) ** 2) for row in rows]
            )
            system, gap = rows @ moves.T, values - rows @ x
            if not (np.isfinite(system).all() and np.isfinite(gap).all()):
                break
            d = np.where(system.diagonal() > 0, system.diagonal(), 1.0) ** -0.5
            move = d * np.linalg.lstsq(d[:, None] * system * d, d * gap, rcond=None)[0] @ moves
            x = x + min(1.0, 0.999 * sampler.max_step(x, move)) * move
        return x if sampler.contains(x, conic=False) else sampler.toward(sampler.centre, x)

    def at_breakpoints(self, shifted_only: bool = False) -> Witness | None:
        """Look where a kernel's argument is zero: poles and narrow dips lie there."""
        if (decomposition := decomposition_of(self.instance)) is None or decomposition.is_affine:
            return None
        features, marks, widths = decomposition.breakpoints(shifted_only)
        for k in range(min(len(marks), _MOST_BREAKPOINTS, self.budget // 2)):
            x, self._trials = self._where(features[k : k + 1], marks[k : k + 1]), _MOST_TRIALS - 2
            row = decomposition.directions[[features[k]]].toarray()[0] * self.moving
            direction = self.sampler.along(row * self.sampler.lengths**2) * self.moving
            direction *= widths[k] / (abs(row @ direction) or 1.0)
            if found := self._examine(x)[1] or self.along(x, direction):
                return found
        return None

    def along(self, x: Array, direction: Array) -> Witness | None:
        """A pair on the line through x."""
        if not (length := np.abs(direction / self.sampler.lengths).max()) > 0:
            return None
        direction = direction / length
        ahead, behind = self.sampler.max_step(x, direction), self.sampler.max_step(x, -direction)
        tried, slow = set(), 0
        for step in _steps():
            a, b = min(step, 0.99 * ahead), min(step, 0.99 * behind)
            if (a, b) in tried or not a + b > 0:
                continue
            checkpoint()
            tried.add((a, b))
            pair = [
                np.clip(x + t * direction, self.sampler.feasible.lower, self.sampler.feasible.upper)
                for t in (-b, a)
            ]
            if self._gap(*pair) is None or not all(self.sampler.contains(p, False) for p in pair):
                continue
            for ends in (*self._rounded(*pair), pair):
                if found := self.confirm(*ends):
                    return found
            if (slow := slow + 1) > 8:
                break
        return None

    def _rounded(self, x: Array, y: Array) -> Iterator[list[Array]]:
        """The pair with few digits, for a reader to check."""
        if self.size <= 20:
            for digits in (1, 3):
                yield [np.array([float(f"{t:.{digits}g}") for t in p]) for p in (x, y)]

    def _gap(self, x: Array, y: Array) -> tuple[float, float] | None:
        """The inner product and its rounding error, if it is clearly negative."""
        fx, fy = self.sampler.value(x), self.sampler.value(y)
        if fx is None or fy is None or not (gap := float((fx - fy) @ (x - y))) < 0:
            return None
        try:
            sizes = self.operator.magnitude(x) + self.operator.magnitude(y)
        except (ArithmeticError, ValueError):
            return None
        unit = _FORMULA_ERROR if isinstance(self.operator, Program) else _CALLABLE_ERROR
        noise = unit * float(sizes[x != y] @ np.abs(x - y)[x != y])
        if len(self.sampler.region.rhs):  # the points miss the equalities by their own rounding
            noise += ROUNDING * float(np.abs(fx - fy) @ ((np.abs(x) + np.abs(y)) * (x != y)))
        if (leeway := self.sampler.leeway(x, y)).any():  # and the cones by that of their largest
            slopes = sum(self.operator.jacobian(point).absolute @ leeway for point in (x, y))
            noise += float(np.abs(fx - fy) @ leeway + np.abs(x - y) @ slopes)
        return (gap, noise) if -np.inf < gap < -noise - TINY else None

    def confirm(self, x: Array, y: Array) -> Witness | None:
        """The pair, if it is feasible and refutes the model as the user wrote it."""
        if (found := self._gap(x, y)) is None or not all(map(self.sampler.contains, (x, y))):
            return None
        instance, (gap, noise) = self.instance, found
        written = [part for part, _ in instance.parts] or instance.roles.expressions
        at_x, at_y = (
            trees.evaluate(written, {**instance.values, **instance.layout.values(p)})
            for p in (x, y)
        )
        if not instance.parts:
            defined = all(np.isfinite(value).all() for value in (*at_x, *at_y))
            return Witness(x, y, gap) if defined else None
        gap = sum(
            float(flat(a - b) @ (x - y)[index])
            for a, b, (_, index) in zip(at_x, at_y, instance.parts, strict=True)
        )
        return Witness(x, y, gap) if -np.inf < gap < -noise else None


def _steps() -> Iterator[float]:
    """Half-lengths of a pair in typical distances: moderate ones first."""
    yield from 4.0 ** -np.arange(22)
    yield from 30.0 ** np.arange(1, 9)
