import json
import re
import runpy
import sys

import numpy as np
import pytest
from scipy.stats import chisquare

from benchmarks import harness, report
from benchmarks.__main__ import NAMES, is_done
from benchmarks.checks import scorecard
from benchmarks.sections import aristoff_bangerth
from gmis_jax.problems import _darcy


def run_script(name, folder, monkeypatch, *options):
    def here(module, function, *arguments, limit=None):
        return getattr(__import__(f"benchmarks.{module}", fromlist=[function]), function)(
            *arguments
        )

    # A new process for each measurement would be slow, so that is tested once on its own.
    monkeypatch.setattr(harness, "in_new_process", here)
    monkeypatch.setattr(sys, "argv", [name, "--size", "tiny", "--out", str(folder), *options])
    monkeypatch.delitem(sys.modules, f"benchmarks.{name}", raising=False)
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    content = json.loads((folder / f"{name}.json").read_text())
    assert content["environment"]["device"]
    assert content["results"]
    report.write(folder, folder)
    assert (folder / "benchmarks.md").read_text().count("Not run.") == len(NAMES) - 1
    return content["results"]


def is_near(row):
    """Within about five standard errors of a tiny run, which a lost mode is far beyond."""
    return row["mean_error"] < 0.4 and row["std_error"] < 0.3


def check_efficiency(rows):
    assert [row["derivatives"] for row in rows] == [True, False]
    for row in rows:
        assert is_near(row)
        assert 100 < row["efficiency"] * row["evaluations"] / 1000 < 2 * row["draws"]


def check_paper(rows):
    by_scheme = {row["scheme"]: row for row in rows}
    assert list(by_scheme) == ["prior", "pCN", "one Gaussian", "mixture", "Auto"]
    assert by_scheme["prior"]["acceptance"] < 0.1 < 0.7 < by_scheme["Auto"]["acceptance"]
    assert by_scheme["prior"]["warned"]
    assert is_near(by_scheme["Auto"])


def check_calibration(rows):
    assert len(rows) == 5
    for row in rows:
        assert sum(row["counts"]) == row["runs"] == 2
        assert row["p"] == pytest.approx(chisquare(row["counts"]).pvalue, rel=1e-3)


def check_reliability(rows):
    (row,) = rows
    assert 0 < row["evaluations"] <= 4000
    assert row["is_right"] == (
        "missed_basin" not in row
        and max(row["mean_error"], row["std_error"], 3 * row["weight_error"]) < 0.15
    )


def check_speed(rows):
    by_measure = {row["measure"]: row for row in rows}
    assert len(by_measure) == 6
    assert all(np.isfinite(row["ratio"]) for row in rows)
    # A tenth of the noise.
    assert by_measure["heat_solver"]["error"] < 0.01


def check_reuse(rows):
    (row,) = rows
    assert (row["budget"], row["mean_error"] < 0.15) == (120, True)


def check_survey_line(rows):
    (row,) = rows
    # The prior's intervals are 3.3 wide.
    assert (row["soundings"], row["width"] < 2.5, row["coverage"] > 0.7) == (2, True, True)


def check_first_run(rows):
    (row,) = rows
    assert np.isfinite(row["seconds"])


def check_device(results):
    (row,) = results["runs"]
    assert is_near(row)
    drawing = row["phases"]["sampling"]
    assert drawing["copies"] == drawing["frozen_calls"] + 2


def check_peers(rows):
    # One Laplace fit holds one of the two modes.
    assert {row["sampler"]: row["wrong"] for row in rows} == {"Auto": False, "Laplace pCN": True}


def check_accuracy(rows):
    assert {row["sampler"] for row in rows} == {"Auto", "Laplace pCN"}
    assert all(map(is_near, rows))


def check_small_budgets(rows):
    (row,) = rows
    assert row["solves"] == row["budget"] == 300
    assert is_near(row)
    assert abs(row["evidence_score"]) < 4.5


def check_meshes(rows):
    auto, mixture, walk = rows
    assert is_near(auto)
    # At this size the paper's sampler has had too few draws to adapt.
    assert auto["acceptance"] > 0.5 > mixture["acceptance"] > 0
    assert walk["efficiency"] < auto["efficiency"]


def check_hyperparameters(rows):
    (row,) = rows
    # The prior is a poor proposal here, which the script must show.
    assert row["warned"]
    assert row["efficiency"] < 100
    assert not is_near(row)


def check_priors(rows):
    assert [(row["points"], row["error"]) for row in rows] == [(100, 0)]


def check_pools(rows):
    assert [row["phase"] for row in rows] == ["warm-up", "after it"]
    assert rows[1]["solves"] == 40
    assert all(0 < row["busy"] <= 1 for row in rows)


CHECKS = {name[6:]: check for name, check in dict(vars()).items() if name.startswith("check_")}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "aristoff_bangerth"])
def test_each_script_measures_what_it_reports(name, tmp_path, monkeypatch):
    CHECKS[name](run_script(name, tmp_path, monkeypatch))


def test_the_scorecard_shows_what_a_mechanism_buys_and_skips_one_that_is_not_used():
    whole, without = scorecard.of_problem(("plateau", True), 1, ["tail_probes", "network"], 8000)
    assert (whole["is_right"], without["without"]) == (True, "tail_probes")
    assert without["std_error"] > whole["std_error"]


def test_the_manual_says_why_each_mechanism_stays():
    page = (report.DOCS / "contributing.md").read_text()
    assert sorted(re.findall(r"(?m)^\| `(\w+)` \| [^|]+ \| [^|]+ \|$", page)) == sorted(
        scorecard.SWITCHES
    )


def test_a_measurement_in_a_new_process():
    assert harness.in_new_process("peers", "is_installed", "Auto") is True
    assert harness.in_new_process("peers", "is_installed", "Auto", limit=0.001) is None


@pytest.mark.slow
def test_the_outside_benchmark_runs_on_made_up_files(tmp_path, monkeypatch):
    (tmp_path / "testing").mkdir()
    outputs = aristoff_bangerth.Poisson()(np.zeros(64))
    np.savetxt(tmp_path / "testing" / "input.0.txt", np.ones(64))
    for name in ("testing/output.0.z.txt", "z_hat.txt"):
        np.savetxt(tmp_path / name, outputs)
    means = np.column_stack([np.arange(64), np.ones(64), np.full(64, 1e-4)])
    np.savetxt(
        tmp_path / "posterior_means.csv", means, delimiter=",", header="k,mean_theta,two_sigma"
    )
    run_script("aristoff_bangerth", tmp_path, monkeypatch, "--data", str(tmp_path))


def test_its_solver_agrees_with_finite_differences():
    cells = 0.2 * np.arange(8)[:, None] - 0.1 * np.arange(8)
    on_nodes = np.minimum(np.arange(113) // 14, 7)
    expected = _darcy.pressure(cells[np.ix_(on_nodes, on_nodes)])[8:-1:8, 8:-1:8]
    np.testing.assert_allclose(
        aristoff_bangerth.Poisson()(cells.T.ravel()).reshape(13, 13), expected, rtol=0.03
    )


def test_the_committed_report_is_the_one_that_the_results_give(tmp_path):
    report.write(harness.RESULTS, tmp_path)
    assert (tmp_path / "benchmarks.md").read_text() == (report.DOCS / "benchmarks.md").read_text()


def test_the_readme_repeats_the_reports_table_of_rivals():
    rows = json.loads((harness.RESULTS / "peers.json").read_text())["results"]
    assert report.headline(rows) in (report.DOCS.parent / "README.md").read_text()


def test_a_section_is_done_only_for_this_code_and_size(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "in_new_process", lambda _, __, size: harness.stamp(size))
    path = tmp_path / "speed.json"
    assert not is_done(path, "full")
    path.write_text(json.dumps(harness.stamp("full") | {"results": []}))
    assert is_done(path, "full")
    assert not is_done(path, "quick")
    path.write_text(json.dumps(harness.stamp("full") | {"source": "other"}))
    assert not is_done(path, "full")
