"""What an accelerated method is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from vicon.arrays import Array
from vicon.engines.equilibrium import Solver
from vicon.engines.regularised import Candidate
from vicon.engines.run import Run
from vicon.numeric.bilevel import Selection
from vicon.numeric.kkt import System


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
    hidden: int | None = None  # where the unknowns for the objective's kinks begin, if it has any
    is_warm: bool = False  # whether the start is the user's own
    # The checker's word on whether a candidate solves the outer level.
    is_selected: Callable[[Candidate], bool] = lambda candidate: True
    # The checker's word on whether a ray, by its origin and direction, shows there is no optimum.
    is_endless: Callable[[Array, Array], bool] = lambda origin, direction: False

    @property
    def quiet(self) -> Solver:
        """The solver for work that does not count as the method's own steps."""
        return replace(self.solver, clock=self.run.inner())
