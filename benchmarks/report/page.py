"""The page itself. Its text is in `template.md`, where {name} stands for a section's tables."""

import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from . import answers, card, comparisons, costs
from .rows import describe_machine, table

DOCS = Path(__file__).parents[2] / "docs"
# In the order in which they run, with the checks of the answers first, since a fault found there
# voids the rest. Each is named after its script in `sections/`.
SECTIONS = {
    tables.__name__: tables
    for tables in (
        *(answers.reliability, answers.calibration, answers.small_budgets, answers.efficiency),
        *(answers.hyperparameters, answers.paper, costs.device, comparisons.accuracy),
        *(costs.speed, costs.first_run, costs.meshes, answers.aristoff_bangerth, costs.reuse),
        *(costs.survey_line, costs.priors, costs.pools, comparisons.peers),
    )
}


def machine(found: dict[str, Any]) -> str:
    """Which sections were measured together: on one machine, and with the same code."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in filter(found.get, SECTIONS):
        content = found[name]
        hardware, software = describe_machine(content["environment"])
        key = (content["size"], hardware, software, content.get("source", "unknown"))
        groups.setdefault(key, []).append(name)

    def line(key: tuple[str, ...], names: list[str]) -> list[Any]:
        minutes = [found[name].get("minutes") for name in names]
        total = None if None in minutes else round(sum(minutes))
        return [", ".join(f"`{name}`" for name in names), total, *key]

    lines = (line(*group) for group in groups.items())
    return table("Sections|Minutes|Size|Machine|Software|Digest of the code", lines)


def write(results: Path, folder: Path) -> None:
    def save(name: str, figure: Any) -> str:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "figures" / f"{name}.png", dpi=80)
        plt.close(figure)
        return f"![{name.replace('_', ' ')}](figures/{name}.png)"

    found = {path.stem: json.loads(path.read_text()) for path in sorted(results.glob("*.json"))}
    parts = {
        name: tables(found[name]["results"], save) if name in found else "Not run."
        for name, tables in SECTIONS.items()
    }
    parts["gpu"] = card.describe(found.get("gpu"))
    template = Path(__file__).with_name("template.md").read_text()
    (folder / "benchmarks.md").write_text(template.format(machine=machine(found), **parts))
