"""MkDocs hooks: notebooks as pages, links into the repository, and formulas as MathML.

Formulas are converted while the site is built, so it needs no script and no network to show them.
What cannot be converted is logged as a warning, which fails a strict build.
"""

import html
import json
import logging
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<!!)\[([^\]\n]+)\]\((?!\w+:)([^)#\s]+)(#[^)\s]*)?\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
PRIME = re.compile(r"<(m[io])(?=>(&#x0203[234];|[′″]))")
PAIRED = {
    r"\lVert": r"\left\|",
    r"\rVert": r"\right\|",
    r"\lvert": r"\left|",
    r"\rvert": r"\right|",
}
log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    for notebook in sorted((ROOT / "examples").glob("*.ipynb")):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        content = "\n\n".join(part for cell in cells for part in _cell(cell))
        files.append(File.generated(config, f"examples/{notebook.stem}.md", content=content))
    return files


def _cell(cell):
    source = "".join(cell["source"])
    yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
    for output in cell.get("outputs", ()):
        data = output.get("data") or {"text/plain": output.get("text", "")}
        data = {kind: "".join(lines) for kind, lines in data.items()}
        if "image/png" in data:
            yield f"![The figure drawn above](data:image/png;base64,{data['image/png'].strip()})"
        elif "text/html" in data:
            yield f'<div class="output">{data["text/html"]}</div>'
        elif "text/markdown" in data:
            yield data["text/markdown"]
        elif "text/latex" in data:
            yield f"$$\n{data['text/latex'].strip().strip('$').strip()}\n$$"
        else:
            yield f'<pre class="output">{html.escape(data["text/plain"])}</pre>'


def on_page_markdown(markdown, page, config, files):
    """Links are written for the repository. Those to its other files have no place on the site."""
    here = Path(page.file.src_uri).parent
    folder = ROOT / (here if page.file.generated_by else "docs" / here)

    def relink(link):
        target = (folder / link[2]).resolve()
        if not target.exists():
            return link[0]  # for MkDocs to report
        if target.is_relative_to(ROOT / "docs"):
            place = target.relative_to(ROOT / "docs")
        elif target.suffix == ".ipynb":
            place = target.relative_to(ROOT).with_suffix(".md")
        else:
            return link[1]
        return f"[{link[1]}]({Path(os.path.relpath(place, here)).as_posix()}{link[3] or ''})"

    return LINK.sub(relink, markdown)


def on_page_content(content, page, config, files):
    def mathml(formula):
        # latex2mathml knows `aligned` only by its other name, and would print a row's spacing.
        latex = html.unescape(formula[2]).replace("{aligned}", "{align*}")
        latex = re.sub(r"\\\\\[[\d.]+(em|ex|pt)\]", r"\\\\", latex)
        # Bars that are not paired are sized one by one, and an exponent shrinks the closing one.
        latex = re.sub(r"(?<!\\left)(?<!\\right)\\[lr][Vv]ert", lambda bar: PAIRED[bar[0]], latex)
        converted = convert(latex, display="block" if formula[1] == "div" else "inline")
        if unknown := re.search(r"\\[a-zA-Z]+", converted):
            log.warning(f"{page.file.src_uri}: cannot show {unknown[0]} in {latex}")
        return f'<{formula[1]} class="formula">{converted}</{formula[1]}>'

    return PRIME.sub(r'<\1 class="prime"', FORMULA.sub(mathml, content))
