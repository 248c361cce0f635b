"""The proof rules, and the order in which they are tried."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vicon.arrays import Array
from vicon.numeric.instance import Instance
from vicon.verify.algebra import TooLarge
from vicon.verify.anatomy import MOST_EFFORT, Anatomy, anatomy_of
from vicon.verify.ledger import Ledger, View
from vicon.verify.rules import (
    aggregative,
    dominance,
    goodman,
    gradients,
    kernels,
    potentials,
    ratios,
    small,
)
from vicon.verify.witness import Search, witness_of

Plan = Sequence[Callable[[Ledger], None]]

# Each plan starts afresh. It succeeds if it leaves no term, and the bound is semidefinite.
FIRST: list[Plan] = [
    [kernels.apply_to_variables, aggregative.apply, kernels.apply],
]
FURTHER: list[Plan] = [
    [
        kernels.apply_to_variables,
        aggregative.apply,
        kernels.apply,
        gradients.apply,
        dominance.apply,
    ],
    [dominance.apply],
    [kernels.apply, dominance.apply_to_blocks],
    [dominance.apply_to_blocks],
    [kernels.apply, dominance.apply_to_matrices],
]
COSTLY: list[Plan] = [[small.by_subdivision], [small.by_minors], [small.by_squares]]


def proof_of(instance: Instance) -> Ledger | None:
    if "proof" not in instance.cache:
        with np.errstate(all="ignore"):
            anatomy = anatomy_of(instance)
            instance.cache["proof"] = None if anatomy is None else prove(anatomy)
    return instance.cache["proof"]


def shared_proof(instance: Instance) -> Ledger | None:
    """A proof for this instance, or for its twin, whose F differs by a constant."""
    twin = instance.cache.get("twin")
    return (twin and twin.cache.get("proof")) or proof_of(instance)


def prove(anatomy: Anatomy, own: Array | None = None, persist: bool = True) -> Ledger | None:
    """A finished proof that F is monotone, in the variables `own` alone if they are given."""
    anatomy.effort = MOST_EFFORT
    if anatomy.is_affine:
        return _follow(anatomy, own, FIRST)
    instance, proof = anatomy.instance, _term_by_term(anatomy, own) or _follow(anatomy, own, FIRST)
    # A glance for a witness costs less than the rules that cannot then succeed.
    if proof is None and persist:
        seen = (
            witness_of(instance, thorough=False) if own is None else Search(instance, own).quick(3)
        )
        proof = None if seen else _persist(anatomy, own)
    # Multiplying out a product such as (x - a)(x - b) rounds away detail near a and b.
    at_risk = proof and (proof.is_partial or "algebra" in instance.cache)
    if at_risk and len(anatomy.landmarks(shifted_only=True)[0]):
        return None if Search(instance, own).at_landmarks(shifted_only=True) else proof
    return proof


def _term_by_term(anatomy: Anatomy, own: Array | None) -> Ledger | None:
    """A short way to one cost's convexity, which looks at no other player's terms."""
    if own is None or not anatomy.is_regular or not potentials.has_convex_terms(anatomy, own):
        return None
    rest = _anatomy(potentials.quadratic_part(anatomy))
    return _joined(_follow(rest, own, FIRST), "Each term beyond the quadratic is convex.")


def _anatomy(instance: Instance) -> Anatomy:
    anatomy = anatomy_of(instance)
    assert anatomy is not None
    return anatomy


def _persist(anatomy: Anatomy, own: Array | None) -> Ledger | None:
    rests = []
    for rest, note in _remainders(anatomy, own):
        rests.append((rest, note))
        if proof := _joined(_follow(rest, own, FIRST + FURTHER), note):
            return proof
    proof = _follow(anatomy, own, FURTHER)
    if not proof and anatomy.sharpen():
        return _follow(anatomy, own, FIRST) or _persist(anatomy, own)
    for rest, note in rests[:1] if not proof else ():
        if proof := _joined(None if rest.is_affine else _persist(rest, own), note):
            return proof
    return proof or _follow(anatomy, own, COSTLY) or _by_goodman(anatomy, own)


def _by_goodman(anatomy: Anatomy, own: Array | None) -> Ledger | None:
    """Last, since it gives no modulus. For one player's variables it says nothing new."""
    if own is not None or anatomy.instance.costs is None or not anatomy.is_regular:
        return None
    if (found := goodman.remainder(anatomy, View(anatomy).moving)) is None:
        return None
    rest = _anatomy(found[0])
    proof = _follow(rest, None, FIRST) or (None if rest.is_affine else _persist(rest, None))
    return _joined(proof, found[1])


def _remainders(anatomy: Anatomy, own: Array | None) -> Iterator[tuple[Anatomy, str]]:
    """A game without the terms of its costs that are monotone by themselves."""
    if anatomy.instance.costs is None:
        return
    moving = View(anatomy, own).moving
    found = potentials.without_matrix_atoms(anatomy.instance, moving)
    if found is None and anatomy.is_regular:
        found = ratios.split(anatomy)
    others = potentials.remainders(anatomy, moving) if anatomy.is_regular and not found else ()
    for instance, note in [found] if found else others:
        yield _anatomy(instance), note


def _joined(proof: Ledger | None, note: str) -> Ledger | None:
    if proof is not None:
        proof.notes.insert(0, note)
        proof.is_partial = True
    return proof


def _follow(anatomy: Anatomy, own: Array | None, plans: Sequence[Plan]) -> Ledger | None:
    view = View(anatomy, own)
    for plan in plans if anatomy.is_regular else ():
        ledger = Ledger(view)
        try:
            for rule in plan:
                if not ledger.is_complete:
                    rule(ledger)
        except TooLarge:
            continue
        if ledger.is_complete and ledger.form is not None:
            return ledger
        if anatomy.is_affine:
            break
    return None
