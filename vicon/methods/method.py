"""What a method declares."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Literal, cast

from vicon.arrays import Array
from vicon.engines.job import Job

# What a method asks of the outer level.
Needs = Literal["nothing", "monotone", "strongly monotone", "objective"]
# An option's test, and what it allows in words.
Rule = tuple[Callable[[object], bool], str]


@dataclass(frozen=True)
class Method:
    name: str
    needs: Needs
    accelerated: Callable[[Job], Array] | None
    published: Callable[..., Array]  # (Published, Run, **options)
    options: Mapping[str, Rule]


def number(test: Callable[[float], bool], words: str) -> Rule:
    def check(value: object) -> bool:
        real = isinstance(value, Real) and not isinstance(value, bool)
        return real and math.isfinite(cast(float, value)) and test(cast(float, value))

    return check, words


def one_of(*names: str) -> Rule:
    words = " or ".join(f'"{name}"' for name in names)
    return lambda value: isinstance(value, str) and value in names, words


# Within these limits, the squares and products in the theorems' conditions are finite and not 0.
_LEAST, _MOST = 1e-50, 1e50
POSITIVE = number(lambda value: _LEAST <= value <= _MOST, "a positive number (1e-50 to 1e50)")
AT_LEAST_ONE = number(lambda value: value >= 1, "a number of at least 1")
SHARPNESS = {"sharpness": POSITIVE, "order": AT_LEAST_ONE}
