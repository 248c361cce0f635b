"""Sparse markets of real size, each beside the same equilibrium as a convex program for Clarabel.

With a `twist`, a skew term joins F, so that the game has no potential. Its answer is checked by
holding that term at its value there: the convex program must then give the same answer back.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from jobs import solved

import vicon as vc


def rotation(size: int) -> sparse.csr_array:
    """The skew matrix of x -> x[i + 1] - x[i - 1], around a ring."""
    shift = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    return sparse.csr_array(shift - shift.T)


class Market:
    """The decisions are one matrix x, which is nonnegative unless `is_signed`."""

    shape: tuple[int, int]
    is_signed = False

    def __init__(self, size: int, twist: float = 0.0) -> None:
        self.twist, self._right = twist, None
        self.draw(size, np.random.default_rng(0))

    def draw(self, size: int, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def game(self, x: cp.Variable) -> vc.VI:
        raise NotImplementedError

    def potential(self, x: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
        raise NotImplementedError

    def skew(self, x):
        """The term of F that the twist multiplies."""
        return rotation(self.shape[0]) @ x

    def unique(self, x: np.ndarray) -> np.ndarray:
        """What all equilibria share."""
        return x.sum(axis=0)

    def with_vicon(self) -> np.ndarray:
        x = cp.Variable(self.shape, nonneg=not self.is_signed)
        return solved(self.game(x), x)

    def with_peer(self, push: np.ndarray | None = None) -> np.ndarray:
        x = cp.Variable(self.shape, nonneg=not self.is_signed)
        cost, constraints = self.potential(x)
        cost = cost if push is None else cost + cp.vdot(push, x)
        cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
        return x.value

    def check(self, x: np.ndarray) -> None:
        if self._right is None:
            self._right = self.unique(self.with_peer(self.twist * self.skew(x)))
        atol = 1e-3 * np.abs(self._right).max()  # Clarabel's answers are about this accurate
        np.testing.assert_allclose(self.unique(x), self._right, rtol=0, atol=atol)


class Charging(Market):
    """Vehicles charge over a day, at a price that rises with the load, under a shared cap."""

    def draw(self, size, rng):
        self.shape, self.count = (size, 24), size
        self.base = size * (1 + 0.5 * np.sin(np.arange(24) * np.pi / 12))
        self.need, self.rate = rng.uniform(5, 15, size), rng.uniform(1, 3, size)

    def skew(self, x):
        return (x.sum(axis=0) - x) @ rotation(24).T / self.count

    def vehicles(self, x, price):
        costs = x @ price + 0.01 * cp.sum(cp.square(x), axis=1)
        own = [x <= self.rate[:, None], cp.sum(x, axis=1) == self.need]
        return [vc.Players(x, minimize=costs, constraints=own)]

    def game(self, x):
        load = cp.sum(x, axis=0)
        felt = load + self.twist * rotation(24) @ load if self.twist else load
        players = self.vehicles(x, (self.base + felt) / self.count)
        return vc.Game(players, shared=[load <= 0.7 * self.count])

    def potential(self, x):
        load, n = cp.sum(x, axis=0), self.count
        cost = (self.base @ load + cp.sum_squares(load) / 2) / n
        own = [x <= self.rate[:, None], cp.sum(x, axis=1) == self.need]
        return cost + (0.01 + 0.5 / n) * cp.sum_squares(x), [*own, load <= 0.7 * n]


class ChargingLoop(Charging):
    """The same, with a `Player` for each vehicle."""

    def vehicles(self, x, price):
        return [
            vc.Player(
                x[i],
                cp.Minimize(price @ x[i] + 0.01 * cp.sum_squares(x[i])),
                [x[i] <= self.rate[i], cp.sum(x[i]) == self.need[i]],
            )
            for i in range(self.count)
        ]


class SpatialPrices(Market):
    """Suppliers ship to as many markets."""

    def draw(self, size, rng):
        self.shape = (size, size)
        here, there = rng.random((2, size, 2))
        self.freight = np.linalg.norm(here[:, None] - there, axis=2)
        self.cost, self.worth = rng.uniform(1, 2, size), rng.uniform(5, 10, size)

    def skew(self, x):
        return (rotation(len(x)) @ x.sum(axis=1))[:, None] * np.ones(self.shape)

    def unique(self, x):
        return x.sum(axis=1)

    def game(self, x):
        sent, got = cp.sum(x, axis=1), cp.sum(x, axis=0)
        supply = self.cost + sent
        supply = supply + self.twist * rotation(sent.size) @ sent if self.twist else supply
        return vc.VI({x: supply[:, None] + self.freight - (self.worth - got)[None, :]})

    def potential(self, x):
        sent, got = cp.sum(x, axis=1), cp.sum(x, axis=0)
        curved = (cp.sum_squares(sent) + cp.sum_squares(got)) / 2
        return self.cost @ sent - self.worth @ got + curved + cp.vdot(self.freight, x), []


class Ramping(Market):
    """Five Cournot generators over many hours, with limits on output, ramps and fuel."""

    def draw(self, size, rng):
        self.shape = (5, size)
        self.top = 60 + 25 * np.sin(np.arange(size) * np.pi / 12) + 5 * rng.standard_normal(size)
        self.cost, self.most = np.linspace(10, 30, 5), np.linspace(8, 14, 5)

    def own(self, i, sold):
        most = self.most[i]
        return [sold <= most, cp.abs(cp.diff(sold)) <= 1, cp.sum(sold) <= 0.6 * sold.size * most]

    def game(self, x):
        price, count, firms = self.top - cp.sum(x, axis=0), self.shape[0], []
        for i in range(count):
            margin = price - self.cost[i]
            if self.twist:
                margin -= self.twist * (x[(i + 1) % count] - x[i - 1])
            firms.append(vc.Player(x[i], cp.Maximize(margin @ x[i]), self.own(i, x[i])))
        return vc.Game(firms)

    def potential(self, x):
        total = cp.sum(x, axis=0)
        curved = (cp.sum_squares(total) + cp.sum_squares(x)) / 2
        own = [rule for i in range(self.shape[0]) for rule in self.own(i, x[i])]
        return curved + cp.sum(self.cost @ x) - self.top @ total, own


class Batteries(Ramping):
    """Ten batteries trade in the same market. Their charge is a `cumsum`."""

    is_signed = True

    def draw(self, size, rng):
        super().draw(size, rng)
        self.shape, self.cost, self.most = (10, size), np.zeros(10), rng.uniform(0.5, 2, 10)

    def own(self, i, sold):
        charge, most = -cp.cumsum(sold), self.most[i]
        return [sold >= -most, sold <= most, charge >= 0, charge <= 4 * most]


class Investment(Market):
    """A firm builds three kinds of plant, and runs them over many periods."""

    BUILDING, RUNNING = np.array([2e5, 9e4, 5e4]), np.array([25.0, 50, 90])

    def draw(self, size, rng):
        self.shape, self.top, self.hours = (3, size), np.linspace(400, 1500, size), 8760 / size

    def skew(self, x):
        return self.hours * 0.02 * rotation(3) @ x / 1e6

    def loss(self, x):
        built, sold = cp.Variable(3, nonneg=True), cp.sum(x, axis=0)
        margin = self.top @ sold - 0.01 * cp.sum_squares(sold) - cp.sum(self.RUNNING @ x)
        return built, self.BUILDING @ built - self.hours * margin, [x <= built[:, None]]

    def game(self, x):
        built, loss, held = self.loss(x)
        if not self.twist:
            return vc.Game([vc.Player([built, x], cp.Minimize(loss), held)])
        price = self.top - 0.02 * cp.sum(x, axis=0)
        force = self.RUNNING[:, None] - price[None, :] + self.twist * 0.02 * rotation(3) @ x
        return vc.VI({x: self.hours * force, built: self.BUILDING + 0 * built}, held)

    def potential(self, x):
        _, loss, held = self.loss(x)
        return loss / 1e6, held  # in millions, which Clarabel needs
