"""Many constraints at once. Linear ones that are alike are read as one batch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import cvxpy as cp

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.symbolic.batches import Batch
from vicon.symbolic.constraints import Requirement, classify, needs_recurrence
from vicon.symbolic.reader import Reader, UnsupportedAtom

Held = tuple[cp.Constraint, str, float | Array]  # with its owner, and the weight of their cost


def classify_all(reader: Reader, held: Sequence[Held], implied: bool = False) -> list[Requirement]:
    """As `classify` for each, which is left only those that are not plainly linear."""
    batches = reader.batches
    sides = [[(arg, f"a constraint of {owner}") for arg in c.args] for c, owner, _ in held]
    for batch in reader.announce(list(chain.from_iterable(sides))):
        if batch.varies and not batch.inputs and not batch.is_affine:
            raise _hides_variables(batch.nodes[0])
    alike: dict[tuple[Batch, Batch, bool], list[int]] = defaultdict(list)
    for number, (constraint, _, _) in enumerate(held):
        if len(constraint.args) == 2 and (form := trees.standard_form(constraint)) is not None:
            left, right = batches[constraint.args[0]][0], batches[constraint.args[1]][0]
            if left.is_affine and right.is_affine:
                alike[left, right, form[1]].append(number)
    found: dict[int, Requirement] = {}
    for (_, _, is_equality), numbers in alike.items():
        if needs_recurrence(held[numbers[0]][0], reader.layout.size):
            first = classify(reader, *held[numbers[0]], implied)
            for k in numbers:
                found[k] = replace(
                    first, constraint=held[k][0], owner=held[k][1], weight=held[k][2]
                )
            continue
        try:
            forms = reader.differences(*zip(*(sides[k] for k in numbers), strict=True))
        except UnsupportedAtom:
            continue
        size = len(forms) // len(numbers)
        for at, k in enumerate(numbers):
            (constraint, owner, weight), rows = held[k], forms.part(at * size, (at + 1) * size)
            found[k] = Requirement(constraint, owner, "linear", rows, is_equality, weight, implied)
    return [found.get(k) or classify(reader, *item, implied) for k, item in enumerate(held)]


def _hides_variables(node: cp.Expression) -> ModelError:
    name = "partial_optimize" if "PartialProblem" in trees.kinds(node) else type(node).__name__
    return ModelError(
        f"a constraint uses {name}, whose variables and constraints vicon cannot see. Write those "
        "out as variables and constraints of the model."
    )
