"""A model for all the values of its parameters in a box: what one value or one sub-box shows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from vicon.arrays import Array, Matrix
from vicon.display.formulas import marked
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import ALWAYS_DENSE
from vicon.numeric.program import Program
from vicon.numeric.roles import Roles
from vicon.parametric.box import Box
from vicon.parametric.coefficients import Functions, constant_parts
from vicon.parametric.dependence import Dependence
from vicon.parametric.joint import Joint
from vicon.parametric.matrices import MatrixFamily, matrix_family
from vicon.proofs.bounds.decomposition import MOST_EFFORT, decomposition_of
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.region import region_of
from vicon.proofs.budget import spent
from vicon.proofs.kinked import verdict_of
from vicon.proofs.monotonicity import refuted
from vicon.proofs.proof import proof_of
from vicon.proofs.refutation.witness import Search
from vicon.proofs.report import Monotonicity
from vicon.symbolic.forms import Forms

PROVED = ("monotone", "strongly_monotone")

# Work is counted in checks of one value that come to a verdict, so that no result depends on the
# machine's speed. These are the rough costs of the other steps.
_UNDECIDED_COST = 10.0  # the whole search for a witness
_JOINT_COST = 2.0
_MATRIX_COST = 0.15
_PRODUCTS_IN_A_CHECK, _EFFORT_IN_A_CHECK = 10_000, 5e5  # of terms, and of interval operations
_SMALL_GRAPH = 20_000  # nodes and terms; a larger model's steps cost more in proportion

_FEW_ENTRIES = 3  # whose corners are checked before anything else, for the exact modulus
_MOST_ENTRIES = 8  # whose corners are checked when nothing else has worked
_GUESSES = 6  # random starts of the search for a matrix's worst corner
_FEW_BOUNDS = 8  # on a matrix, where cutting the box is likely to do more

_BY_CORNERS = marked(
    "F is affine in each of these numbers, so $(F(x) - F(y))ᵀ(x - y)$ is least at a corner of "
    "their ranges, and F is proved monotone at each corner."
)
_BY_SLOPE = "Towards an infinite end, what the parameter adds to F is monotone by itself."
_BY_MATRICES = (
    "F is affine in the variables. Intervals bound the coefficients of its symmetric Jacobian, "
    "and every matrix within those bounds is semidefinite along X."
)
_BY_RULES = marked(
    "With the parameters as further unknowns that do not move, the rules bound $vᵀJ(x)v$ from "
    "below by zero for all their values at once."
)


@dataclass(frozen=True)
class Proof:
    """Monotonicity all over a box. `modulus` computes a proved one, which may be zero."""

    arguments: Sequence[str]
    modulus: Callable[[], float]

    @staticmethod
    def of(forms: Sequence[Form], argument: str) -> Proof:
        return Proof([argument], lambda: min(form.modulus() for form in forms))

    @staticmethod
    def joined(proofs: Sequence[Proof], *arguments: str) -> Proof:
        said = [*arguments, *(argument for proof in proofs for argument in proof.arguments)]
        return Proof(list(dict.fromkeys(said)), lambda: min(proof.modulus() for proof in proofs))


@dataclass(frozen=True, eq=False)
class Failure:
    """The model is not monotone at p, as the report's witness shows."""

    p: Array
    report: Monotonicity


@dataclass(frozen=True)
class Doubt:
    """Neither. The lower the `margin`, the likelier it is that the box holds a failure."""

    margin: float = 0.0
    is_final: bool = False  # whether the box holds a value at which no rule proves the model


Finding = Proof | Failure | Doubt


class Family:
    """`values` has those of the parameters that are not in the box. `work` is what may be spent."""

    def __init__(
        self, declaration: Declaration, box: Box, values: Mapping[int, Any], work: float
    ) -> None:
        self.declaration, self.box, self.values, self.work = declaration, box, values, work
        self.dependence = Dependence(declaration.smooth, box, values)
        graph = self.dependence.graph
        self._price = max(1.0, ((len(graph) + graph["terms"].sum()) / _SMALL_GRAPH) ** 0.5)
        self._reports: dict[bytes, Monotonicity | ModelError] = {}

    def spend(self, work: float) -> None:
        self.work -= work * self._price

    @contextmanager
    def _charged(self, instance: Instance) -> Iterator[None]:
        """Count what the costly rules do, which varies a hundredfold between models."""
        before = spent()
        yield
        decomposition = decomposition_of.known(instance)
        effort = 0.0 if decomposition is None else MOST_EFFORT - decomposition.effort
        self.work -= (spent() - before) / _PRODUCTS_IN_A_CHECK + effort / _EFFORT_IN_A_CHECK

    @cached_property
    def as_declared(self) -> Dependence:
        """Of the model with its kinks, to which a witness belongs. A proof is the smooth one's."""
        model = self.declaration
        return (
            self.dependence if model.smooth is model else Dependence(model, self.box, self.values)
        )

    @cached_property
    def matrices(self) -> MatrixFamily | None:
        return matrix_family(self.dependence)

    @cached_property
    def _constants(self) -> Functions:
        return constant_parts(self.dependence)

    @cached_property
    def matters(self) -> Array:
        """The entries of p that the symmetric Jacobian, the set or the domain depends on."""
        dependence = self.dependence
        found = dependence.moves_jacobian
        if found.any() and not self._moves_symmetric_part() and self.matrices is not None:
            found = self.matrices.entries | (found & ~dependence.is_affine_in)
        if (
            self.as_declared is not dependence
        ):  # in t |x - y|, t adds only a constant to the smooth F
            found = found | self.as_declared.moves_jacobian
        return found | dependence.moves_set | dependence.moves_domain

    def _moves_symmetric_part(self) -> bool:
        """A short cut for one number in a large matrix, which is slow to write out."""
        dependence, entries = self.dependence, np.flatnonzero(self.dependence.moves_jacobian)
        if len(entries) > 1 or dependence.size <= ALWAYS_DENSE or not dependence.is_affine_in_x:
            return False
        return (
            not dependence.is_affine_in[entries[0]]
            or not Form(
                self.slope(self.box, int(entries[0])).operator.jacobian(np.zeros(dependence.size))
            ).is_skew
        )

    @cached_property
    def relevant(self) -> Box:
        """The box, with one value for each entry that does not matter: not 0, a likely divisor."""
        box, idle = self.box, ~self.matters
        typical = Box(box.parameters, np.where(box.centre == 0, 0.0, box.low), box.high).centre
        if (allowed := box.admissible(typical)) is not None:
            typical = allowed
        return box.narrowed(idle, typical[idle], typical[idle])

    def is_nan(self, p: Array) -> bool:
        """Whether a coefficient of F has no meaning at p, as a root of a negative number."""
        return bool(np.isnan(self._constants(p)).any())

    def is_empty(self, box: Box) -> bool:
        """Whether the feasible set is proved empty for each p in the box."""
        try:
            Joint(self.dependence, box).require_points()
        except ModelError:
            return True
        return False

    def instance(self, p: Array) -> Instance:
        model = self.declaration.smooth
        return model.bind({**self.values, **self.box.values(p)}, model.layout)

    def report(self, p: Array) -> Monotonicity | ModelError:
        """The verdict at one value, or the fault that the model has there."""
        if (key := (p + 0.0).tobytes()) not in self._reports:
            self.spend(1)
            try:
                if not np.isfinite(self._constants(p)).all():
                    raise ModelError("a coefficient of F is infinite or undefined.")
                instance = self.instance(p)
                instance.require_feasible()
                with self._charged(instance):
                    self._reports[key] = found = verdict_of(instance)
                self.spend(_UNDECIDED_COST * (found.verdict == "unknown"))
            except ModelError as error:
                self._reports[key] = error
        return self._reports[key]

    def at(self, p: Array) -> Finding:
        if isinstance(report := self.report(p), ModelError):
            return Doubt()
        if report.verdict in PROVED:
            return Proof([], lambda: report.modulus or 0.0)
        return Failure(p, report) if report.witness else Doubt(is_final=True)

    def over(self, box: Box, searches: bool = True) -> Finding:
        """One attempt at a whole box. `searches` allows the long search for a witness."""
        free = np.flatnonzero(box.is_free)
        if not len(free):
            return self.at(box.low)
        if self.dependence.moves_set.any() and self.is_empty(box):
            return Proof(["Where the feasible set is empty, nothing is claimed."], lambda: np.inf)
        is_affine = self.dependence.is_affine_in[free].all()
        is_finite = np.isfinite(box.high[free] - box.low[free]).all()
        has_corners = is_affine and (is_finite or len(free) == 1)
        if has_corners and len(free) <= _FEW_ENTRIES:
            found = self._by_corners(box, free)
            if not isinstance(found, Doubt) or found.is_final:
                return found
            has_corners = False
        found = self._by_matrices(box) if self.matrices else self.by_rules(box, searches)
        if isinstance(found, Doubt) and has_corners and len(free) <= _MOST_ENTRIES:
            return self._by_corners(box, free)
        return found

    def _by_corners(self, box: Box, free: Array) -> Finding:
        proofs, doubts, is_high = [], [], np.zeros(len(box.low), bool)
        for sides in product((False, True), repeat=len(free)):
            is_high[free] = sides
            if isinstance(found := self.at(box.corner(is_high)), Failure):
                return found
            if isinstance(found, Proof):
                proofs.append(found)
                continue
            doubts.append(found)
            if self.work < 0:
                break
        if doubts:
            return Doubt(is_final=any(doubt.is_final for doubt in doubts))
        endless = [s for s, end in ((-1, box.low), (1, box.high)) if np.isinf(end[free[0]])]
        if not all(proof_of(self.slope(box, int(free[0]), sign)) for sign in endless):
            return Doubt()
        return Proof.joined(proofs, _BY_CORNERS, *[_BY_SLOPE] * bool(endless))

    def slope(self, box: Box, entry: int, sign: float = 1.0) -> Instance:
        """The variational inequality of what F gains as an entry rises, or with -1, falls."""
        dependence, instance = self.dependence, self.instance(box.centre)
        x, unknowns = Forms.of(instance.space.inputs), Forms.constant(dependence.at(box.centre))
        forms = dependence.rebuilt(dependence.slope(entry), instance.space.graph, x, unknowns)
        operator = Program(instance.space, forms.scale(sign))
        return replace(instance, operator=operator, roles=Roles(), costs=None, parts=())

    @cached_property
    def _fixed_equalities(self) -> Matrix:
        return region_of(self.instance(self.box.centre)).hull

    def equalities(self, box: Box) -> Matrix:
        """Rows that are constant on X, for each p in the box."""
        if not self.dependence.moves_set.any():
            return self._fixed_equalities
        self.spend(1)
        hull = Joint(self.dependence, box).region.hull[:, : self.dependence.size]
        return hull[np.flatnonzero(np.diff(hull.indptr))]

    def _by_matrices(self, box: Box) -> Finding:
        assert self.matrices is not None
        try:
            equalities = self.equalities(box)
        except ModelError:  # the set is empty
            return Doubt()
        matrices = self.matrices
        forms, direction, count = matrices.prove(box, equalities, 1)
        # Corners of the coefficients' ranges are those of the box only where F is affine in p.
        is_affine = (self.dependence.is_affine_in | ~matrices.entries)[box.is_free].all()
        margin = np.inf
        if forms is None:
            guesses = np.random.default_rng(0).choice([-1.0, 1.0], (_GUESSES, len(direction)))
            for guess in (direction, *(guesses if is_affine else ())):
                self.spend(_MATRIX_COST)
                value, p = matrices.lowest_point(box, equalities, guess)
                if (margin := min(margin, value)) < 0:
                    return self.failure_near(p) or Doubt(margin)
            most = self.work / _MATRIX_COST / self._price / 2 if is_affine else _FEW_BOUNDS
            forms, direction, count = matrices.prove(box, equalities, max(1, int(most)))
        self.spend(_MATRIX_COST * count)
        if forms is None:
            value, p = matrices.lowest_point(box, equalities, direction)
            return (self.failure_near(p) if value < 0 else None) or Doubt(min(margin, value))
        return Doubt() if self._constants.bounds(box) is None else Proof.of(forms, _BY_MATRICES)

    def by_rules(self, box: Box, searches: bool = True) -> Finding:
        if self._constants.bounds(box) is None:
            return Doubt()
        joint = Joint(self.dependence, box)
        self.spend(_JOINT_COST)
        try:
            with self._charged(joint.instance):
                proof = joint.proof()
            if proof is not None:
                return Proof([_BY_RULES], lambda: proof.sharpest.modulus())
            witness = joint.witness(searches)
        except ModelError:  # the set is empty, or F is defined nowhere on it
            return Doubt()
        if witness is None:
            self.spend(_UNDECIDED_COST if searches else _JOINT_COST)
            return Doubt()
        size, count = self.dependence.size, len(box.low)
        p, pair = witness.x[size : size + count], (witness.x[:size], witness.y[:size])
        return self.failure_near(p, pair) or Doubt()

    def failure_near(self, p: Array, pair: tuple[Array, Array] | None = None) -> Failure | None:
        """A failure at a value near p that the attributes allow. `pair` may be its witness."""
        if (allowed := self.box.admissible(p)) is None:
            return None
        found = self.at(allowed)
        if isinstance(found, Doubt) and found.is_final and pair and not self.declaration.has_kinks:
            instance = self.instance(allowed)
            if witness := Search(instance).confirm(*pair):
                self._reports[(allowed + 0.0).tobytes()] = refuted(instance, witness)
                found = self.at(allowed)
        return found if isinstance(found, Failure) else None
