"""`make gpu`, on a CPU. Every figure that stands for a card's here is made up."""

import dataclasses
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import harness, rivals
from benchmarks.gpu import schedule, workloads
from benchmarks.report import page
from tests.helpers import ROOT

# What the command must do without.
ABSENT = (
    *("arviz", "astropy", "blackjax", "cloudpickle", "dageo", "dask", "distributed", "h5netcdf"),
    *("h5py", "hypothesis", "loky", "matplotlib", "mt_metadata", "nautilus", "pint", "xarray"),
)
CARD = {
    "platform": "gpu",
    "device": "Made-up card",
    "devices": 1,
    "processor": "Made-up processor",
    "cores": 2,
    "python": "3.12",
    "precision": "float32",
    "versions": {"jax": "0.11"},
}


@pytest.fixture
def run_bare(tmp_path):
    """Run Python so that neither it nor its children can import what is `ABSENT`."""
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))\n"
    )
    variables = os.environ | {
        "PYTHONPATH": str(tmp_path),
        "JAX_PLATFORMS": "cpu",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)

    return run


def read_record(folder):
    return json.loads((folder / "gpu.json").read_text())


def list_statuses(folder):
    return [job["status"] for job in read_record(folder)["jobs"]]


@pytest.mark.slow
def test_the_command_runs_on_a_cpu_with_no_optional_package(run_bare, tmp_path):
    options = ("--cpu", "--size", "tiny", "--only", "field", "emulated", "survey")
    done = run_bare("-m", "benchmarks.gpu", *options, "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert list_statuses(tmp_path) == ["right"] * 3
    assert read_record(tmp_path)["environment"]["platform"] == "cpu"


@pytest.mark.slow
def test_every_case_is_built_with_no_optional_package(run_bare):
    done = run_bare(
        "-c",
        "from benchmarks.gpu import schedule, workloads\n"
        "for build in workloads.WORKLOADS.values(): build(workloads.SIZES['tiny'])\n"
        "print([job['status'] for job in schedule.plan_jobs(['counts'], 'cpu')])",
    )
    assert done.stdout.strip() == "['not run', 'not installed']", done.stderr


@pytest.mark.slow
def test_pytest_skips_what_needs_a_missing_package(run_bare):
    files = ("tests/diagnostics/test_diagnostics.py", "tests/base/test_compiling.py")
    done = run_bare("-m", "pytest", "-q", "-rs", "-p", "no:cacheprovider", *files)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "arviz is not installed" in done.stdout
    assert " passed" in done.stdout


def find_faults(result, answer, **options):
    verdict = workloads.judge(workloads.Workload(None, [answer], **options), [result])
    return {fault.partition(" is ")[0] for fault in verdict["faults"]}


def test_each_check_of_exact_draws_can_fail(linear, linear_result):
    result, answer = linear_result, linear.answer

    def find_with(**changes):
        return find_faults(dataclasses.replace(result, **changes), answer)

    at_one_point = np.eye(len(answer.std))[7] * answer.std
    assert find_with() == set()
    assert find_with(draws=result.draws + 0.2 * at_one_point) == {"mean_error"}
    assert find_with(_mean=result.mean() + 0.2 * at_one_point) == {"mean_error"}
    assert find_with(_std=result.std() + 0.3 * at_one_point) == {"std_error"}
    assert find_with(_std=result.std() * np.nan) == {"mean_error", "std_error"}
    assert find_with(log_evidence=result.log_evidence + 0.2) == {"evidence_error"}
    assert find_with(log_evidence=np.nan) == {"evidence_error"}
    assert find_with(approximation_error=0.01) == {"the draws are not exact"}
    assert find_with(draws=result.draws[:, :0]) == {"there are no draws"}
    two_modes = answer._replace(
        mode_weights=np.array([0.9, 0.1]), mode_means=np.array([answer.mean, -answer.mean])
    )
    assert find_faults(result, two_modes) == {"weight_error"}


def test_a_field_is_checked_where_no_draws_are_kept(linear, linear_result):
    probes = np.array([0, 20])
    result = dataclasses.replace(linear_result, draws=linear_result.draws[..., probes])
    assert find_faults(result, linear.answer, probes=probes) == set()
    mean = linear.answer.mean.copy()
    mean[7] += linear.answer.std[7]
    assert find_faults(result, linear.answer._replace(mean=mean), probes=probes) == {"mean_error"}


def test_each_check_of_an_emulated_run_can_fail(linear, linear_result):
    result, answer = dataclasses.replace(linear_result, approximation_error=0.05), linear.answer
    shifted = answer._replace(mean=answer.mean + 0.3 * answer.std)
    wider = answer._replace(std=1.3 * answer.std)
    assert find_faults(result, answer, is_emulated=True) == set()
    assert find_faults(result, shifted, is_emulated=True) == {"mean_error"}
    assert find_faults(result, wider, is_emulated=True) == {"std_error"}
    assert find_faults(linear_result, answer, is_emulated=True) == {"the draws are exact"}


def test_one_wrong_data_set_makes_a_survey_wrong(linear, linear_result):
    other = linear.answer._replace(mean=-linear.answer.mean)
    workload = workloads.Workload(None, [linear.answer, other])
    assert workloads.judge(workload, [linear_result] * 2)["faults"]


def test_a_run_that_falls_back_to_another_device_is_refused(tmp_path):
    with pytest.raises(RuntimeError, match="meant for the tpu"):
        workloads.run_case("ode", "tiny", "tpu", str(tmp_path / "runs.json"))


def test_a_child_takes_only_the_memory_that_it_needs(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    names = ["XLA_PYTHON_CLIENT_PREALLOCATE", "GIVEN"]
    assert harness.in_new_process(read_variables, names, variables={"GIVEN": "1"}) == ["false", "1"]


def read_variables(names):
    return [os.environ[name] for name in names]


class Machine:
    """Stands in for the new processes and the clock. `fates` says how cases end on the card."""

    def __init__(self, folder):
        self.folder, self.environment = folder, CARD
        self.fates, self.now = {}, 0
        self.variables, self.files_seen = [], []

    def monotonic(self):
        return self.now

    def run_command(self, *options):
        return schedule.main(["--out", str(self.folder), *options])

    def start_process(self, function, *arguments, limit, variables):
        if function is harness.environment:
            return self.environment
        name, _, platform, path = arguments
        self.variables.append(variables)
        self.files_seen.append(list_statuses(self.folder))
        fate = self.fates.get(name) if platform == "gpu" else None
        if fate == "crash":
            raise RuntimeError("The card fell over.")
        faults = ["mean_error is 3"] if fate in ("be wrong", "be wrong and hang") else []
        run = {"solves": 100, "ess": 50, "mean_error": 0.01, "warnings": [], "faults": faults}
        runs = [run | {"seconds": 25}, run | {"seconds": 2 if platform == "gpu" else 14}]
        if fate in ("hang", "be wrong and hang"):
            harness.write_json(Path(path), runs[:1])
            self.now += limit
            return None
        if fate == "be terminated":
            signal.raise_signal(signal.SIGTERM)
        harness.write_json(Path(path), runs)
        return True


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path)
    monkeypatch.setattr(harness, "in_new_process", machine.start_process)
    monkeypatch.setattr(schedule, "time", machine)
    monkeypatch.setattr(rivals, "is_installed", lambda sampler: True)
    return machine


def test_the_card_goes_first_and_the_file_is_whole_before_each_case(machine):
    assert machine.run_command("--only", "counts") == 0
    assert machine.files_seen == [
        ["cut off", "not run", "not run"],
        ["right", "cut off", "not run"],
        ["right", "timed", "cut off"],
    ]
    assert [given.get("JAX_PLATFORMS") for given in machine.variables] == [None, None, "cpu"]
    assert {given["JAX_ENABLE_COMPILATION_CACHE"] for given in machine.variables} == {"false"}
    assert [path.name for path in machine.folder.iterdir()] == ["gpu.json"]


@pytest.mark.parametrize(
    ("fate", "status", "exit_status"),
    [
        ("be wrong", "wrong", 1),
        ("be wrong and hang", "wrong", 1),
        ("crash", "crashed", 3),
        ("hang", "out of time", 3),
    ],
)
def test_a_bad_case_is_recorded_and_does_not_stop_the_rest(machine, fate, status, exit_status):
    machine.fates = {"ode": fate}
    assert machine.run_command("--only", "ode", "heat") == exit_status
    assert list_statuses(machine.folder) == [status, "right", "right", "right"]


def test_the_deadline_holds_if_every_case_hangs_on_the_card(machine):
    machine.fates = dict.fromkeys(workloads.WORKLOADS, "hang")
    assert machine.run_command() == 3
    assert list_statuses(machine.folder) == ["out of time"] * 8 + ["right"] * 7
    # On the made-up clock.
    assert machine.now < 540


def test_a_command_that_is_terminated_leaves_what_it_had_finished(machine):
    machine.fates = {"heat": "be terminated"}
    assert machine.run_command("--only", "ode", "heat") == 3
    assert list_statuses(machine.folder) == ["right", "cut off", "not run", "not run"]


def test_a_missing_rival_is_recorded_and_is_no_failure(machine, monkeypatch):
    monkeypatch.setattr(rivals, "is_installed", lambda sampler: sampler == "Auto")
    assert machine.run_command("--only", "counts") == 0
    assert list_statuses(machine.folder) == ["right", "not installed", "right"]


@pytest.mark.parametrize(
    ("environment", "options", "message"),
    [
        (CARD | {"platform": "cpu"}, (), "JAX sees no GPU.*--cpu"),
        (None, (), "JAX did not start"),
        (CARD, ("--seconds", "nan"), "positive"),
    ],
)
def test_a_refusal_says_why_and_touches_no_file(machine, capsys, environment, options, message):
    machine.environment = environment
    with pytest.raises(SystemExit, match="2"):
        machine.run_command(*options)
    assert re.search(message, capsys.readouterr().err)
    assert not list(machine.folder.iterdir())


def read_section(folder):
    page.write(folder, folder)
    return (folder / "benchmarks.md").read_text().partition("## On a GPU")[2].partition("##")[0]


def test_the_page_shows_a_cards_file_with_whatever_went_wrong(machine):
    machine.fates = {"bimodal": "be wrong", "heat": "crash", "field": "hang"}
    machine.run_command()
    section = read_section(machine.folder)
    assert "unmeasured" not in section
    for line in (
        "1 × Made-up card",
        "| `ode` | GPU | right | 25 | 2 | 7 |",
        "| `ode` | CPU | right | 25 | 14 | – |",
        "| `bimodal` | GPU | **wrong**: mean_error is 3 | 25 | 2 | – |",
        "| `heat` | GPU | crashed | – | – | – |",
        "| `field` | GPU | out of time, after a run that ended | 25 | – | – |",
        "| BlackJAX NUTS | timed | 25 | 50 | 2 |",
    ):
        assert line in section


def test_the_page_shows_no_figure_without_a_card(machine):
    assert "unmeasured" in read_section(machine.folder)
    machine.environment = CARD | {"platform": "cpu"}
    assert machine.run_command("--cpu") == 0
    section = read_section(machine.folder)
    assert "unmeasured" in section
    assert "|" not in section
