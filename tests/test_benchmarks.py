import json
import re
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import harness, rivals
from benchmarks.__main__ import is_done
from benchmarks.checks import scorecard
from benchmarks.problems import by_name, cases
from benchmarks.problems.random_problems import random_problem
from benchmarks.report import comparisons, page
from benchmarks.rivals.least_squares import least_squares
from benchmarks.sections import aristoff_bangerth, calibration, first_run, peers, reliability
from benchmarks.unfinished import Journal
from gmis_jax.problems import _darcy
from tests.helpers import standard_normal

NAMES = tuple(page.SECTIONS)


def run_script(name, folder, monkeypatch, *options):
    def here(function, *arguments, limit=None):
        return function(*arguments)

    # A new process for each measurement would be slow, so that is tested once on its own.
    monkeypatch.setattr(harness, "in_new_process", here)
    monkeypatch.setattr(sys, "argv", [name, "--size", "tiny", "--out", str(folder), *options])
    monkeypatch.delitem(sys.modules, f"benchmarks.sections.{name}", raising=False)
    runpy.run_module(f"benchmarks.sections.{name}", run_name="__main__")
    content = json.loads((folder / f"{name}.json").read_text())
    assert content["environment"]["device"]
    assert content["results"]
    page.write(folder, folder)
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


def check_reliability(rows):
    (row,) = rows
    assert 0 < row["evaluations"] <= 4000


def check_speed(rows):
    by_measure = {row["measure"]: row for row in rows}
    assert len(by_measure) == 5
    assert all(np.isfinite(row["ratio"]) for row in rows)
    # That one is a difference of two times, which noise can make negative.
    assert all(row["ratio"] > 0 for row in rows if row["measure"] != "overhead")
    # Eight solves of 20 ms on two workers.
    assert by_measure["two_workers"]["seconds"] > 0.08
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
    assert row["seconds"] > 0
    if "nuts_seconds" in row:
        assert row["ratio"] * row["nuts_seconds"] == pytest.approx(row["seconds"], rel=0.01)


def check_device(results):
    (row,) = results["runs"]
    assert is_near(row)
    drawing = row["phases"]["sampling"]
    assert drawing["copies"] == drawing["frozen_calls"] + 2


def check_peers(rows):
    # One Laplace fit holds one of the two modes.
    assert {row["sampler"]: row["wrong"] for row in rows} == {"Auto": False, "Laplace pCN": True}
    assert rows[0]["ess"] >= 10_000
    assert all(row["solves_to_400"] < row["solves_to_10000"] for row in rows)


def check_accuracy(rows):
    assert len({row["sampler"] for row in rows}) == 4
    assert all(map(is_near, rows))


def check_small_budgets(rows):
    (row,) = rows
    assert row["solves"] == row["budget"] == 300
    assert is_near(row)
    assert abs(row["evidence_score"]) < 4.5


def check_meshes(rows):
    exact, approximate, pcn, walk = rows
    assert max(exact["mean_error"], approximate["mean_error"]) < 0.2
    assert max(pcn["efficiency"], walk["efficiency"]) < exact["efficiency"]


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


def test_the_first_run_is_timed_whole_on_the_readmes_example(monkeypatch):
    def sample(prior, likelihood, draws, **options):
        assert (prior.shape, len(likelihood.data), draws) == ((100,), 5, 20_000)
        clock.seconds += 7

    clock = SimpleNamespace(seconds=100.0, perf_counter=lambda: clock.seconds)
    monkeypatch.setattr(harness, "time", clock)
    monkeypatch.setattr("gmis_jax.sample", sample)
    assert first_run.ours(0) == 7


def result_of(draws):
    """As much of a result as the scripts read."""
    return SimpleNamespace(
        draws=draws.reshape(4, -1, draws.shape[-1]),
        sample_stats={"mode": np.zeros(len(draws), int)},
        **dict.fromkeys(("modes", "warnings"), ()),
        **dict.fromkeys(("pareto_k", "log_evidence", "_smallest_basin")),
    )


@pytest.mark.parametrize(
    ("gain", "spread", "failing"),
    [
        (0.8, 0.2**0.5, set()),
        (0.8, 0.1, {"first point", "middle point", "last point", "mean", "misfit"}),
        (0, 1, {"misfit"}),
    ],
    ids=["exact", "too narrow", "the prior"],
)
def test_calibration_fails_only_the_draws_that_are_biased(gain, spread, failing, monkeypatch, seed):
    generator = np.random.default_rng([seed, 1])

    def sample(prior, likelihood, **options):
        return result_of(generator.normal(gain * likelihood.data, spread, (100, 3))), 0.0

    model = calibration.Model(standard_normal(3), lambda u: u, 0.5)
    monkeypatch.setitem(calibration.MODELS, "direct", lambda: model)
    monkeypatch.setattr(harness, "timed_sample", sample)
    rows = calibration.calibrated("direct", 120, seed)
    assert {row["quantity"] for row in rows if row["p"] < 1e-5} == failing


@pytest.mark.parametrize(
    ("shift", "spread", "is_right"), [(0, 1, True), (0.3, 1, False), (0, 0.7, False)]
)
def test_reliability_fails_a_wrong_mean_or_sd(shift, spread, is_right, seed):
    problem = next(p for p in map(random_problem, range(99)) if p.traits["modes"] == 1)
    answer, rotation = problem.answer, problem.shapes.rotation[: problem.traits["informed"]]
    scores = np.random.default_rng(seed).normal(shift, spread, (4000, len(rotation)))
    row = reliability.judged(problem, result_of((answer.mean + answer.std * scores) @ rotation))
    assert row["is_right"] == is_right
    assert (row["mean_error"], row["std_error"]) == pytest.approx((shift, 1 - spread), abs=0.08)


def test_reliability_fails_a_lost_mode():
    problem = next(p for p in map(random_problem, range(99)) if p.traits["modes"] == 2)
    result = result_of(np.tile(problem.shapes.centres[0] @ problem.shapes.rotation, (400, 1)))
    result._smallest_basin = 0.0
    row = reliability.judged(problem, result)
    assert (row["is_right"], row["is_excused"]) == (False, False)
    assert row["missed_weight"] == pytest.approx(problem.answer.mode_weights[1])


def test_the_scorecard_shows_what_a_mechanism_buys_and_skips_one_that_is_not_used():
    whole, without = scorecard.of_problem(("plateau", True), 1, ["tail_probes", "network"], 8000)
    assert (whole["is_right"], without["without"]) == (True, "tail_probes")
    assert without["std_error"] > whole["std_error"]


def test_the_manual_says_why_each_mechanism_stays():
    text = (page.DOCS / "contributing.md").read_text()
    assert sorted(re.findall(r"(?m)^\| `(\w+)` \| [^|]+ \| [^|]+ \|$", text)) == sorted(
        scorecard.SWITCHES
    )


def test_a_measurement_in_a_new_process():
    assert harness.in_new_process(rivals.is_installed, "Auto") is True
    assert harness.in_new_process(rivals.is_installed, "Auto", limit=0.001) is None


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
    results = run_script("aristoff_bangerth", tmp_path, monkeypatch, "--ab-data", str(tmp_path))
    auto, walk = results["runs"]
    assert (auto["sampler"], walk["sampler"]) == ("Auto", "random walk")
    assert 0 < auto["evaluations"] <= walk["evaluations"] == 600
    # The walk starts at the made-up mean, while the prior's is 400 times that.
    assert 0 < walk["median_error"] < 1
    assert walk["median_error"] < walk["worst_precise_error"]
    np.savetxt(tmp_path / "testing" / "output.0.z.txt", outputs + 1e-6)
    with pytest.raises(RuntimeError, match="misses the test vectors by 1e-06"):
        run_script("aristoff_bangerth", tmp_path, monkeypatch, "--ab-data", str(tmp_path))


def test_its_solver_agrees_with_finite_differences():
    cells = 0.2 * np.arange(8)[:, None] - 0.1 * np.arange(8)
    on_nodes = np.minimum(np.arange(113) // 14, 7)
    expected = _darcy.pressure(cells[np.ix_(on_nodes, on_nodes)])[8:-1:8, 8:-1:8]
    np.testing.assert_allclose(
        aristoff_bangerth.Poisson()(cells.T.ravel()).reshape(13, 13), expected, rtol=0.03
    )


def test_the_committed_report_is_the_one_that_the_results_give(tmp_path):
    page.write(harness.RESULTS, tmp_path)
    assert (tmp_path / "benchmarks.md").read_text() == (page.DOCS / "benchmarks.md").read_text()


@pytest.mark.parametrize("name", ["accuracy", "peers"])
def test_the_readme_repeats_the_reports_headlines(name):
    rows = json.loads((harness.RESULTS / f"{name}.json").read_text())["results"]
    headline = getattr(comparisons, f"{name}_headline")(rows)
    assert headline in (page.DOCS.parent / "README.md").read_text()


def test_a_section_is_done_only_for_the_same_code_options_and_device(tmp_path):
    path, script = tmp_path / "accuracy.json", tmp_path / "accuracy.py"

    def stamp(*options, device="cpu"):
        return harness.stamp(script, harness.options().parse_args(options), device)

    script.write_text("")
    assert not is_done(path, stamp())
    path.write_text(json.dumps(stamp() | {"results": []}))
    assert is_done(path, stamp())
    # Neither bears on this section's results.
    assert is_done(path, stamp("--workers=1", "--ab-data=files"))
    for option in ("--size=quick", "--seeds=1", "--first=0", "--freyberg=model.py"):
        assert not is_done(path, stamp(option))
    assert not is_done(path, stamp(device="Tesla T4"))
    assert not is_done(path, stamp() | {"source": "other"})
    script.write_text("# edited")
    assert not is_done(path, stamp())


def test_a_stopped_section_repeats_no_measurement_of_the_same_code(tmp_path, monkeypatch):
    def measured(source, limit):
        journal = Journal(tmp_path / "peers.unfinished", {"source": source})
        monkeypatch.setattr(harness, "_journal", journal)
        return harness.in_new_process(rivals.is_installed, "Auto", limit=limit)

    assert measured("old", None) is True
    # No new process could answer so soon.
    assert measured("old", 0.001) is True
    assert measured("new", 0.001) is None


def test_a_rivals_cost_is_its_start_up_and_then_its_rate():
    totals = np.array([10.0, 12, 14, 16])
    assert [peers.cost_to(share, totals) for share in (0.01, 0.5, 1, 2)] == [10, 12, 16, 24]
    assert peers.cost_to(3, totals[:1]) == 30


@pytest.mark.parametrize(
    ("errors", "solves"),
    [
        ((0.3, 0.075, 0.05), 320),
        ((0.1, 0.1, 0.1), 100),
        ((0.1, 0.1, 0.2), None),
        ((0.1, 0.3, 0.075), 3200),
    ],
)
def test_the_solves_to_a_good_error_are_those_from_which_it_stays_good(errors, solves):
    rows = [{"budget": 100 * 10**i, "mean_error": own} for i, own in enumerate(errors)]
    assert comparisons.solves_to_good(rows) == solves


@pytest.mark.parametrize("name", list(rivals.APPROXIMATIONS))
def test_each_approximate_rival_is_right_for_a_linear_model(name, linear):
    pytest.importorskip(rivals.package_of(name))
    problem = least_squares(linear.prior, linear.likelihood)
    latents = rivals.APPROXIMATIONS[name](problem, 24_000, np.random.default_rng(0))
    errors = cases.typical_errors(linear.answer, problem.fields(latents))
    # Each has 4,000 members or more, whose own noise also enters the gain.
    assert max(errors.values()) < 4.5 / 4000**0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beam", "basin", "river"])
def test_a_profiles_answer_is_near_its_laplace_fit(name):
    case = by_name.case_of(name)
    problem = least_squares(case.prior, case.likelihood)
    method = rivals.APPROXIMATIONS["Gauss–Newton, differences"]
    fields = problem.fields(method(problem, 2000, np.random.default_rng(0)))
    assert is_near(cases.typical_errors(case.answer, fields))
