"""A local optimum of the leader's cost, from several starts.

The followers respond to a spread of choices, and a search runs from each of the best few. It goes
from piece to piece of the response: it finds the best point of a piece, lets the followers respond
there, and goes on from their answer. It ends where no piece that meets at the point has a better
one. So a kink, which is the end of a piece, is reached exactly.

Last, choices all around the best point are tried. That moves on from a saddle, and across a jump.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.interrupts import Stop
from vicon.leaders.charts import Chart, Differences, best_of
from vicon.leaders.joint import Joint
from vicon.leaders.pieces import MOST_UNKNOWNS, pieces_at
from vicon.leaders.responses import Responder, Response
from vicon.leaders.starts import Region
from vicon.numeric import points

_SAMPLES, _MOST_BATCHES = 19, 4  # choices in a batch; batches, while none has had a response
_SEARCHES, _COSTLY_SEARCHES = 6, 2  # from the best samples; fewer where each value takes a solve
_MOST_STEPS = 200  # of one search
_SAME = 1e-6  # the distance, in long steps, within which two searches have met
_BESIDE = 1e-6  # how far, in long steps, a search stays from a jump that it cannot cross
_SHARES = (0.5, 0.1)  # of a step that failed, which are tried next
_MOST_OF_THE_WAY = 0.99
_RADII = (1e-2, 1e-4)  # in long steps, at which choices around a point are tried
_FINE_RADII = (1e-2, 1e-4, 1e-6)  # the same, where kinks are not known
_MOST_AXES = 8  # chosen numbers that are moved one at a time; of more, random directions are taken
_DOUBLINGS = 7  # which take a step to the next radius, or to a long step
_HALVINGS = 6  # of a choice on a flat stretch, in search of its beginning
_FADED = 1e-5  # a rise there below this share of the rise further back is the tail of a decay
_RUNAWAY = 1e9  # times the size at the start, beyond which an unknown has no best value
_FARTHER = 1e4  # unless a choice that is this many times greater again is worse


class LocalSearch:
    def __init__(self, joint: Joint, region: Region, respond: Responder) -> None:
        self.joint, self.region, self.respond, self.leader = joint, region, respond, joint.leader
        self.has_pieces = joint.is_complete and joint.size <= MOST_UNKNOWNS
        self.searches = 0
        self._visited: list[Response] = []

    def run(self, known: Iterable[Response] = ()) -> Response | None:
        """The best response found, which may violate the leader's constraints."""
        is_cheap = self.has_pieces and self.respond.selection is None
        first = [*known, *self._from_start()]
        samples = sorted(self._samples(), key=_rank)
        count = _SEARCHES if is_cheap else _COSTLY_SEARCHES
        ends = [self._search(start) for start in (*first, *self._spread(samples, count))]
        return self.refined(min(ends, key=_rank)) if ends else None

    def refined(self, best: Response) -> Response:
        """Go on from a response until no piece at it and no choice around it is better."""
        if best not in self._visited:
            best = self._search(best, is_new=False)
        for radius in _RADII if self.has_pieces else _FINE_RADII:
            for _ in range(_MOST_STEPS):
                if (found := self._nearby(best, radius)) is None:
                    break
                best = self._search(found, is_new=False)
            else:
                raise _too_long()
        self._require_attained(best)
        return best

    def _from_start(self) -> Iterator[Response]:
        p = self.respond.first_choice
        if not np.isnan(p).all():
            p = self.region.first(p)
            yield from filter(None, [self.respond(p)])

    def _samples(self) -> list[Response]:
        if not self.leader.size:
            return self._equilibria()
        found: list[Response] = []
        choices, seen = self.region.samples(), set()
        for _ in range(_MOST_BATCHES):
            for p in islice(choices, _SAMPLES):
                if p.tobytes() not in seen:
                    seen.add(p.tobytes())
                    found += filter(None, [self.respond(p)])
            if found:
                break
        for p in self.region.far_samples():
            if (far := self.respond(p)) is None and found:
                break  # a solve that fails is slow
            if far is not None and (not found or far.improves_on(min(found, key=_rank))):
                found.append(far)
        return found

    def _equilibria(self) -> list[Response]:
        """With nothing to choose, the starts differ in the variables."""
        nothing = np.zeros(0)
        instance = self.respond.instance(nothing)[0]
        starts = points.scattered(instance.feasible, instance.anchor, _SEARCHES)
        return list(filter(None, (self.respond(nothing, x) for x in (None, *starts))))

    def _spread(self, samples: list[Response], count: int) -> list[Response]:
        """The best samples, but first those that are better than their two nearest neighbours."""
        if not self.leader.size or len(samples) <= count:
            return samples
        choices = np.array([sample.p for sample in samples])
        places = np.array([np.sort(row).searchsorted(row) for row in choices.T]).T
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        is_beaten = distances.argsort(axis=1, kind="stable")[:, :3].min(axis=1) < range(
            len(samples)
        )
        return [samples[k] for k in is_beaten.argsort(kind="stable")[:count]]

    def _search(self, at: Response, is_new: bool = True) -> Response:
        self.searches += is_new
        start = at
        for _ in range(_MOST_STEPS):
            if is_new and any(self._is_same(at, other) for other in self._visited):
                return at
            self._visited.append(at)
            if (found := self._step(at)) is None:
                return at
            if self._has_settled(at, found):
                self._visited.append(found)
                return found
            at = found
            self._require_bounded(start, at)
        raise _too_long()

    def _has_settled(self, at: Response, found: Response) -> bool:
        """Whether a step has changed next to nothing, as on the way to an infinite slope."""
        is_near = (np.abs(found.p - at.p) <= _SAME * self.region.length(at.p)).all()
        gain = np.inf if at.violation else at.cost - found.cost
        return bool(is_near) and gain <= self.respond.options.tol * abs(at.cost)

    def _is_same(self, at: Response, other: Response) -> bool:
        """Whether a search has been there, and with no worse a cost."""
        is_near = (np.abs(at.p - other.p) <= _SAME * self.region.length(at.p)).all()
        is_near &= (np.abs(at.x - other.x) <= _SAME * at.sizes).all()
        return bool(is_near) and not at.improves_on(other)

    def _charts(self, at: Response) -> Iterator[Chart]:
        if self.has_pieces:
            is_imposed = self.leader.is_pessimistic and self.respond.selection is not None
            yield from pieces_at(self.joint, self.region, at, moves_x=not is_imposed)
        elif self.leader.size:
            yield Differences(self.respond, self.region, at)

    def _step(self, at: Response) -> Response | None:
        """A better response from one of the charts at this one."""
        weights = self.respond.weights if at.violation else None
        for chart in self._charts(at):
            u = best_of(chart, self.leader.is_equality, weights, is_bold=False)
            if u is None or (proposal := chart.point(u)) is None:
                continue
            found = self.respond(*proposal)
            if found is not None and found.improves_on(at):
                return self._beyond(chart, found, weights) or found
            if (found := self._short_of(at, proposal[0], found is None)) is not None:
                return found
        return None

    def _beyond(self, chart: Chart, end: Response, weights: Array | None) -> Response | None:
        """Where the chart's formula leads past its ends. That can skip many small pieces."""
        if not chart.is_unique:
            return None
        u = best_of(chart, self.leader.is_equality, weights, is_bold=True)
        if u is None or (np.abs(u - end.p) <= _SAME * chart.unit).all():
            return None
        for share in (1.0, *_SHARES):
            found = self.respond(self.region.nearest(end.p + share * (u - end.p)), end.x)
            if found is not None and found.improves_on(end):
                return found
        return None

    def _short_of(self, at: Response, p: Array, has_failed: bool) -> Response | None:
        """A better response on the way to a choice that gave none, or less than it promised."""
        steps = np.nan_to_num(np.abs(p - at.p) / self._span(at.p, p)).max(initial=0.0)
        if steps > 2 * _BESIDE:
            shares = [1 - _BESIDE / steps, *_SHARES]
        else:  # the response may be infinitely steep where the followers' set shrinks to a point
            shares = [_MOST_OF_THE_WAY] if steps and has_failed else []
        for share in shares:
            found = self.respond(at.p + share * (p - at.p), at.x)
            if found is not None and found.improves_on(at):
                if share > _SHARES[0] and not has_failed:
                    self.respond.beside_jumps.add(found)
                return found if share > _SHARES[0] else self._up_to_jump(at, found, p)
        return None

    def _span(self, p: Array, other: Array) -> Array:
        """A long step, or the choices' own size if a base level in the costs makes that less."""
        length, own = self.region.length(other), np.abs([p, other] - self.region.base).max(axis=0)
        return np.clip(own, _BESIDE * length, length)

    def _up_to_jump(self, start: Response, good: Response, bad: Array) -> Response:
        """Bisect between a response that beats the start's and a choice that does not.

        No chart foresees where another equilibrium appears, or where a player's best response
        leaps to another valley. The bisection ends early if the cost only turns smoothly.
        """
        has_jump, near = False, _BESIDE * self._span(good.p, bad)
        while (np.abs(bad - good.p) > near).any():
            found = self.respond(middle := (good.p + bad) / 2, good.x)
            if found is not None and found.improves_on(good):
                good = found
            elif found is not None and found.improves_on(start):
                return good
            else:
                bad, has_jump = middle, found is not None
        if has_jump:
            self.respond.beside_jumps.add(good)
        return good

    def _nearby(self, at: Response, radius: float) -> Response | None:
        size, rng = self.leader.size, np.random.default_rng(len(self._visited))
        ways = np.eye(size) if size <= _MOST_AXES else np.zeros((0, size))
        if size > 1:
            ways = np.vstack([ways, rng.uniform(-1, 1, (min(size, _MOST_AXES), size))])
        for way in (*ways, *-ways):
            p = self.region.nearest(at.p + radius * way * self.region.length(at.p))
            found = None if np.array_equal(p, at.p) else self.respond(p, at.x)
            if found is not None and found.improves_on(at):
                return self._onwards(at, found)
        return None

    def _onwards(self, start: Response, good: Response) -> Response:
        """Double a step for as long as that is better."""
        for _ in range(_DOUBLINGS):
            p = self.region.nearest(2 * good.p - start.p)
            if np.array_equal(p, good.p):
                break
            if (found := self.respond(p, good.x)) is None or not found.improves_on(start):
                return self._up_to_jump(start, good, p)
            if not found.improves_on(good):
                break
            good = found
        return good

    def _require_bounded(self, start: Response, at: Response) -> None:
        """Raise a ModelError if the search has run away."""
        if at.violation:
            return
        low, high = self.region.box
        is_far = np.abs(at.p - self.region.base) > _RUNAWAY * self.region.scale
        is_far &= np.isinf(np.where(at.p > 0, high, low))
        if is_far.any():
            farther = self.respond(self.region.nearest(at.p * np.where(is_far, _FARTHER, 1.0)))
            if farther is None or farther.violation or not at.improves_on(farther):
                entry = int(is_far.argmax())
                raise _runs_away(self.leader.name_of(entry), at.p[entry])
        if not self.leader.size:
            feasible = at.task.inner.feasible
            is_free = np.isinf(np.where(at.x > 0, feasible.upper, feasible.lower))
            for entry in np.flatnonzero(
                is_free & (np.abs(at.x) > _RUNAWAY * start.sizes.max())
            ).tolist():
                raise _runs_away(at.task.inner.layout.labelled([entry])[0], at.x[entry])

    def _require_attained(self, at: Response) -> None:
        """Raise a ModelError if the cost has only levelled off, as exp(-p) does to rounding.

        On the way back from a flat stretch that begins somewhere, the cost soon rises in earnest.
        """
        (low, high), way = self.region.box, at.p - self.region.base
        way = way * np.isinf(np.where(way > 0, high, low))

        def rise(factor: float) -> float:
            found = self.respond(self.region.nearest(at.p + (factor - 1) * way), at.x)
            if found is None or found.violation:
                return np.nan
            return found.cost - at.cost if at.improves_on(found) else 0.0

        if at.violation or not way.any() or rise(2.0) != 0:
            return
        for factor in 0.5 ** np.arange(1, _HALVINGS):
            if (first := rise(factor)) != 0:
                if first < _FADED * rise(factor / 8):
                    entry = int(np.nanargmax(np.abs(way) / self.region.scale))
                    raise _runs_away(self.leader.name_of(entry), at.p[entry])
                return


def _rank(response: Response) -> tuple[float, float]:
    return response.rank


def _runs_away(name: str, value: float) -> ModelError:
    return ModelError(
        f"the objective keeps improving as {name} {'grows' if value > 0 else 'falls'} without "
        f"bound: the search has reached {name} = {value:.3g}. Bound it by a constraint."
    )


def _too_long() -> Stop:
    return Stop("iteration_limit", f"The search was still improving after {_MOST_STEPS} steps.")
