"""What a method declares, and what its accelerated form is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, cast

from vicon.arrays import Array
from vicon.engines.equilibrium import Solver
from vicon.engines.run import Run
from vicon.engines.tangent import Selection
from vicon.numeric.kkt import System

# What a method asks of the outer level.
Needs = Literal["nothing", "monotone", "strongly monotone", "objective"]


@dataclass(frozen=True)
class Job:
    system: System
    start: Array
    run: Run
    solver: Solver  # reports its steps to the run
    monotone: bool  # proved
    selection: Selection | None = None
    cost: Callable[[Array], float] | None = None  # the objective, to be minimised
    convex: bool = False  # proved

    @property
    def quiet(self) -> Solver:
        """The solver for work that does not count as the method's own steps."""
        return replace(self.solver, clock=self.run.inner())


@dataclass(frozen=True)
class Method:
    name: str
    needs: Needs
    accelerated: Callable[[Job], Array]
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
