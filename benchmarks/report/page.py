"""The page itself. Its text is in `template.md`, where {name} stands for a section's tables."""

import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from . import answers, comparisons, costs

DOCS = Path(__file__).parents[2] / "docs"
# In the order in which they run. Each is named after its script in `sections/`.
SECTIONS = {
    tables.__name__: tables
    for tables in (
        *(comparisons.accuracy, comparisons.peers, costs.meshes, costs.speed, costs.first_run),
        *(costs.device, answers.reliability, answers.calibration, answers.small_budgets),
        *(answers.efficiency, answers.hyperparameters, answers.paper, answers.aristoff_bangerth),
        *(costs.reuse, costs.survey_line, costs.priors, costs.pools),
    )
}


def machine(found: dict[str, Any]) -> str:
    descriptions = {}
    for name, content in found.items():
        e = content["environment"]
        versions = ", ".join(f"{package} {version}" for package, version in e["versions"].items())
        text = (
            f"Size `{content['size']}`, on {e['devices']} × {e['device']} "
            f"({e['processor']}, {e['cores']} cores), in {e['precision']}, "
            f"with Python {e['python']}, {versions}"
        )
        descriptions.setdefault(text, []).append(name)
    return "\n\n".join(
        text + (f": {', '.join(names)}." if len(descriptions) > 1 else ".")
        for text, names in descriptions.items()
    )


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
    template = Path(__file__).with_name("template.md").read_text()
    (folder / "benchmarks.md").write_text(template.format(machine=machine(found), **parts))
