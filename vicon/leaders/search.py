"""One solve of a leader's problem: the global search where it applies, and else the local one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from vicon.certify.pairs import Optimum
from vicon.certify.status import reaches
from vicon.errors import ModelError, NotMonotoneError, warn
from vicon.interrupts import Clock, Stop, as_stop, limited
from vicon.leaders.affine import AffineProblem
from vicon.leaders.joint import Joint
from vicon.leaders.leader import Leader
from vicon.leaders.local import LocalSearch
from vicon.leaders.responses import MET, Responder, Response, Selection
from vicon.leaders.starts import Region
from vicon.numeric.sets import ConvexSet
from vicon.proofs.report import CUT_OFF
from vicon.result import Result
from vicon.selection.pieces import SEARCH_SECONDS
from vicon.solving.choice import monotone_form
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.task import Task
from vicon.symbolic.leaves import restoring
from vicon.tolerances import ROUNDING

NONE_MEETS = "No equilibrium meets the Problem's constraints."
_MANY_PAIRS = 60  # from which a global search may be cut off, and should have a fair point by then
_SAMPLES = 11  # choices that are tried for that
_HINT_STEPS = 200  # of a solve that only gives a smaller search a hint, and may have no solution
_GRACE_SECONDS = 2.0  # for the response to the best choice of a search that was cut off


@dataclass(frozen=True, eq=False)
class Finding:
    status: str
    message: str
    response: Response | None = None
    bound: float = -np.inf  # on the cost


class LeaderSearch:
    """`selection` picks among the equilibria of one choice: the worst for a pessimist."""

    def __init__(
        self, leader: Leader, options: Options, clock: Clock, selection: Selection | None
    ) -> None:
        self.leader, self.options, self.clock = leader, options, clock
        self.selection, self.bound = selection, -np.inf
        # A pessimist's search begins with the optimist's, whose values are not for show.
        silent = replace(options, callback=None, verbose=False)
        self.respond = Responder(leader, silent if leader.is_pessimistic else options, clock)

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.leader, self.respond.given)

    @cached_property
    def region(self) -> Region:
        return Region(self.joint)

    @cached_property
    def affine(self) -> AffineProblem:
        return AffineProblem(self.joint, self.region, self.respond)

    def outcome(self) -> Outcome:
        with restoring(self.leader.chosen), np.errstate(all="ignore"):
            try:
                with limited(self.clock):
                    finding = self._optimistic()
                    if self.leader.is_pessimistic:
                        finding = self._pessimistic(finding)
                    if finding.response is not None and self.options.check:
                        monotone_form(finding.response.task, check=True)
            except (Stop, KeyboardInterrupt) as cause:
                finding = self._cut_off(as_stop(cause))
            return self._outcome(finding)

    def _optimistic(self) -> Finding:
        if self.region.is_empty():
            return self._none_allowed()
        obstacle, known = self.joint.obstacle, []
        if obstacle is None:
            if isinstance(found := self._globally(), Finding):
                return found
            obstacle, known = found, list(filter(None, [self.respond.best]))
        return self._locally(obstacle, known)

    def _globally(self) -> Finding | str:
        """The finding, or else why the global search has not settled the problem."""
        self._require_monotone()
        self.respond.most_steps = _HINT_STEPS if self.affine.pairs <= _MANY_PAIRS else None
        first = self.respond(self.region.first(self.respond.first_choice))
        if self.leader.size and self.affine.pairs > _MANY_PAIRS:
            for p in islice(self.region.samples(), _SAMPLES):
                self.respond(p)
            first = self.respond.best
        is_unlimited = self.clock.time_limit is None
        with limited(Clock(SEARCH_SECONDS) if is_unlimited else self.clock):
            found = self.affine.optimum(first)
        self.respond.most_steps = None
        if found.is_empty:
            return self._none_allowed()
        bound = np.sqrt(max(found.bound, 0.0)) if self.joint.is_squared else found.bound
        self.bound = float(bound)
        is_cut_off = found.ending is not None and not (
            is_unlimited and found.ending == "time_limit"
        )
        if is_cut_off:
            with self._grace():
                self._response_at(found)
            raise self.respond.stop or (
                self.clock.expiry() if found.ending == "time_limit" else KeyboardInterrupt
            )
        response = self._response_at(found)
        if found.ending is not None:
            return (
                f"the global search was ended after {SEARCH_SECONDS:g} s (set time_limit for more)"
            )
        if response is None or response.violation or response.doubt is not None:
            return "the best point of the equilibrium conditions is not proved an equilibrium"
        if found.ray is not None:
            return self._unbounded(found)
        best = self.respond.best
        assert best is not None
        costs, error = np.array([response.cost, best.cost]), response.noise * MET / ROUNDING
        if self.joint.is_squared:
            costs, error = costs**2, (response.cost + error) ** 2 - response.cost**2
        if reaches(found, costs[0], costs[1], error):
            what = (
                "choice is optimal" if self.leader.chosen else "point is optimal over all of them"
            )
            return Finding("optimal", f"The point is an equilibrium, and the {what}.", response)
        if best.cost < self.bound:
            self.bound = -np.inf
        return "the global search could not close its gap"

    def _response_at(self, found: Optimum) -> Response | None:
        if found.z is None:
            return None
        w = self.affine.sharpened(found.z if found.ray is None else found.z + found.ray)
        p = np.clip(w[self.joint.p], *self.region.bounds)
        return self.respond(p, w[: self.leader.followers.smooth.layout.size])

    def _unbounded(self, found: Optimum) -> Finding:
        assert found.ray is not None
        way, message = found.ray[self.joint.p], "the equilibria keep improving along a ray"
        if way.any():
            entry = int(np.nanargmax(np.abs(way) / self.region.scale))
            verb = "grows" if way[entry] > 0 else "falls"
            message = f"the objective improves without bound as {self.leader.name_of(entry)} {verb}"
        return Finding("unbounded", f"There is no optimum: {message}.")

    def _none_allowed(self) -> Finding:
        self.bound = -np.inf
        if self.leader.chosen:
            return Finding(
                "no_equilibrium", "No allowed choice has an equilibrium that meets the constraints."
            )
        return Finding("no_equilibrium", NONE_MEETS)

    def _require_monotone(self) -> None:
        """Raise a NotMonotoneError if that is shown at one of the allowed choices."""
        try:
            if self.options.check:
                instance = self.respond.instance(self.region.first(self.respond.first_choice))[0]
                monotone_form(Task(instance), check=True)
        except NotMonotoneError:
            raise
        except ModelError:
            return  # this choice leaves the followers no point, and another may

    def _locally(self, obstacle: str, known: list[Response]) -> Finding:
        respond, search = self.respond, LocalSearch(self.joint, self.region, self.respond)
        respond.method = "local-search"
        best = search.run(known)
        is_optimist = respond.selection is None or not self.leader.is_pessimistic
        if (best is None or best.violation) and self.joint.is_affine and is_optimist:
            if (found := self.affine.any_point()).is_empty:
                return self._none_allowed()
            self.clock.check_time()
            if (start := self._response_at(found)) is not None:
                best = search.run([start])
        if best is None or best.violation:
            self._require_monotone()
            message = "No equilibrium was found that meets the constraints, but there may be one."
            if not is_optimist:
                message = "No choice was found that has a worst equilibrium within the constraints."
            if best is None:
                message += f" At the first choice tried, {respond.first_failure}"
            return Finding("numerical_error", message)
        if best.cost == -np.inf:
            return Finding(
                "unbounded", "There is no optimum: the objective is infinite at an equilibrium."
            )
        if respond.selection is None and not self.leader.is_pessimistic and self.selection:
            best = self._best_selected(search, best)
        message = (
            f"The point is an equilibrium, and the best from {search.searches} starts. "
            f"It may be only a local optimum, as {obstacle}."
        )
        if best.doubt is not None:
            message = (
                f"{message.replace('is an equilibrium, and', 'is', 1)} At this choice: {best.doubt}"
            )
        if best in respond.beside_jumps:
            message += (
                " The objective jumps right beside this choice, so its best value seems to be "
                "approached but not attained."
            )
        return Finding("stationary", message, best)

    def _best_selected(self, search: LocalSearch, best: Response) -> Response:
        """The same choice may have a better equilibrium, far from the one that was followed."""
        self.respond.selection = self.selection
        other = self.respond(best.p, best.x)
        is_better = other is not None and other.improves_on(best)
        if search.has_pieces or not is_better:  # only pieces can follow one equilibrium of several
            self.respond.selection = None
        return search.refined(other) if other is not None and is_better else best

    def _pessimistic(self, hopeful: Finding) -> Finding:
        """No choice is better for a pessimist than the optimist's best is for an optimist."""
        if hopeful.status in ("no_equilibrium", "numerical_error"):
            return hopeful
        if hopeful.response is None and self.joint.is_affine and self.affine.is_strongly_monotone():
            return hopeful
        self._turn_pessimistic()
        worst = None
        if (best := hopeful.response) is not None:
            worst = self.respond(best.p, best.x)
            if worst is not None and not best.improves_on(worst):
                if worst.doubt is None:
                    return replace(hopeful, response=worst)
                message = "The point is an equilibrium, and no worse one was found at this choice."
                return Finding("stationary", f"{message} {worst.doubt}", worst)
        obstacle = "a choice has several equilibria, of which the worst counts"
        found = self._locally(obstacle, [] if worst is None else [worst])
        last = found.response
        if hopeful.status != "optimal" or best is None or last is None or last.doubt is not None:
            return found
        is_tied = not best.improves_on(last) and last not in self.respond.beside_jumps
        return replace(hopeful, response=last) if is_tied else found

    def _turn_pessimistic(self) -> None:
        method, self.respond = self.respond.method, Responder(self.leader, self.options, self.clock)
        self.respond.method, self.respond.selection = method, self.selection

    @contextmanager
    def _grace(self) -> Iterator[None]:
        """A short time for one more response, with no limit on their number and no callback."""
        respond = self.respond
        respond.options = replace(respond.options, max_iters=None, callback=None)
        with suppress(Stop), limited(Clock(_GRACE_SECONDS)) as respond.clock:
            yield

    def _cut_off(self, stop: Stop) -> Finding:
        best = self.respond.best
        if best is not None and self.leader.is_pessimistic and self.respond.selection is None:
            self._turn_pessimistic()
            with self._grace():
                self.respond(best.p, best.x)
            best = self.respond.best
        if best is None or best.violation:
            return Finding(stop.status, f"{stop.message} No allowed equilibrium was found by then.")
        return Finding(
            stop.status, f"{stop.message} The point is the best equilibrium so far.", best
        )

    def _outcome(self, finding: Finding) -> Outcome:
        status, message, response = finding.status, finding.message, finding.response
        sign = self.leader.sign
        if response is not None:
            result = self.respond.result(response, status, message)
            if np.isfinite(self.bound):
                result = replace(result, bound=sign * min(self.bound, response.cost) + 0.0)
            return Outcome(response.task, result, response.x, response.z)
        value = -sign * np.inf if status == "unbounded" else None
        history, task = self.respond.history(), self._any_task()
        result = Result(status, message, value, np.inf, 0, self.respond.method, CUT_OFF, history)
        if status not in ("unbounded", "no_equilibrium"):
            warn(f"{status}: {message}")
            value = sign * self.bound if np.isfinite(self.bound) else None
        return Outcome(task, replace(result, bound=value, _variables=task.variables), None)

    def _any_task(self) -> Task:
        """The followers at some choice, even one that leaves them no point: for their variables."""
        model = self.leader.followers.smooth
        values = {p.id: np.ones(p.shape) for p in self.leader.parameters} | self.respond.given
        feasible = ConvexSet(
            [], model.reader, model.reader.space(model.layout), model.layout, values
        )
        feasible.requirements = model.requirements
        return Task(model.place(feasible, values))
