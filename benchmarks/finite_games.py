"""All the extreme equilibria of a two-player game, beside Gambit's `enummixed`."""

from __future__ import annotations

import numpy as np

import vicon as vc


class FiniteGame:
    """Normal payoffs, or with `levels` whole ones below that number, which makes many ties."""

    def __init__(self, size: int, levels: int | None = None, seed: int = 0) -> None:
        rng, shape = np.random.default_rng(seed), (2, size, size)
        self.A, self.B = (
            rng.standard_normal(shape) if levels is None else rng.integers(levels, size=shape)
        )
        self.count: int | None = None

    def with_vicon(self) -> list[tuple[np.ndarray, ...]]:
        found = vc.Game.from_payoffs(self.A, self.B).equilibria()
        return [tuple(vertex.values()) for vertex in found.vertices()]

    def with_peer(self) -> list[tuple[np.ndarray, ...]]:
        """In exact fractions where there are ties, and otherwise in floating point."""
        from pygambit import StrategicGame, nash

        game, is_whole = StrategicGame.from_arrays(self.A, self.B), self.A.dtype.kind == "i"
        return [
            tuple(np.array([float(p[own][str(k + 1)]) for k in range(len(self.A))]) for own in "12")
            for p in nash.enummixed_solve(game, rational=is_whole).equilibria
        ]

    def check(self, equilibria: list[tuple[np.ndarray, ...]]) -> None:
        """Each is an equilibrium, and both contestants find equally many."""
        for x, y in equilibria:
            assert (self.A @ y).max() - x @ self.A @ y < 1e-8
            assert (x @ self.B).max() - x @ self.B @ y < 1e-8
        self.count = self.count or len(equilibria)
        assert len(equilibria) == self.count
