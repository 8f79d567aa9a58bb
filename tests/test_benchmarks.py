import json
import runpy
import sys

import numpy as np
import pytest

from benchmarks import aristoff_bangerth, harness, report
from benchmarks.__main__ import is_done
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
    assert (folder / "benchmarks.md").read_text().count("Not run.") == 12


@pytest.mark.parametrize(
    "name",
    [
        "efficiency",
        "paper",
        "calibration",
        "reliability",
        "speed",
        "device",
        "peers",
        "accuracy",
        "meshes",
        "hyperparameters",
        "priors",
        "pools",
    ],
)
@pytest.mark.slow
def test_each_script_runs_and_reports(name, tmp_path, monkeypatch):
    run_script(name, tmp_path, monkeypatch)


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
