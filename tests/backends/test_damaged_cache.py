"""Numba's cache on disk may be cut off by a crash or a full disk."""

import runpy

import pytest

from vicon.backends import jit

SOURCE = """
from vicon.backends.jit import kernel

@kernel
def inner(x):
    return 2 * x

@kernel
def outer(x):
    return inner(x) + 1
"""


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(files, tmp_path, monkeypatch):
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "damaged_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def hits():
        outer = runpy.run_module("damaged_kernels")["outer"]
        assert outer(3) == 7
        return sum(outer.stats.cache_hits.values())

    assert hits() == 0
    for path in (tmp_path / "cache").rglob(files):
        path.write_bytes(path.read_bytes()[:20])
    assert (hits(), hits()) == (0, 1)
