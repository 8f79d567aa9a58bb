import collections
import re
import tomllib

import grimp

from tests.helpers import ROOT

FOLDERS = [path.parent.name for path in (ROOT / "gmis_jax").glob("*/__init__.py")]


def test_no_file_name_stands_twice():
    paths = [p for top in ("gmis_jax", "tests", "benchmarks") for p in (ROOT / top).rglob("*.py")]
    counts = collections.Counter(path.name for path in paths if not path.name.startswith("__"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_tests_mirror_the_folders():
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == {name.lstrip("_") for name in FOLDERS}


def test_no_module_imports_itself_by_way_of_others():
    graph = grimp.build_graph("gmis_jax", cache_dir=None)
    assert [
        (module, imported)
        for module in graph.modules
        for imported in graph.find_modules_directly_imported_by(module)
        if graph.chain_exists(imported, module)
    ] == []


def test_the_documented_order_is_the_enforced_one():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    page = (ROOT / "docs" / "contributing.md").read_text().partition("## Structure")[2]
    cells = re.findall(r"(?m)^\| (`.*?) \|", page.partition("##")[0])
    documented = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    assert documented == [name for layer in reversed(layers) for name in layer.split(" | ")]
