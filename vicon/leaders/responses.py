"""The followers' response to one choice: a checked equilibrium, and what it costs the leader.

Every point that a search reports has come through here. The responder also keeps the best response
so far and the history, so that a search which is cut off has something to show.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vicon.arrays import Array, flat
from vicon.engines.run import COLUMNS
from vicon.engines.scaling import Scaling, sizes
from vicon.errors import ModelError
from vicon.interrupts import Clock, Stop
from vicon.leaders.leader import Leader, values_of
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import system_of
from vicon.proofs.kinked import verdict_of
from vicon.proofs.report import postponed
from vicon.result import Result
from vicon.selection.deviations import GAINS, better_moves, unrefuted
from vicon.solving import progress
from vicon.solving.evidence import check_bare
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.solving.verdict import judge
from vicon.symbolic import trees
from vicon.symbolic.leaves import is_callback
from vicon.tolerances import ROUNDING

# The leader's constraints count as met if moving each unknown by this share of its size could mend
# them. It is rounding, times the condition number of an ordinary solve.
MET = 1e-11
_NUDGES = 3  # random moves that show what such an error does to the rows

# Picks one equilibrium at the parameters' values, or gives None if any will do.
Selection = Callable[[Mapping[int, Array], Clock], Outcome | None]


@dataclass(frozen=True, eq=False)
class Response:
    p: Array
    x: Array
    z: Array  # x with its multipliers
    task: Task  # the followers at p
    values: Mapping[int, Array]  # of the variables and all the parameters, by id
    residual: float
    doubt: str | None  # what is unproved about its being an equilibrium, or the selected one
    sizes: Array  # for each entry of x, its own or that at which it begins to matter
    cost: float
    noise: float  # what the error of x may do to the cost
    rows: Array  # the leader's g
    violation: float  # the greatest weighted entry of g, or zero if they are all met

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.cost

    def improves_on(self, other: Response) -> bool:
        """Whether it is better by more than the error of the two."""
        if other.violation:
            return self.violation < other.violation * (1 - np.sqrt(MET))
        return not self.violation and self.cost < other.cost - min(self.noise, other.noise)


class Responder:
    """It writes each choice into the parameters, so use it inside `restoring(leader.chosen)`."""

    def __init__(self, leader: Leader, options: Options, clock: Clock) -> None:
        self.leader, self.options, self.clock = leader, options, clock
        self.given = leader.given_values()
        self.first_choice, self._start = leader.starts(options.start)
        self.method = "none"
        self.selection: Selection | None = None
        self.most_steps: int | None = None  # of each solve
        self.best: Response | None = None
        self.beside_jumps: set[Response] = set()  # where the cost jumps up a short way on
        self.stop: Stop | None = None  # by the callback or the limit on choices
        self._failures: dict[bytes, str] = {}  # for each choice without a response, why
        self.weights: Array | None = None  # of the leader's rows, fixed at the first response
        self._evaluate = trees.Evaluation([leader.expression, *(g for g, _ in leader.rows)])
        self._count, self._history = 0, np.zeros((0, len(COLUMNS)))

    @property
    def first_failure(self) -> str:
        return next(iter(self._failures.values()), "nothing was found.")

    def instance(self, p: Array) -> tuple[Instance, dict[int, Array]]:
        """The followers at p, and all the parameters' values. A Python function may read them."""
        leader, values = self.leader, self.leader.split(p)
        for parameter in leader.chosen:
            parameter.save_value(values[parameter.id])
        values = self.given | values | values_of(filter(is_callback, leader.parameters))
        return leader.followers.smooth.instance(values), values

    def __call__(self, p: Array, guess: Array | None = None) -> Response | None:
        """A response to p, which is the guess if that is one. None if none is found."""
        if self.options.max_iters is not None and self._count >= self.options.max_iters:
            self.stop = Stop("iteration_limit", f"The limit of {self._count} choices was reached.")
            raise self.stop
        self._count += 1
        try:
            with np.errstate(all="ignore"):
                found = self._respond(p, guess)
        except ModelError as error:
            found = str(error)
        if isinstance(found, str):
            if self.most_steps is None:
                self._failures[p.tobytes()] = found
            self.clock.check_time()
            return None
        if self.best is None or found.rank < self.best.rank:
            self._record(found)
        return found

    def _respond(self, p: Array, guess: Array | None) -> Response | str:
        instance, values = self.instance(p)
        task, tol = Task(instance), self.options.tol

        def solve(start: Mapping[Any, Any] | None) -> Outcome:
            quiet = Options(
                tol=tol, max_iters=self.most_steps, start=start, check=False, verbose=False
            )
            return attempt(task, replace(quiet, projection=self.options.projection), self.clock)

        start = self._start
        outcome = None if self.selection is None else self.selection(values, self.clock)
        if outcome is None and guess is not None:
            guess = np.clip(guess, instance.feasible.lower, instance.feasible.upper)
            start = instance.layout.point(guess)
            if (checked := check_bare(instance, guess, self.clock)).residual <= tol:
                verdict = judge(task, checked.z, tol, self.clock, False, checked)
                doubt = None if verdict.status == "optimal" else verdict.message
                moves = better_moves(instance, guess) if verdict.status == "stationary" else None
                if verdict.status is not None and moves is None:
                    return self._assessed(p, task, values, verdict.z, verdict.residual, doubt)
                start = moves or start
        if outcome is None and p.size and p.tobytes() in self._failures:
            return self._failures[p.tobytes()]  # a solve that fails is slow
        if (outcome := unrefuted(instance, outcome or solve(start), solve)) is None:
            return f"{GAINS}."
        return self._from_outcome(p, task, values, outcome)

    def at(self, outcome: Outcome) -> Response | None:
        """With nothing to choose, the response that a solve has already found."""
        instance, values = self.instance(np.zeros(0))
        found = self._from_outcome(np.zeros(0), Task(instance), values, outcome)
        return None if isinstance(found, str) else found

    def _from_outcome(
        self, p: Array, task: Task, values: Mapping[int, Array], outcome: Outcome
    ) -> Response | str:
        instance, result = task.inner, outcome.result
        if result.status in ("time_limit", "interrupted"):
            raise self.clock.expiry() if result.status == "time_limit" else KeyboardInterrupt
        if result.status == "unbounded" and self.leader.is_pessimistic:
            return "the equilibria have no worst one: the objective keeps worsening among them."
        if not outcome.is_solved or outcome.x is None:
            return f"{result.status}: {result.message}"
        z, doubt = outcome.z, None if result.status == "optimal" else result.message
        x = outcome.x[: task.size]
        if z is None or outcome.task.inner is not instance or outcome.task.limits is not None:
            z = check_bare(instance, x, self.clock).z
        return self._assessed(p, task, values, np.r_[x, z[len(x) :]], result.residual, doubt)

    def _assessed(
        self,
        p: Array,
        task: Task,
        values: Mapping[int, Array],
        z: Array,
        residual: float,
        doubt: str | None,
    ) -> Response | str:
        instance, x = task.inner, z[: task.size]
        cost, rows = self._leaders_view(task, values, x, p)
        if not cost < np.inf or np.isnan(rows).any():
            return "the objective or a constraint is undefined at the equilibrium."
        system = system_of(instance)
        size = np.nan_to_num(sizes(system, z, Scaling.balanced(system, z).unit)[: len(x)], posinf=0)
        noise, allowed = ROUNDING * abs(cost), np.zeros(len(rows))
        for way in _nudges(len(x) + len(p)):
            move = MET * way * np.r_[size, p]
            other = self._leaders_view(task, values, x + move[: len(x)], p + move[len(x) :])
            noise = np.fmax(noise, abs(other[0] - cost) * ROUNDING / MET)
            allowed = np.fmax(allowed, np.abs(other[1] - rows))
        if self.weights is None:
            self.weights = 1 / np.where(allowed > 0, np.nan_to_num(allowed / MET), 1.0)
        excess = np.where(self.leader.is_equality, np.abs(rows), rows)
        violation = float((excess * self.weights)[excess > allowed].max(initial=0.0))
        every = {**values, **instance.layout.values(x)}
        return Response(
            p=p,
            x=x,
            z=z,
            task=task,
            values=every,
            residual=residual,
            doubt=doubt,
            sizes=size,
            cost=cost,
            noise=float(noise),
            rows=rows,
            violation=violation,
        )

    def _leaders_view(
        self, task: Task, values: Mapping[int, Array], x: Array, p: Array
    ) -> tuple[float, Array]:
        """The cost and g, by CVXPY's own arithmetic."""
        at = {**values, **self.leader.split(p), **task.inner.layout.values(x)}
        value, *rows = self._evaluate(at)
        return self.leader.sign * value.item(), np.concatenate([np.zeros(0), *map(flat, rows)])

    def _record(self, found: Response) -> None:
        step = 0.0 if self.best is None else float(np.linalg.norm(found.p - self.best.p))
        self.best = found
        if found.violation:
            return
        value = self.leader.sign * found.cost
        row = (self._count, self.clock.seconds, found.residual, value, step)
        self._history = np.vstack([self._history, row])
        progress.report(progress.State(self.method, self._count, note=f"best {value:.9g}"))
        if self.options.verbose:
            print(f"choice {self._count:>5} {self.clock.seconds:>9.3f} s   value {value:.9g}")
        if (callback := self.options.callback) is not None:
            with np.errstate(divide="warn", over="warn", invalid="warn"):
                if callback(self.result(found, "running", "The search goes on.")):
                    self.stop = Stop("interrupted", "The callback stopped the run.")
                    raise self.stop

    def result(self, found: Response, status: str, message: str) -> Result:
        instance = found.task.inner
        return Result(
            status,
            message,
            self.leader.sign * found.cost + 0.0,
            found.residual,
            self._count,
            self.method,
            postponed(lambda: verdict_of(instance)),
            self.history(),
            _values=found.values,
            _variables=found.task.variables,
        )

    def history(self) -> dict[str, Array]:
        columns = dict(zip(COLUMNS, self._history.T, strict=True))
        return columns | {"iteration": columns["iteration"].astype(int)}


def _nudges(size: int) -> Array:
    """Moves of about 1 in each entry, both ways, so that a kink or a domain's edge hides none."""
    rng = np.random.default_rng(0)
    ways = rng.uniform(0.5, 1, (_NUDGES, size)) * rng.choice([-1, 1], (_NUDGES, size))
    return np.vstack([ways, -ways[:1]])
