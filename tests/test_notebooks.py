"""The notebooks in examples/ run cleanly, and what is stored in them is fit to show.

`python tests/test_notebooks.py` runs them and stores their outputs.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parent.parent / "examples").glob("*.ipynb"))
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(notebook):
    """Run in this interpreter, whatever kernels, profiles and backend the user has."""
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook, manager, timeout=600, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # kernels that start side by side can pick the same TCP port
            manager.transport, manager.ip = "ipc", f"{folder}/kernel"
        own = {"IPYTHONDIR": folder, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        return client.execute(cwd=folder, env=os.environ | own, cleanup_kc=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def complaints(notebook):
    """Errors, and whatever went to stderr, as warnings do."""
    found = outputs(notebook)
    return [out for out in found if out.output_type == "error" or out.get("name") == "stderr"]


def pictures(notebook):
    return [out.data for out in outputs(notebook) if "image/png" in out.get("data", ())]


def statuses(notebook):
    """The statuses and verdicts in the outputs, on which a lesson's text relies."""
    words = r"\b(optimal|stationary|unbounded|no_equilibrium|\w+_limit|numerical_error|unknown"
    words += r"|not_monotone|strongly_monotone|True|False)\b"
    texts = (out.get("text") or out.data.get("text/plain", "") for out in outputs(notebook))
    return [found for text in texts if (found := set(re.findall(words, text)))]


def test_there_are_eight_lessons():
    assert [path.name[0] for path in NOTEBOOKS] == list("12345678")


@each_notebook
def test_a_notebook_runs_without_complaint_and_agrees_with_what_is_stored(path):
    stored, fresh = nbformat.read(path, 4), execute(nbformat.read(path, 4))
    assert not complaints(fresh)
    assert len(pictures(fresh)) == len(pictures(stored))
    assert statuses(fresh) == statuses(stored)


@each_notebook
def test_a_stored_notebook_is_whole_small_and_names_no_machine(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) and not complaints(notebook)
    assert path.stat().st_size < 150_000
    assert notebook.metadata == METADATA and not any(cell.metadata for cell in notebook.cells)
    for data in pictures(notebook):
        del data["image/png"]
    assert not re.findall(r"/(?:home|root|tmp|work|Users)/|site-packages|0x\w{8}", str(notebook))


def test_a_warning_and_an_error_are_both_noticed():
    notebook = new_notebook(cells=[new_code_cell("import warnings; warnings.warn('stray')")])
    notebook.cells.append(new_code_cell("1 / 0"))
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        execute(notebook)
    warning, error = complaints(notebook)
    assert "stray" in warning.text and error.ename == "ZeroDivisionError"


def store(path):
    notebook = execute(nbformat.read(path, 4))
    if complaints(notebook):
        raise SystemExit(f"{path.name} was not stored: {complaints(notebook)}")
    notebook.metadata = METADATA
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type == "code":  # a progress bar leaves an empty output behind
            cell.outputs = [out for out in cell.outputs if out.get("data", True)]
    for data in pictures(notebook):
        image = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("RGB")
        palette = image.quantize(256, Image.Quantize.MAXCOVERAGE)
        palette.save(buffer := io.BytesIO(), "png", optimize=True)
        data["image/png"] = base64.b64encode(buffer.getvalue()).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        store(path)
        print(f"stored {path.name}")
