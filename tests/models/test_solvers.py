import itertools
import os
import re
import sqlite3
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import jax.numpy as jnp
import loky
import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import gmis_jax as gm
from benchmarks.problems import cases
from tests.helpers import (
    TOLERANCE,
    assert_posterior,
    codes,
    force_local_moves,
    python,
    run,
    saved_in,
    standard_normal,
    z_score,
)

PRIOR, QUICK = standard_normal(2), {"method": gm.PriorIS(), "draws": 256}


def observed(model):
    return gm.GaussianLikelihood(model, [0.5, 0], 1)


@pytest.mark.parametrize(
    ("wrong", "reason"), [(None, "None"), (np.zeros(1), r"shape (1,)"), ([], "shape (0,)")]
)
def test_a_rare_wrong_output_is_a_failed_solve_with_its_reason(wrong, reason):
    result = run(PRIOR, observed(gm.BlackBox(lambda u: wrong if u[0] > 1.5 else u)), **QUICK)
    expected = run(PRIOR, observed(gm.BlackBox(lambda u: np.nan if u[0] > 1.5 else u)), **QUICK)
    np.testing.assert_array_equal(result.draws, expected.draws)
    assert result.num_failed == expected.num_failed > 0
    assert any(own.code == "model_raised" and reason in own for own in result.warnings)


def test_a_black_box_with_noise_of_its_own_resumes_but_another_does_not(tmp_path):
    generator, path = np.random.default_rng(0), tmp_path / "run"

    def noisy(shift):
        return observed(gm.BlackBox(lambda u: u + shift + 0.05 * generator.standard_normal(2)))

    first = run(PRIOR, noisy(0), **QUICK, checkpoint=path)
    longer = run(PRIOR, noisy(0), **QUICK | {"draws": 512}, checkpoint=path)
    np.testing.assert_array_equal(longer.draws[:, :64], first.draws)
    with pytest.raises(ValueError, match="another problem"):
        run(PRIOR, noisy(3), **QUICK, checkpoint=path)


class Crash(BaseException):
    pass


@pytest.mark.parametrize("calls", [50, 200, 330])
def test_whatever_ends_a_run_no_solve_is_lost(calls, tmp_path):
    made = itertools.count(1)

    def crashing(u):
        if next(made) == calls:
            raise Crash
        return u

    with pytest.raises(Crash) as raised:
        run(PRIOR, observed(gm.BlackBox(crashing)), **QUICK, checkpoint=tmp_path / "run")
    assert raised.value.result.draws.shape[1] == max(calls // 128 - 1, 0) * 32
    assert len(saved_in(tmp_path / "run")["solves"]["0"]["keys"]) == (calls - 1) % 128
    resumed = run(PRIOR, observed(gm.BlackBox(crashing)), **QUICK, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(
        resumed.draws, run(PRIOR, observed(gm.BlackBox(lambda u: u)), **QUICK).draws
    )
    # The checks of the model count, and the call that crashed does not.
    assert next(made) - 2 == resumed.num_evaluations


def test_the_solves_of_another_model_are_not_reused(tmp_path):
    made = itertools.count()

    def crashing(u):
        if next(made) == 100:
            raise Crash
        return u + 5

    with pytest.raises(Crash):
        run(PRIOR, observed(gm.BlackBox(crashing)), **QUICK, checkpoint=tmp_path / "run")
    mended = observed(gm.BlackBox(lambda u: u))
    resumed = run(PRIOR, mended, **QUICK, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, run(PRIOR, mended, **QUICK).draws)


@pytest.fixture
def program(tmp_path):
    """A folder, and a solver that talks to it through fixed file names."""
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "gain.txt").write_text("1")

    def solver(u):
        np.save("input.npy", u)
        time.sleep(0.004)
        return np.load("input.npy") * float(Path("gain.txt").read_text())

    return tmp_path / "case", solver


@pytest.mark.parametrize("where", ["workers", "executor", "alone"])
@pytest.mark.slow
def test_each_worker_gets_its_own_folder(program, where):
    folder, solver = program
    with loky.ProcessPoolExecutor(2) as executor:
        options = {"workers": {"workers": 2}, "executor": {"executor": executor}, "alone": {}}[
            where
        ]
        model = gm.BlackBox(solver, folder=folder, **options)
        result = run(PRIOR, observed(model), **QUICK)
    np.testing.assert_array_equal(
        result.draws, run(PRIOR, observed(gm.BlackBox(lambda u: u)), **QUICK).draws
    )
    assert model([1, 2]).tolist() == [1, 2]
    assert os.listdir(folder) == ["gain.txt"]


def test_workers_that_read_each_others_files_are_detected(program, monkeypatch):
    folder, solver = program
    monkeypatch.chdir(folder)
    # Threads overlap from the first call, whereas processes start one after the other.
    with ThreadPoolExecutor(4) as threads, pytest.raises(gm.ModelError, match=r"disturb.*folder="):
        run(PRIOR, observed(gm.BlackBox(solver, executor=threads)), **QUICK)


def test_solves_that_collided_leave_the_archive(program, monkeypatch, tmp_path):
    folder, solver = program
    monkeypatch.chdir(folder)
    with ThreadPoolExecutor(4) as threads, pytest.raises(gm.ModelError, match="disturb"):
        run(PRIOR, observed(gm.BlackBox(solver, executor=threads, archive=tmp_path / "a")), **QUICK)
    with closing(sqlite3.connect(tmp_path / "a")) as database:
        assert database.execute("SELECT count(*) FROM solves").fetchone() == (0,)


@pytest.mark.parametrize("method", [gm.Auto(), gm.PriorIS()], ids=["emulated", "exact"])
@pytest.mark.parametrize("jitter", [1e-6, 0.3])
@pytest.mark.parametrize("where", ["threads", "workers"])
@pytest.mark.slow
def test_every_call_counts_and_the_budget_holds_across_a_resume(method, jitter, where, tmp_path):
    log = tmp_path / "calls"

    def solver(u):
        with open(log, "a") as file:
            file.write(".")
        return u + jitter * np.random.default_rng().standard_normal(2) if u[0] < 1 else 1 / 0

    with ThreadPoolExecutor(2) as threads:
        pool = {"executor": threads} if where == "threads" else {"workers": 2}
        likelihood = observed(gm.BlackBox(solver, **pool))
        for budget in (100, 200):
            options = {"method": method, "max_evaluations": budget, "checkpoint": tmp_path / "run"}
            result = run(PRIOR, likelihood, **options)
            assert 0.9 * budget < log.stat().st_size == result.num_evaluations <= budget
    if jitter < 0.1:
        assert saved_in(tmp_path / "run")["counts"]["checks"] <= 14


def test_noise_of_its_own_is_not_mistaken_for_that():
    generator = np.random.default_rng(0)
    with ThreadPoolExecutor(2) as threads:
        model = gm.BlackBox(lambda u: u + 0.01 * generator.standard_normal(2), executor=threads)
        assert run(PRIOR, observed(model), **QUICK).complete


@pytest.mark.slow
def test_a_large_operator_is_built_once_for_each_worker_which_keeps_off_the_gpu(
    tmp_path, monkeypatch
):
    operator = []

    def solver(u):
        if not operator:
            operator.append(np.ones(50_000_000))
            (tmp_path / str(os.getpid())).write_text(os.environ["JAX_PLATFORMS"])
        time.sleep(0.015)
        return u

    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    assert run(PRIOR, observed(gm.BlackBox(solver, workers=2)), **QUICK).num_failed == 0
    # This process checks the workers with a copy of the model, which it does not keep.
    (tmp_path / str(os.getpid())).unlink()
    assert operator == []
    assert [path.read_text() for path in tmp_path.iterdir()] == ["cpu", "cpu"]


@pytest.mark.slow
def test_neither_workers_nor_their_programs_outlive_a_killed_parent(tmp_path):
    code = """
        import ctypes, os, pathlib, subprocess, sys
        import gmis_jax as gm
        folder = pathlib.Path(sys.argv[1])
        def solver(u):
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
            for number in (program.pid, os.getpid()):
                (folder / str(number)).touch()
            ctypes.PyDLL(None).sleep(100)  # It holds the interpreter's lock.
        gm.sample(gm.GaussianPrior.independent(0, 1), gm.BlackBox(solver, workers=2))
    """
    parent = python(code, tmp_path)
    while len(os.listdir(tmp_path)) < 4 and parent.poll() is None:
        time.sleep(0.1)
    others = [psutil.Process(int(name)) for name in os.listdir(tmp_path)]
    parent.kill()
    _, alive = psutil.wait_procs(others, 20)
    assert len(others) == 4
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
    parent.communicate()


@pytest.mark.slow
def test_a_cluster_with_no_workers_says_so_and_keeps_the_checkpoint(tmp_path):
    from distributed import Client, LocalCluster

    options = QUICK | {"checkpoint": tmp_path / "run"}
    first = run(PRIOR, observed(gm.BlackBox(lambda u: u)), **options)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.warns(RuntimeWarning, match="no workers"),
        pytest.raises(gm.ModelError, match="no workers"),
    ):
        run(PRIOR, observed(gm.BlackBox(lambda u: u, executor=client, timeout=5)), **options)
    np.testing.assert_array_equal(
        run(PRIOR, observed(gm.BlackBox(lambda u: u)), **options).draws, first.draws
    )


def test_a_large_pool_gets_many_solves_for_each_worker():
    sizes = []

    class Counting(ThreadPoolExecutor):
        def submit(self, call, timeout, model, task, vectorized):
            sizes.append(len(task))
            return super().submit(call, timeout, model, task, vectorized)

    with Counting(64) as threads:
        run(PRIOR, observed(gm.BlackBox(lambda u: u, executor=threads, vectorized=True)), **QUICK)
    assert sizes[:64] == [16] * 64


MATRIX = np.random.default_rng(0).normal(size=(3, 4))


def adjoint_case(vjp, calls):
    def forward(x):
        calls.append("forward")
        return pd.Series(MATRIX @ np.append(np.log(x["u"]), x["shift"]), list("cba"))

    def adjoint(x, w):
        calls.append("adjoint")
        slopes = vjp(w.to_numpy())
        return {"u": slopes[:3] / x["u"], "shift": slopes[3]}

    prior = {"u": standard_normal(3).transform(jnp.exp), "shift": stats.norm()}
    data = pd.Series({"a": 1, "b": 0, "c": -1})
    answer = cases.linear_answer(np.eye(4), MATRIX, np.array([-1, 0, 1]), 0.2)
    return prior, gm.GaussianLikelihood(gm.BlackBox(forward, vjp=adjoint), data, 0.2), answer


def assert_right(result, answer):
    draws = np.dstack([np.log(result.draws["u"]), result.draws["shift"]])
    assert z_score(draws, answer.mean) < TOLERANCE
    assert z_score((draws - answer.mean) ** 2, answer.std**2) < TOLERANCE


@pytest.mark.parametrize("walks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_supplied_adjoint_is_used_and_counted(walks, monkeypatch):
    if walks:
        force_local_moves(monkeypatch)
    *problem, answer = adjoint_case(lambda w: w @ MATRIX, calls := [])
    result = run(*problem, draws=1000, method=gm.Auto(derivatives=True))
    assert_right(result, answer)
    assert codes(result) == []
    assert calls.count("adjoint") == result.num_derivatives > 0
    assert len(calls) == result.num_evaluations
    assert ("adjoint" in calls[-500:]) == walks


@pytest.mark.parametrize("vjp", [lambda w: -w @ MATRIX, lambda w: w @ MATRIX / 2, lambda w: 1 / 0])
@pytest.mark.slow
def test_a_wrong_adjoint_is_reported_and_does_no_harm(vjp):
    *problem, answer = adjoint_case(vjp, [])
    result = run(*problem, draws=1000)
    assert_right(result, answer)
    assert codes(result) == ["wrong_adjoint"]


def test_a_log_likelihood_may_have_an_adjoint_too():
    model = gm.BlackBox(lambda u: -np.sum((u - 1) ** 2) / 2, vjp=lambda u, w: w * (1 - u))
    result = run(PRIOR, model, draws=1000)
    assert result.num_derivatives > 0
    assert_posterior(result, cases.Answer(np.full(2, 0.5), np.full(2, 0.5**0.5), -np.log(2) - 0.5))


@pytest.mark.usefixtures("outside_a_notebook")
def test_progress_in_a_file_is_plain_lines(capsys):
    with warnings.catch_warnings(action="ignore"):
        gm.sample(PRIOR, observed(lambda u: u), draws=400)
    lines = capsys.readouterr().err
    assert "\r" not in lines
    assert re.fullmatch(r"sampling: [\d,]+ solves in \d+ s, ESS about \d+", lines.splitlines()[-1])
