"""The bar and the log. Solves wait for the bar to be drawn, so that nothing depends on speed."""

import threading

import cvxpy as cp
import pytest
from best_and_worst import zero_sum

import vicon as vc
from vicon.selection.choose import Selector
from vicon.solving import progress


@pytest.fixture
def wait_for(monkeypatch):
    """Make the bar due at once, and give a function that waits until it shows some words."""
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(progress, "_on_terminal", lambda: True)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.001)
    lines, changed, show = [], threading.Condition(), progress._Terminal.show

    def watched(screen, line):
        show(screen, line)
        with changed:
            lines.append(line)
            changed.notify_all()

    def wait(words):
        with changed:
            assert changed.wait_for(lambda: any(words in line for line in lines), 60)

    monkeypatch.setattr(progress._Terminal, "show", watched)
    return wait


def test_a_short_solve_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 3600)
    before = set(threading.enumerate())
    zero_sum()[0].solve()
    assert capsys.readouterr() == ("", "")
    assert set(threading.enumerate()) <= before


def test_the_bar_counts_steps_and_is_wiped(wait_for, capsys):
    def callback(result):
        if result.iterations == 5:
            wait_for("5/20")

    zero_sum()[0].solve(accelerate=False, max_iters=20, callback=callback)
    out, err = capsys.readouterr()
    assert out == "" and "eg:  25%" in err and "residual" in err
    assert "\n" not in err and not err.split("\r")[-2].strip()


def test_the_bar_shows_during_a_search_that_takes_no_steps(wait_for, monkeypatch, capsys):
    search = Selector._globally
    monkeypatch.setattr(Selector, "_globally", lambda *a: wait_for("solving: 0") or search(*a))
    game, x1, _ = zero_sum()
    assert vc.Problem(cp.Maximize(x1**2), game).solve().value == pytest.approx(3600)
    assert "solving: 0" in capsys.readouterr().err


def test_an_error_takes_the_bar_down(wait_for):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        zero_sum()[0].solve(callback=lambda result: wait_for("eg") or 1 / 0)
    assert set(threading.enumerate()) <= before


def test_a_sweep_has_one_bar_for_its_points(wait_for, capsys):
    x, p = cp.Variable(), cp.Parameter()
    vc.sweep(vc.VI({x: x - p}), {p: [0, 1, 2]}, callback=lambda r: wait_for(f"{r[p]:.0f}/3"))
    lines = [line for line in capsys.readouterr().err.split("\r") if line.strip()]
    assert lines and all(line.startswith("sweep") for line in lines)


def test_false_is_silent_and_true_is_a_log_without_a_bar(wait_for, capsys):
    game = zero_sum()[0]
    game.solve(accelerate=False, max_iters=200, verbose=False)
    assert capsys.readouterr() == ("", "")
    result = game.solve(accelerate=False, max_iters=200, verbose=True)
    out, err = capsys.readouterr()
    title, header, *rows, last = out.splitlines()
    assert (title, header.split()[0], err) == ("vicon: eg on 2 variables", "iteration", "")
    assert [int(row.split()[0]) for row in rows] == list(result.history["iteration"])[: len(rows)]
    assert len(rows) > 30 and last.startswith(result.status)


CELL = """
import sys, threading, warnings
sys.modules["ipywidgets"] = None
import cvxpy as cp, vicon as vc
from vicon.solving import progress
warnings.simplefilter("always")
progress._BAR_AFTER_SECONDS, drawn, show = 0, threading.Event(), progress._Cell.show
progress._Cell.show = lambda cell, line: show(cell, line) or ("0/9" in line and drawn.set())
x = cp.Variable(name="x")
model = vc.VI({x: x - 1})
result = model.solve(accelerate=False, max_iters=9, callback=lambda _: not drawn.wait(60))
display(model, result)
"""


def test_a_notebook_without_widgets_sees_the_bar_and_keeps_no_trace():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"].get("text/plain", ""))
            return super().process_message(message, cell, index)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    Client(notebook, timeout=120, kernel_name="python3").execute()
    assert any("0/9" in line for line in updates)
    bar, model, result = (output["data"] for output in notebook.cells[0].outputs)
    assert bar == {"text/plain": ""} and "text/latex" in model and "text/html" in result


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_a_bar(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    before = set(threading.enumerate())
    with progress.bar("solving"):
        assert len(set(threading.enumerate()) - before) == is_terminal
