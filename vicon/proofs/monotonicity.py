"""The verdict on monotonicity: a proof, a witness, or "unknown".

F is monotone on X if (F(x) - F(y))'(x - y) >= 0 for all x and y in X. Two solutions of the
variational inequality make that product zero. So they agree on every linear function along which
the proof is strict, and if those fix all directions of X there is at most one solution.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.display.formulas import marked, math
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import ALWAYS_DENSE
from vicon.proofs import constants
from vicon.proofs.bounds.decomposition import decomposition_of
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.features import NONE, features_of, match
from vicon.proofs.logarithms import logarithms_of
from vicon.proofs.lower_bound import LowerBound
from vicon.proofs.proof import proof_of, shared_proof
from vicon.proofs.refutation.witness import Witness, witness_of
from vicon.proofs.report import Monotonicity, later
from vicon.proofs.weights import find_weights, reweighted

__all__ = ["Monotonicity", "Structure", "check_monotonicity", "reweighted", "structure"]


class Structure:
    """What a proof of monotonicity says about the solutions. False and None mean unproved."""

    def __init__(self, instance: Instance, proof: LowerBound | None) -> None:
        self._proof, self.monotone = proof, proof is not None
        self._is_affine = instance.operator.is_affine

    @cached_property
    def invariants(self) -> Matrix | None:
        """Rows a for which a'x is the same at all solutions."""
        if self._proof is None or not any(rows.shape[0] for rows in self._proof.strict):
            return None
        return sparse.vstack(self._proof.strict, format="csr")

    @cached_property
    def strict(self) -> bool:
        """Whether F is strictly monotone along X, which leaves at most one solution."""
        if (proof := self._proof) is None:
            return False
        with np.errstate(all="ignore"):
            if proof.sharpest.is_definite:
                return True
            if self.invariants is None:
                return False
            equalities = proof.subspace.equalities(proof.decomposition.size <= ALWAYS_DENSE)
            rows = sparse.vstack([equalities, self.invariants], format="csr")
            matrix, sizes = proof.matrix()
            return Form(matrix, rows, sizes).is_definite

    @cached_property
    def affine_given_invariants(self) -> bool:
        """Whether F is monotone, and affine once the invariants are fixed."""
        if (proof := self._proof) is None or proof.is_partial:
            return proof is not None and self._is_affine
        if (decomposition := proof.decomposition).is_affine:
            return True
        axes = proof.subspace.axis[features_of(decomposition.space, decomposition.terms.nodes)]
        if not len(axes := axes[axes != NONE]) or self.invariants is None:
            return not len(axes)
        return self.fixes(proof.subspace.axes[axes])

    def fixes(self, rows: Matrix) -> bool:
        """Whether each row is a multiple of an invariant, or holds only entries that are fixed."""
        if (known := self.invariants) is None:
            return False
        loose = np.ones(known.shape[1])
        loose[known.indices[known.indptr[:-1][np.diff(known.indptr) == 1]]] = 0
        return bool(((match(rows, known)[0] != NONE) | (abs(rows) @ loose == 0)).all())


@Derived
def structure(instance: Instance) -> Structure:
    return Structure(instance, shared_proof(instance))


@Derived
def quick_structure(instance: Instance) -> Structure:
    """What the first rules prove, for a caller that can do without a proof."""
    return Structure(instance, shared_proof(instance, thorough=False))


@Derived
def check_monotonicity(instance: Instance) -> Monotonicity:
    lipschitz = later(lambda: constants.proved_lipschitz(instance))
    if (proof := shared_proof(instance)) is not None:
        return Monotonicity(
            later(lambda: "strongly_monotone" if proof.is_strong else "monotone", "monotone"),
            later(lambda: _argument(proof_of(instance) or proof), "F is proved monotone."),
            later(lambda: constants.modulus(instance)[0] if proof.is_strong else 0.0, 0.0),
            lipschitz,
        )
    if (witness := witness_of(instance)) is None:
        return Monotonicity(
            "unknown", _with_logarithms(instance, _doubt(instance)), None, lipschitz
        )
    return refuted(instance, witness)


def refuted(instance: Instance, witness: Witness) -> Monotonicity:
    lipschitz = later(lambda: constants.proved_lipschitz(instance))
    points = instance.layout.point(witness.x), instance.layout.point(witness.y)
    reason = _with_logarithms(instance, _refutation(instance, witness))
    weights = later(lambda: _weights(instance))
    return Monotonicity("not_monotone", reason, None, lipschitz, points, weights)


@Derived
def monotone_logarithms(instance: Instance) -> Instance | None:
    """The game in the logarithms of its payoffs, if it has the same equilibria and is monotone.

    It may need weights for that.
    """
    if (logarithms := logarithms_of(instance)) is None or not logarithms.is_equivalent:
        return None
    if structure(game := logarithms.game).monotone:
        return game
    return None if (weights := find_weights(game)) is None else reweighted(game, weights)


def _with_logarithms(instance: Instance, reason: str) -> Any:
    def extended() -> str:
        if (game := monotone_logarithms(instance)) is None:
            return reason
        kind = "monotone"
        if structure(game).strict:
            kind = "strictly monotone, so there is at most one"
        return (
            f"{reason} But the logarithms of the payoffs give a game with the same equilibria that "
            f"is {kind}."
        )

    return later(extended, reason)


def _weights(instance: Instance) -> tuple[float | Array, ...] | None:
    """Multipliers of the costs as declared, to take the place of the game's own weights.

    A VI has one for each part of F: a number, or an array if the part's entries need their own.
    """
    if (found := find_weights(instance)) is None:
        return None
    weights = np.array(found)
    if instance.roles:
        return tuple((weights * instance.roles.weights).tolist())
    parts = (weights[index].reshape(part.shape, order="F") for part, index in instance.parts)
    return tuple(own if np.ptp(own) else float(own.flat[0]) for own in parts)


def _argument(proof: LowerBound) -> str:
    form, strong = proof.sharpest, proof.is_strong
    if form.is_point:
        return "the feasible set is a single point."
    restricted = form.count < form.size or form.equalities.shape[0] > 0
    kind = "positive definite" if strong else "positive semidefinite"
    kind += " along the directions of X" if restricted else ""
    shown = f" = {math(_matrix(form.whole.dense()))}" if form.size <= 4 else ""
    if not proof.notes and proof.decomposition.is_affine:
        if form.is_skew:
            return marked(
                f"F is affine, and its Jacobian $J${shown} is skew-symmetric: "
                "$vᵀJv = 0$ for all $v$."
            )
        return marked(f"F is affine, and the symmetric part of its Jacobian $J${shown} is {kind}.")
    if form.is_skew and not abs(form.whole.base).sum():
        ending = "So the Jacobian has $vᵀJ(x)v >= 0$ on X."
    elif form.is_skew:
        ending = "The rest of the Jacobian is skew-symmetric, so $vᵀJ(x)v >= 0$ on X."
    else:
        ending = (
            f"With the affine part of F, these bounds give $vᵀJ(x)v >= vᵀBv$ on X for a constant "
            f"matrix $B${shown}, whose symmetric part is {kind}."
        )
    with np.errstate(all="ignore"):
        notes = [note() if callable(note) else note for note in proof.notes]
    return " ".join([*notes, marked(ending)])


def _matrix(matrix: Array) -> str:
    return (
        "[" + ", ".join("[" + ", ".join(f"{t + 0:.4g}" for t in row) + "]" for row in matrix) + "]"
    )


def describe_point(instance: Instance, x: Array, places: Array) -> str:
    """Some entries of x in the user's names."""
    names = instance.layout.labelled(places[:6].tolist())
    shown = [f"{name} = {x[place] + 0:.9g}" for name, place in zip(names, places, strict=False)]
    return ", ".join(shown + ["..."] * (len(places) > 6))


def _refutation(instance: Instance, witness: Witness) -> str:
    places = np.sort(np.argsort(witness.x == witness.y, kind="stable")[:7])
    a, b = (describe_point(instance, x, places) for x in (witness.x, witness.y))
    points = f"a: {a} and b: {b.removesuffix('.')}"
    gap = math(f"(F(a) - F(b))ᵀ(a - b) = {witness.gap:.4g} < 0")
    return f"{gap} at the feasible points {points}."


def _doubt(instance: Instance) -> str:
    searched = "and a search found no pair of points that refutes monotonicity"
    if (decomposition := decomposition_of(instance)) is None:
        return (
            f"F is a callable, which has no formula to prove anything from, {searched}. "
            "Declare F with VI({...}) to get a proof."
        )
    if not decomposition.is_regular:
        return (
            f"F may have a pole inside X or a domain that is not convex, {searched}. Add "
            "constraints that keep each divisor, logarithm and root on one side of zero."
        )
    return (
        f"no rule proves that F is monotone, {searched}. Tighter bounds on the variables may help."
    )
