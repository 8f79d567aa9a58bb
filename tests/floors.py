"""Print pip's constraints for the oldest versions that pyproject.toml allows.

It needs only the standard library, since it runs before anything is installed.
"""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())


def floors(settings: dict[str, Any]) -> dict[str, str]:
    """The floor of each package. Only the tools in the `dev` extra may go without one."""
    project = settings["project"]
    extras = dict(project["optional-dependencies"])
    tools = extras.pop("dev")
    needed = [*settings["build-system"]["requires"], *project["dependencies"]]
    needed += [requirement for extra in extras.values() for requirement in extra]
    found = {
        _name(requirement): floor[1]
        for requirement in (*tools, *needed)
        if (floor := re.search(r">=\s*([\w.]+)", requirement))
    }
    if missing := sorted(set(map(_name, needed)) - {*found, project["name"]}):
        raise ValueError(f"pyproject.toml gives no floor for {', '.join(missing)}.")
    return found


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0]


if __name__ == "__main__":
    oldest = SETTINGS["project"]["requires-python"].removeprefix(">=")
    if not sys.version.startswith(f"{oldest}."):
        sys.exit(f"The floor of Python is {oldest}. Add PYTHON=python{oldest} to the command.")
    print("\n".join(f"{name}=={version}" for name, version in floors(SETTINGS).items()))
