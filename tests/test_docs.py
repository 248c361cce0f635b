"""The README and the manual: their snippets run, and print what they say they print.

A page's ```python blocks run in order, in one namespace. A ```py block is a fragment, and does not
run. In `print(...)  # text`, the comment must be the output, which `: a remark` may follow.
Each recipe runs with only the imports before it.
"""

import ast
import contextlib
import io
import re
import sys
import textwrap
from pathlib import Path

import pytest

import vicon

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return list(BLOCK.finditer(page.read_text(encoding="utf-8")))


def run_snippets(page, chosen=None):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in chosen or blocks(page):
        # Padded, so that a traceback gives the line in the page.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        lines = source.encode().split(b"\n")
        for statement in ast.parse(source, str(page)).body:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(ast.Module([statement], []), str(page), "exec"), namespace)
            comment = lines[statement.end_lineno - 1][statement.end_col_offset :].decode()
            if ast.unparse(statement).startswith("print(") and "#" in comment:
                shown, printed = squeezed(comment.split("#", 1)[1]), squeezed(output.getvalue())
                assert shown == printed or shown.startswith(printed + ": "), (
                    f"{page.name}:{statement.end_lineno} prints {printed!r}, but shows {shown!r}. "
                    "A comment beside print() is its output; a remark may follow after ': '."
                )


def squeezed(text):
    return " ".join(text.split())


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page != RECIPES],
    ids=lambda page: page.name,
)
def test_snippets_run_and_print_what_they_show(page, elsewhere):
    run_snippets(page)


@pytest.mark.parametrize("number", range(1, len(blocks(RECIPES))))
def test_a_recipe_runs_on_its_own(number, elsewhere):
    found = blocks(RECIPES)
    run_snippets(RECIPES, [found[0], found[number]])


def test_the_manual_is_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 18_000


def test_the_api_page_has_every_public_name():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    assert [name for name in vicon.__all__ if f"vicon.{name}" not in listed] == []


def test_a_wrong_output_is_caught_at_its_line(elsewhere):
    page = elsewhere / "page.md"
    page.write_text(
        "```python\nx = 1\nprint(x)  # 1: right\n```\n"
        "```py\nnot run\n```\n"
        "- item\n\n    ```python\n    print(x + 1)  # 21\n    ```\n"
    )
    with pytest.raises(AssertionError, match="page.md:11 prints '2', but shows '21'"):
        run_snippets(page)
