import re

import matplotlib.pyplot as plt
import pytest

import gmis_jax as gm
from tests.helpers import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.filterwarnings("error::gmis_jax.SamplingWarning")
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    text, namespace = page.read_text(), {"__name__": "example"}
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(example, str(page), "exec"), namespace)
    plt.close("all")


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_interface_page_names_everything_public():
    text = (ROOT / "docs" / "interface.md").read_text()
    members = [
        name
        for kind in (gm.Result, gm.GaussianPrior)
        for name in (*vars(kind), *kind.__annotations__)
    ]
    for name in (
        *gm.__all__,
        *gm.plot.__all__,
        *gm.problems.__all__,
        *gm.kernels.__all__,
        *members,
    ):
        assert name.startswith("_") or re.search(rf"[`.]{name}\b", text), name
