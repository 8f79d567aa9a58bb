"""Workers import a model's modules afresh, and so lack what a script has set in them."""

import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest

import gmis_jax as gm
from tests.helpers import TOLERANCE, run, standard_normal, z_score

SOLVER = """
GAIN = 2.0
def solve(u):
    return GAIN * u
def set_gain(gain):
    global GAIN
    GAIN = gain
"""


@pytest.fixture
def solver(tmp_path, monkeypatch):
    (tmp_path / "gain_solver.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("gain_solver")
    del sys.modules["gain_solver"]


def sampled(model):
    likelihood = gm.GaussianLikelihood(model, [1, 1], 1)
    return run(standard_normal(2), likelihood, method=gm.PriorIS(), draws=1000)


def assert_gain_is_one(model):
    assert z_score(sampled(model).draws ** 2, 0.75) < TOLERANCE


@pytest.mark.parametrize("where", ["workers", "timeout", "executor"])
def test_a_setting_that_the_workers_lack_stops_the_run_at_its_start(solver, where):
    solver.GAIN = 1
    with loky.ProcessPoolExecutor(1) as executor:
        options = {where: {"workers": 2, "timeout": 60, "executor": executor}[where]}
        with pytest.raises(gm.ModelError, match="import its modules afresh") as caught:
            sampled(gm.BlackBox(solver.solve, **options))
    assert caught.value.result.num_evaluations == 0


@pytest.mark.slow
def test_each_remedy_gives_the_right_answer(solver):
    solver.GAIN = 1

    def set_and_solve(u):
        solver.GAIN = 1
        return solver.solve(u)

    assert_gain_is_one(gm.BlackBox(set_and_solve, workers=2))
    with ThreadPoolExecutor(2) as threads:
        assert_gain_is_one(gm.BlackBox(solver.solve, executor=threads))
    with loky.ProcessPoolExecutor(1, initializer=solver.set_gain, initargs=(1,)) as executor:
        assert_gain_is_one(gm.BlackBox(solver.solve, executor=executor))
        # Workers that were set up on purpose need not match a script that set nothing.
        solver.GAIN = 2.0
        assert_gain_is_one(gm.BlackBox(solver.solve, executor=executor))


def test_a_solver_that_exists_only_on_the_workers_runs():
    parent = os.getpid()

    def solve(u):
        if os.getpid() == parent:
            raise FileNotFoundError("mf6")
        return u

    assert_gain_is_one(gm.BlackBox(solve, workers=2))
