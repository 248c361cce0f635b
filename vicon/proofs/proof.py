"""The proof rules, and the order in which they are tried.

F is monotone on a convex set X if its Jacobian has v'J(x)v >= 0 for every x in X and every
direction v along X. F is split into an affine part and nonlinear terms. Each rule takes some terms
and bounds their part of v'J(x)v from below by a constant quadratic form. The proof is complete when
no term is left and the forms add up to a semidefinite one.

A rule is a function of a `LowerBound`, in a file under `rules`. To add one, put it in a plan below.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import ALWAYS_DENSE, LiftedJacobian
from vicon.proofs.bounds.algebra import TooLarge, instance_algebra
from vicon.proofs.bounds.decomposition import MOST_EFFORT, Decomposition, decomposition_of
from vicon.proofs.bounds.definite import MOST_DENSE
from vicon.proofs.budget import OverBudget, budget
from vicon.proofs.lower_bound import LowerBound, Subspace
from vicon.proofs.refutation.witness import Search, search_of
from vicon.proofs.rules import (
    aggregative,
    dominance,
    goodman,
    gradients,
    kernels,
    potentials,
    ratios,
    running_sums,
    small,
    softmax,
    variances,
)

# Budgets of the further rules, in products of terms: about 0.2 s before the whole search for a
# witness, and some seconds after it. A large model gets more in proportion to its size.
_FIRST_WORK = 20_000
_MOST_WORK = 400_000
_WORK_PER_NODE = 10

_PLAIN_QUADRATICS = (
    "Squares of affine functions that are paid alike by all who move them are convex potentials, "
    "and products that one player pays to another have a skew-symmetric Jacobian."
)

Plan = Sequence[Callable[[LowerBound], None]]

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
def proof_of(instance: Instance) -> LowerBound | None:
    decomposition = decomposition_of(instance)
    if decomposition is None:
        return None
    return quick_proof_of.known(instance) or prove(decomposition)


@Derived
def quick_proof_of(instance: Instance) -> LowerBound | None:
    """A proof by the first rules alone, whose cost is in proportion to the model's size."""
    decomposition = decomposition_of(instance)
    return None if decomposition is None else prove(decomposition, thorough=False)


def known_proof(instance: Instance) -> LowerBound | None:
    """A proof that has been found already, for this instance or for its twin."""
    return proof_of.known(instance) or proof_of.known(instance.twin or instance)


def shared_proof(instance: Instance, thorough: bool = True) -> LowerBound | None:
    """A proof for this instance, or for its twin, whose F differs by a constant."""
    find = proof_of if thorough else quick_proof_of
    return (instance.twin and find.known(instance.twin)) or find(instance)


def prove(
    decomposition: Decomposition, own: Array | None = None, thorough: bool = True
) -> LowerBound | None:
    """A finished proof that F is monotone, in the variables `own` alone if they are given."""
    decomposition.effort = MOST_EFFORT
    instance = decomposition.instance
    if decomposition.is_affine:
        proof = _without_plain_quadratics(decomposition, own)
        return proof or _affine(decomposition, own, thorough)
    proof = _without_variances(decomposition, own, thorough) or _term_by_term(decomposition, own)
    proof = proof or _without_plain_quadratics(decomposition, own)
    proof = proof or _follow(decomposition, own, FIRST, thorough)
    if proof is None and thorough and decomposition.tighten():
        proof = _follow(decomposition, own, FIRST)
    if proof is None and thorough and (other := softmax.as_quotients(instance)) is not None:
        proof = _joined(prove(_decomposition(other), own), softmax.NOTE)
    if proof is None and thorough:
        proof = _between_searches(decomposition, own)
    # Multiplying out a product such as (x - a)(x - b) rounds away detail near a and b.
    at_risk = proof and (proof.is_partial or instance_algebra.known(instance) is not None)
    if at_risk and len(decomposition.breakpoints(shifted_only=True)[0]):
        return None if Search(instance, own).at_breakpoints(shifted_only=True) else proof
    return proof


def _between_searches(decomposition: Decomposition, own: Array | None) -> LowerBound | None:
    """The further rules, each time after a search for a witness that costs less than they do."""
    search = search_of(decomposition.instance, own)
    if search.quick_result:
        return None
    per_node = _WORK_PER_NODE * len(decomposition.roots)
    with suppress(OverBudget), budget(_FIRST_WORK + per_node):
        return _by_further_rules(decomposition, own)
    if search.result:
        return None
    decomposition.effort = MOST_EFFORT
    with suppress(OverBudget), budget(_MOST_WORK + 10 * per_node):
        return _by_further_rules(decomposition, own)
    return None


def _without_variances(
    decomposition: Decomposition, own: Array | None, thorough: bool
) -> LowerBound | None:
    if (rest := variances.remainder(decomposition.instance, own)) is None:
        return None
    return _joined(prove(_decomposition(rest), own, thorough), variances.NOTE)


def _without_plain_quadratics(decomposition: Decomposition, own: Array | None) -> LowerBound | None:
    if (rest := reduced(decomposition)) is decomposition:
        return None
    find = _affine if rest.is_affine else partial(_follow, plans=FIRST)
    return _joined(find(rest, own, thorough=False), _PLAIN_QUADRATICS)


def _affine(decomposition: Decomposition, own: Array | None, thorough: bool) -> LowerBound | None:
    if is_deep(decomposition):
        bound = LowerBound(Subspace(decomposition, own))
        if running_sums.apply(bound) and bound.form is not None:
            return bound
    return _follow(decomposition, own, FIRST, thorough)


def is_deep(decomposition: Decomposition) -> bool:
    """Whether a large Jacobian holds chains of aggregates, as running sums make."""
    jacobian = decomposition.linear
    is_large = jacobian.shape[0] > MOST_DENSE // 3
    return is_large and isinstance(jacobian, LiftedJacobian) and jacobian.lifted.depth > 2


def reduced(decomposition: Decomposition) -> Decomposition:
    """A large game without the terms that make its Jacobian costly; else the same model.

    Squares and kinks of running sums have full Hessians, held as chains of aggregates that no
    cheap test takes. A proof for what is left holds for the whole.
    """
    instance = decomposition.instance
    if instance.costs is None or not is_deep(decomposition):
        return decomposition
    rest = potentials.without_plain_quadratics(instance)
    return decomposition if rest is None else _decomposition(rest)


def _term_by_term(decomposition: Decomposition, own: Array | None) -> LowerBound | None:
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


def _by_further_rules(decomposition: Decomposition, own: Array | None) -> LowerBound | None:
    rests = []
    for rest, note in _remainders(decomposition, own):
        rests.append((rest, note))
        if proof := _joined(_follow(rest, own, FIRST + FURTHER), note):
            return proof
    proof = _follow(decomposition, own, FURTHER)
    if not proof and decomposition.sharpen():
        return _follow(decomposition, own, FIRST) or _by_further_rules(decomposition, own)
    for rest, note in rests[:1] if not proof else ():
        if proof := _joined(None if rest.is_affine else _by_further_rules(rest, own), note):
            return proof
    return proof or _follow(decomposition, own, COSTLY) or _by_goodman(decomposition, own)


def _by_goodman(decomposition: Decomposition, own: Array | None) -> LowerBound | None:
    """Last, since it gives no modulus. For one player's variables it says nothing new."""
    if own is not None or decomposition.instance.costs is None or not decomposition.is_regular:
        return None
    if (found := goodman.remainder(decomposition, Subspace(decomposition).moving)) is None:
        return None
    rest = _decomposition(found[0])
    proof = _follow(rest, None, FIRST) or (
        None if rest.is_affine else _by_further_rules(rest, None)
    )
    return _joined(proof, found[1])


def _remainders(
    decomposition: Decomposition, own: Array | None
) -> Iterator[tuple[Decomposition, str]]:
    """A game without the terms of its costs that are monotone by themselves."""
    if decomposition.instance.costs is None:
        return
    moving = Subspace(decomposition, own).moving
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


def _joined(proof: LowerBound | None, note: str) -> LowerBound | None:
    if proof is not None:
        proof.notes.insert(0, note)
        proof.is_partial = True
    return proof


def _follow(
    decomposition: Decomposition, own: Array | None, plans: Sequence[Plan], thorough: bool = True
) -> LowerBound | None:
    subspace = Subspace(decomposition, own)
    for plan in plans if decomposition.is_regular else ():
        checkpoint()
        bound = LowerBound(subspace, seeks_hull=thorough or decomposition.size <= ALWAYS_DENSE)
        try:
            for rule in plan:
                if not bound.is_complete:
                    checkpoint()
                    rule(bound)
        except TooLarge:
            continue
        if bound.is_complete and bound.form is not None:
            return bound
        if decomposition.is_affine:
            break
    return None
