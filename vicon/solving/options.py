"""The arguments of `solve`, checked before any work."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from vicon.errors import ModelError
from vicon.methods import METHODS
from vicon.methods.method import Method, Rule, number, one_of
from vicon.result import Result
from vicon.solving.measures import NAMES
from vicon.symbolic import trees

_COUNT = number(lambda value: value >= 0 and value == int(value), "a whole number, 0 or more")
_TOLERANCE = number(lambda value: 0 < value < 1, "a number between 0 and 1")
_SECONDS = number(lambda value: value >= 0, "a number of seconds, 0 or more")
_PROJECTION = one_of("auto", "cvxpy")
_MEASURES: Rule = (
    lambda value: isinstance(value, list | tuple) and all(name in NAMES for name in value),
    f"a list of names from {', '.join(NAMES)}",
)


def _require(name: str, value: Any, rule: Rule) -> None:
    if not rule[0](value):
        raise ModelError(f"{name} must be {rule[1]}, not {trees.describe(value)}.")


@dataclass
class Options:
    method: str = "auto"
    tol: float = 1e-8
    max_iters: int | None = None
    time_limit: float | None = None
    start: Mapping[Any, Any] | None = None
    check: bool = True
    accelerate: bool = True
    projection: str = "auto"
    verbose: bool | None = None
    callback: Callable[[Result], Any] | None = None
    method_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        names = ["auto", *METHODS]
        if not isinstance(self.method, str) or self.method.lower() not in names:
            raise ModelError(f"method must be one of {', '.join(names)}; not {self.method!r}.")
        self.method = self.method.lower()
        _require("tol", self.tol, _TOLERANCE)
        _require("projection", self.projection, _PROJECTION)
        if self.max_iters is not None:
            _require("max_iters", self.max_iters, _COUNT)
            self.max_iters = int(self.max_iters)
        elif not self.accelerate:
            raise ModelError("accelerate=False runs for exactly max_iters steps: give max_iters.")
        if self.time_limit is not None and self.time_limit != float("inf"):
            _require("time_limit", self.time_limit, _SECONDS)
        if self.callback is not None:
            _require("callback", self.callback, (callable, "a function of a Result"))

    def of(self, method: Method) -> dict[str, Any]:
        """The method's own options."""
        given = {k: v for k, v in (self.method_options or {}).items() if v is not None}
        rules = {**method.options, "measures": _MEASURES}
        for name, value in given.items():
            if name not in rules and not any(name in other.options for other in METHODS.values()):
                own = ", ".join(field.name for field in fields(self)[:-1])
                raise ModelError(
                    f"solve has no option {name!r}. It takes {own}; and for a published run of "
                    f"{method.name}, {', '.join(rules)}."
                )
            if name not in rules:
                raise ModelError(
                    f"{method.name} has no option {name!r}. "
                    f"{'With accelerate=False it' if method.accelerated else 'It'} takes "
                    f"{', '.join(rules)}."
                )
            if self.accelerate and method.accelerated is not None:
                raise ModelError(
                    f"{name} sets the published recursion, and the accelerated one chooses its "
                    f"own. Add accelerate=False and max_iters, or leave {name} out."
                )
            _require(name, value, rules[name])
        # A float32 would carry its precision into the schedules and the bounds.
        return {k: float(v) if isinstance(v, Real) else v for k, v in given.items()}
