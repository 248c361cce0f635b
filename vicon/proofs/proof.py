"""The proof rules, and the order in which they are tried."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.proofs.bounds.algebra import TooLarge, instance_algebra
from vicon.proofs.bounds.decomposition import MOST_EFFORT, Decomposition, decomposition_of
from vicon.proofs.ledger import Ledger, View
from vicon.proofs.refutation.witness import Search, witness_of
from vicon.proofs.rules import (
    aggregative,
    dominance,
    goodman,
    gradients,
    kernels,
    potentials,
    ratios,
    small,
)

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


@Derived
def proof_of(instance: Instance) -> Ledger | None:
    decomposition = decomposition_of(instance)
    if decomposition is None:
        return None
    return quick_proof_of.known(instance) or prove(decomposition)


@Derived
def quick_proof_of(instance: Instance) -> Ledger | None:
    """A proof by the first rules alone, whose cost is in proportion to the model's size."""
    decomposition = decomposition_of(instance)
    return None if decomposition is None else prove(decomposition, persist=False)


def shared_proof(instance: Instance, thorough: bool = True) -> Ledger | None:
    """A proof for this instance, or for its twin, whose F differs by a constant."""
    find = proof_of if thorough else quick_proof_of
    return (instance.twin and find.known(instance.twin)) or find(instance)


def prove(
    decomposition: Decomposition, own: Array | None = None, persist: bool = True
) -> Ledger | None:
    """A finished proof that F is monotone, in the variables `own` alone if they are given."""
    decomposition.effort = MOST_EFFORT
    if decomposition.is_affine:
        return _follow(decomposition, own, FIRST)
    instance, proof = (
        decomposition.instance,
        _term_by_term(decomposition, own) or _follow(decomposition, own, FIRST),
    )
    # A glance for a witness costs less than the rules that cannot then succeed.
    if proof is None and persist:
        seen = (
            witness_of(instance, thorough=False) if own is None else Search(instance, own).quick(3)
        )
        proof = None if seen else _persist(decomposition, own)
    # Multiplying out a product such as (x - a)(x - b) rounds away detail near a and b.
    at_risk = proof and (proof.is_partial or instance_algebra.known(instance) is not None)
    if at_risk and len(decomposition.landmarks(shifted_only=True)[0]):
        return None if Search(instance, own).at_landmarks(shifted_only=True) else proof
    return proof


def _term_by_term(decomposition: Decomposition, own: Array | None) -> Ledger | None:
    """A short way to one cost's convexity, which looks at no other player's terms."""
    if (
        own is None
        or not decomposition.is_regular
        or not potentials.has_convex_terms(decomposition, own)
    ):
        return None
    rest = _decomposition(potentials.quadratic_part(decomposition.instance))
    return _joined(_follow(rest, own, FIRST), "Each term beyond the quadratic is convex.")


def _decomposition(instance: Instance) -> Decomposition:
    decomposition = decomposition_of(instance)
    assert decomposition is not None
    return decomposition


def _persist(decomposition: Decomposition, own: Array | None) -> Ledger | None:
    rests = []
    for rest, note in _remainders(decomposition, own):
        rests.append((rest, note))
        if proof := _joined(_follow(rest, own, FIRST + FURTHER), note):
            return proof
    proof = _follow(decomposition, own, FURTHER)
    if not proof and decomposition.sharpen():
        return _follow(decomposition, own, FIRST) or _persist(decomposition, own)
    for rest, note in rests[:1] if not proof else ():
        if proof := _joined(None if rest.is_affine else _persist(rest, own), note):
            return proof
    return proof or _follow(decomposition, own, COSTLY) or _by_goodman(decomposition, own)


def _by_goodman(decomposition: Decomposition, own: Array | None) -> Ledger | None:
    """Last, since it gives no modulus. For one player's variables it says nothing new."""
    if own is not None or decomposition.instance.costs is None or not decomposition.is_regular:
        return None
    if (found := goodman.remainder(decomposition, View(decomposition).moving)) is None:
        return None
    rest = _decomposition(found[0])
    proof = _follow(rest, None, FIRST) or (None if rest.is_affine else _persist(rest, None))
    return _joined(proof, found[1])


def _remainders(
    decomposition: Decomposition, own: Array | None
) -> Iterator[tuple[Decomposition, str]]:
    """A game without the terms of its costs that are monotone by themselves."""
    if decomposition.instance.costs is None:
        return
    moving = View(decomposition, own).moving
    found = potentials.without_matrix_atoms(decomposition.instance, moving)
    if found is None and decomposition.is_regular:
        found = ratios.split(decomposition)
    others = (
        potentials.remainders(decomposition, moving)
        if decomposition.is_regular and not found
        else ()
    )
    for instance, note in [found] if found else others:
        yield _decomposition(instance), note


def _joined(proof: Ledger | None, note: str) -> Ledger | None:
    if proof is not None:
        proof.notes.insert(0, note)
        proof.is_partial = True
    return proof


def _follow(
    decomposition: Decomposition, own: Array | None, plans: Sequence[Plan]
) -> Ledger | None:
    view = View(decomposition, own)
    for plan in plans if decomposition.is_regular else ():
        checkpoint()
        ledger = Ledger(view)
        try:
            for rule in plan:
                if not ledger.is_complete:
                    rule(ledger)
        except TooLarge:
            continue
        if ledger.is_complete and ledger.form is not None:
            return ledger
        if decomposition.is_affine:
            break
    return None
