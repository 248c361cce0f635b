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


@dataclass(frozen=True)
class Method:
    name: str
    needs: Needs
    accelerated: Callable[[Job], Array] | None
    published: Callable[..., Array]  # (Published, Run, **options)
    # Each option's test, and what it allows in words.
    options: Mapping[str, tuple[Callable[[object], bool], str]]


def number(test: Callable[[float], bool], words: str) -> tuple[Callable[[object], bool], str]:
    def check(value: object) -> bool:
        real = isinstance(value, Real) and not isinstance(value, bool)
        return real and math.isfinite(cast(float, value)) and test(cast(float, value))

    return check, words


POSITIVE = number(lambda value: value > 0, "a positive number")
AT_LEAST_ONE = number(lambda value: value >= 1, "a number of at least 1")
SHARPNESS = {"sharpness": POSITIVE, "order": AT_LEAST_ONE}
