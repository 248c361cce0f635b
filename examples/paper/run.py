"""The experiments of Samadi and Yousefian (arXiv 2307.12511), at equal numbers of evaluations.

python examples/paper/run.py [FOLDER]

It prints the comparisons, and draws the figures in FOLDER, by default docs/figures.
"""

from __future__ import annotations

import sys
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(EXAMPLES))

import game  # noqa: E402
import network  # noqa: E402


def main(folder: Path = EXAMPLES.parent / "docs" / "figures") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    game.selection(folder)
    game.guarantees(folder)
    network.sensitivity(network.best("E1", 1, folder), network.best("E2", 1.2, folder))
    network.worst(folder)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
