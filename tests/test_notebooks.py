"""The notebooks' cells, and the first of them in new environments."""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests import floors
from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OLDEST_JAX = floors.floors(floors.SETTINGS)["jax"]
NEXT_CELL = "import gmis_jax as gm; print(gm.GaussianPrior.independent([0, 0], 1).shape)"


def code_cells(path):
    return [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


def first_cell(path=NOTEBOOKS[0], **settings):
    text = "".join(code_cells(path)[0]["source"])
    for name, value in settings.items():
        text, count = re.subn(rf"(?m)^{name} = .*", f"{name} = {value!r}", text)
        assert count == 1
    return text


class Environment:
    """A virtual environment that holds only pip."""

    def __init__(self, folder, **variables):
        venv.create(folder, with_pip=True, symlinks=True)
        self.python = folder / "bin" / "python"
        inherited = {name: value for name, value in os.environ.items() if name[:6] != "PYTHON"}
        # Compiling every installed file would double the time.
        self.variables = inherited | {"PIP_COMPILE": "false"} | variables

    def run(self, *arguments, folder=None):
        command, options = [self.python, *arguments], {"capture_output": True, "text": True}
        return subprocess.run(command, cwd=folder, env=self.variables, **options)

    def pip(self, *arguments):
        done = self.run("-m", "pip", *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def as_one_kernel(self, *cells, folder):
        """Like a kernel, `python -c` imports from its folder before the installed packages."""
        return self.run("-c", "\n".join(cells), folder=folder)


def write_wheel(folder, name, version, *requirements):
    """An empty package, which is enough for pip to resolve and install."""
    details = [f"Name: {name}", f"Version: {version}"]
    details += [f"Requires-Dist: {requirement}" for requirement in requirements]
    files = {
        "METADATA": "\n".join(["Metadata-Version: 2.1", *details]),
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any",
        "RECORD": "",
    }
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for file, text in files.items():
            wheel.writestr(f"{name}-{version}.dist-info/{file}", text)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_has_no_outputs_and_the_common_first_cell(path):
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells(path))
    assert first_cell(path, EXTRA_PACKAGES=[]) == first_cell(EXTRA_PACKAGES=[])


@pytest.mark.slow
@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=1200)
    assert any(cell.get("outputs") for cell in notebook.cells)


def test_the_first_cell_knows_the_floor_of_jax():
    assert f'\nOLDEST_JAX = "{OLDEST_JAX}"\n' in first_cell()


@pytest.mark.slow
def test_the_first_cell_installs_from_beside_a_clone_or_inside_it(tmp_path):
    environment, clone = Environment(tmp_path / "venv"), tmp_path / "content" / "gmis_jax"
    for name in ("gmis_jax", "notebooks"):
        shutil.copytree(ROOT / name, clone / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    # Only the first finds the environment empty, which spares installing the dependencies again.
    for folder, earlier_cell in [
        (clone.parent, ""),
        (clone.parent, "import gmis_jax"),
        (clone, ""),
        (clone / "notebooks", ""),
    ]:
        done = environment.as_one_kernel(earlier_cell, first_cell(), NEXT_CELL, folder=folder)
        assert done.stdout.endswith("(2,)\n"), (folder, done.stderr)
        assert "Successfully uninstalled" in environment.pip("uninstall", "--yes", "gmis_jax")


@pytest.mark.slow
def test_the_first_cell_keeps_the_jax_that_is_there_and_names_what_stops_it(tmp_path):
    environment = Environment(tmp_path / "venv", PIP_NO_INDEX="1", PIP_FIND_LINKS=str(tmp_path))
    for version in ("0.7.2", OLDEST_JAX, "99.0"):
        write_wheel(tmp_path, "jax", version)
    write_wheel(tmp_path, "gmis_jax", "0.1", f"jax>={OLDEST_JAX}")
    write_wheel(tmp_path, "demanding", "1.0", "jax>=99")
    wheel = "gmis_jax-0.1-py3-none-any.whl"

    def refusal(**settings):
        before = environment.pip("freeze")
        done = environment.as_one_kernel(first_cell(**settings), folder=tmp_path)
        assert environment.pip("freeze") == before
        return done.stderr.partition("RuntimeError: ")[2]

    assert "set SOURCE" in refusal()
    environment.pip("install", "jax==0.7.2")
    assert f"JAX 0.7.2 is too old: gmis_jax needs {OLDEST_JAX}" in refusal(SOURCE=wheel)
    environment.pip("install", f"jax=={OLDEST_JAX}")
    assert "depends on jax>=99" in refusal(SOURCE=wheel, EXTRA_PACKAGES=["demanding"])
    environment.pip("install", tmp_path / wheel)
    assert "depends on jax>=99" in refusal(EXTRA_PACKAGES=["demanding"])
