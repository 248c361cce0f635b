"""Models for the tests of sweeps, in a module that a worker can import."""

import os

import cvxpy as cp

import vicon as vc


class Market:
    """Two firms with unit costs 1 and 2, who face the price 10 - total under a shared cap."""

    def __init__(self):
        self.q = q = cp.Variable(2, nonneg=True, name="q")
        self.cap = cp.Parameter(name="cap", value=3.0)
        self.limit = cp.sum(q) <= self.cap
        firms = [vc.Player(q[i], cp.Maximize(q[i] * (9 - i - cp.sum(q)))) for i in range(2)]
        self.game = vc.Game(firms, [self.limit])

    def solve(self):
        return self.game.solve()

    @staticmethod
    def outputs(cap):
        total = min(cap, 17 / 3)
        return [(total + 1) / 2, (total - 1) / 2]


class Colliding:
    """Its solve makes new variables, which in a fresh process would count their ids from 1."""

    def __init__(self):
        self.x, self.p = cp.Variable(), cp.Parameter(value=0.0)

    def solve(self):
        if cp.Variable().id <= max(self.x.id, self.p.id):
            raise RuntimeError("new variables may take the model's ids")
        extra = [cp.Variable() for _ in range(3)]
        return vc.VI({self.x: self.x - self.p} | {y: y - 7 for y in extra}).solve()


class Crashing(Market):
    def solve(self):
        if self.cap.value < 0:
            os._exit(1)
        return super().solve()
