"""The proof rules, and the order in which they are tried."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vicon.arrays import Array
from vicon.numeric.instance import Instance
from vicon.verify.anatomy import Anatomy, anatomy_of
from vicon.verify.ledger import Ledger, View
from vicon.verify.rules import kernels

Rule = Callable[[Ledger], None]

# Each plan starts afresh. It succeeds if it leaves no term and the bound is semidefinite.
PLANS: list[list[Rule]] = [[kernels.apply]]


def prove(anatomy: Anatomy, own: Array | None = None) -> Ledger | None:
    """A finished proof that F is monotone, in the variables `own` alone if they are given."""
    while True:
        for plan in PLANS if anatomy.is_regular else ():
            ledger = Ledger(View(anatomy, own))
            for rule in plan:
                if not ledger.is_complete:
                    rule(ledger)
            if ledger.is_complete and ledger.form is not None:
                return ledger
            if anatomy.is_affine:
                return None
        if not anatomy.sharpen():
            return None


def proof_of(instance: Instance) -> Ledger | None:
    if "proof" not in instance.cache:
        with np.errstate(all="ignore"):
            anatomy = anatomy_of(instance)
            instance.cache["proof"] = None if anatomy is None else prove(anatomy)
    return instance.cache["proof"]
