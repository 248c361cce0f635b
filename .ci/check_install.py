"""Install the last commit as a wheel and from a git URL, each into a clean environment, and use it.

Everything happens in a temporary folder, so the checkout cannot stand in for a missing file.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

WITHOUT_EXTRAS = """
import importlib, importlib.metadata, importlib.util, pathlib, pkgutil, sys
import cvxpy as cp
import vicon as vc

home = pathlib.Path(vc.__file__).parent
assert home.is_relative_to(sys.prefix) and (home / "py.typed").exists(), home
for name in ("matplotlib", "dask", "distributed", "IPython", "pandas"):
    assert importlib.util.find_spec(name) is None, f"{name} is installed"
for module in pkgutil.walk_packages(vc.__path__, "vicon."):
    if not module.name.startswith("vicon.plot"):
        importlib.import_module(module.name)

x, target = cp.Variable(), cp.Parameter(value=1.0)
results = vc.sweep(vc.VI({x: x - target}), {target: [2.0, 3.0]})
assert [round(result[x], 6) for result in results] == [2, 3]
assert "optimal" in results[0]._repr_html_()
assignment = vc.traffic.assign(vc.traffic.nguyen_dupuis(), verbose=False)
assert assignment.status == "optimal"
assert vc.__version__ == importlib.metadata.version("vicon-games")
assert round(results[0].to_dict()["variables"][x.name()], 6) == 2
for export in (results[0].to_pandas, lambda: vc.to_pandas(results), assignment.to_pandas):
    try:
        export()
    except ImportError as error:
        assert "pip install pandas" in str(error), error
    else:
        sys.exit("to_pandas worked without pandas")
try:
    importlib.import_module("vicon.plot").convergence(results[0])
except ImportError as error:
    assert "pip install" in str(error), error
    print("Without matplotlib, vicon.plot fails:", error)
else:
    sys.exit("vicon.plot drew without matplotlib")
"""

WITH_EXTRAS = """
import cvxpy as cp
import matplotlib
import vicon as vc

matplotlib.use("agg")
x, target = cp.Variable(2, name="x"), cp.Parameter(name="target")
results = vc.sweep(vc.VI({x: x - target}, labels={x: ["a", "b"]}), {target: [2.0, 3.0]})
assert vc.to_pandas(results)["x[b]"].round(6).tolist() == [2, 3]
assert list(results[0].to_pandas(x).index) == ["a", "b"]
vc.plot.convergence(results[0])
print("With the extras, tables and plots work.")
"""


def run(*command, **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(command, check=True, env=environment, text=True, **options).stdout


def pip(python, action, *arguments):
    run(python, "-m", "pip", action, "--quiet", "--disable-pip-version-check", *arguments)


def clean_python(folder):
    run(sys.executable, "-m", "venv", folder)
    return folder / "bin" / "python"


def use(python, readme):
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    shown = re.findall(r"^print\(.*\)  # (.*)$", example, re.MULTILINE)
    printed = run(python, "-W", "error", "-c", example, stdout=subprocess.PIPE)
    print(printed, end="", flush=True)
    if not shown or printed.splitlines() != shown:
        sys.exit(f"The README shows {shown}.")
    run(python, "-c", WITHOUT_EXTRAS)


def main():
    with tempfile.TemporaryDirectory() as name:
        os.chdir(folder := Path(name))
        run("git", "clone", "--quiet", ROOT, "source")
        readme = (folder / "source" / "README.md").read_text(encoding="utf-8")

        print("== From a wheel", flush=True)
        python = clean_python(folder / "from-wheel")
        pip(python, "wheel", "--no-deps", "--wheel-dir", "wheels", "./source")
        pip(python, "install", *(folder / "wheels").glob("*.whl"))
        use(python, readme)

        print("== From the wheel, with the extras", flush=True)
        pip(python, "install", f"{next((folder / 'wheels').glob('*.whl'))}[pandas,plot]")
        run(python, "-c", WITH_EXTRAS)

        print("== From a git URL", flush=True)
        python = clean_python(folder / "from-git")
        pip(python, "install", f"git+{(folder / 'source').as_uri()}")
        use(python, readme)


if __name__ == "__main__":
    main()
