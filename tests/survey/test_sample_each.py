import gc
import multiprocessing
import os
import signal
import sys
import warnings
import weakref
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._base.shared_calls import CallSharing
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._survey import each, runners
from tests.helpers import TOLERANCE, codes, moments_z_score, standard_normal, z_score

PRIOR = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(0.1), [10.0, 20, 40])
MATRIX, DATA = np.array([[1, 0.5, 0], [0, 1, -1]]), {"a": [1, 0.5], "b": [0, 0], "c/1": [-1, 1]}
GAIN = 1.0


def forward(u):
    return MATRIX @ u


def likelihoods_of(model=forward, data=DATA, noise=0.1):
    return {key: gm.GaussianLikelihood(model, own, noise) for key, own in data.items()}


def surveyed(likelihoods, prior=PRIOR, **options):
    return gm.sample_each(prior, likelihoods, **{"draws": 2000, "progress": False} | options)


def assert_right(survey, keys=tuple(DATA)):
    assert tuple(survey) == keys
    for key in keys:
        answer = cases.linear_answer(np.eye(3), MATRIX, np.array(DATA[key]), 0.1)
        assert moments_z_score(survey[key], answer) < TOLERANCE


@pytest.fixture(scope="module")
def survey():
    return surveyed(likelihoods_of())


def test_each_data_set_gets_its_posterior_and_random_numbers_of_its_own(survey):
    assert_right(survey)
    assert (survey.errors, repr(survey)) == ({}, "3 of 3 data sets ended with no warning.")
    twins = surveyed([likelihoods_of()["a"]] * 2)
    assert abs(np.corrcoef(twins[0].draws.ravel(), twins[1].draws.ravel())[0, 1]) < 0.5
    alone = surveyed({"b": likelihoods_of()["b"]})
    np.testing.assert_array_equal(alone["b"].draws, survey["b"].draws)


def test_later_data_sets_compile_nothing(survey, compilations):
    surveyed(likelihoods_of(data={"d": [0.3, 0.2], "e": [1, 1]}, noise=0.2))
    assert compilations == []


def test_the_dataset_has_each_result_along_one_dimension(survey):
    dataset = survey.to_xarray()
    assert dataset["u_quantiles"].dims == ("data_set", "quantile", "u_x")
    assert (dataset["data_set"].values.tolist(), dataset["u_x"].values[2]) == (list(DATA), 40)
    own, result = dataset.sel(data_set="b"), survey["b"]
    np.testing.assert_array_equal(own["u_mean"], result.mean())
    np.testing.assert_allclose(own["u_quantiles"][1], np.median(result.draws, (0, 1)), 1e-6)
    assert own["log_evidence"] == result.log_evidence


def test_a_section_puts_each_column_at_its_position(survey):
    ax = gm.plot.section(survey, {"c/1": 0, "a": 5, "b": 20})
    (mesh,) = ax.collections
    np.testing.assert_array_equal(mesh.get_array().T, [survey[k].mean() for k in ("c/1", "a", "b")])
    assert (ax.yaxis_inverted(), ax.get_xlim()) == (True, (-2.5, 27.5))
    with pytest.raises(ValueError, match="each of the 3 data sets"):
        gm.plot.section(survey, [0, 1])
    plt.close("all")


def test_one_that_raises_or_warns_stops_no_other_and_is_named():
    likelihoods = likelihoods_of() | {
        "far": gm.GaussianLikelihood(lambda u: u[[0, 0],], [9, -9], 0.1)
    }
    likelihoods["b"] = gm.GaussianLikelihood(forward, [1, 2, 3], 0.1)
    with pytest.warns(
        gm.SamplingWarning, match=r"1 raised ValueError: b\n1 warned of poor_fit: far"
    ) as raised:
        survey = surveyed(likelihoods)
    assert (len(raised), list(survey), list(survey.errors)) == (1, ["a", "c/1", "far"], ["b"])
    with pytest.raises(KeyError, match="one prediction for each entry"):
        survey["b"]
    ax = gm.plot.section(survey)
    assert ax.collections[0].get_array().mask.all(axis=0).tolist() == [False, True, False, False]
    assert ax.lines[0].get_xdata().tolist() == [3]
    plt.close("all")


def test_a_folder_resumes_after_ctrl_c_and_holds_no_result_in_memory(survey, tmp_path, monkeypatch):
    save, saved = gm.Result.save, []

    def save_two(result, path):
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(weakref.ref(result))
        save(result, path)

    monkeypatch.setattr(gm.Result, "save", save_two)
    with pytest.warns(gm.SamplingWarning, match="1 were not run: c/1"):
        first = surveyed(likelihoods_of(), folder=tmp_path)
    gc.collect()
    assert (list(first), [own() for own in saved]) == (["a", "b"], [None, None])
    saved.clear()
    resumed = surveyed(likelihoods_of(), folder=tmp_path)
    assert len(saved) == 1
    for key in DATA:
        np.testing.assert_array_equal(resumed[key].draws, survey[key].draws)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"likelihoods": likelihoods_of(data={"a": [1, 0.6]})}, "data or noise"),
        ({"likelihoods": likelihoods_of(lambda u: 2 * MATRIX @ u, {"a": DATA["a"]})}, "model"),
        ({"prior": gm.GaussianPrior.from_covariance(2 * np.eye(3))}, "prior"),
        ({"draws": 1000}, "`draws`"),
    ],
)
def test_a_folder_of_another_problem_is_refused_until_its_result_is_deleted(
    change, words, tmp_path
):
    call = {"likelihoods": likelihoods_of(data={"a": DATA["a"]}), "folder": tmp_path}
    before = surveyed(**call)["a"].draws
    with pytest.raises(ValueError, match=f"whose {words} differed") as raised:
        surveyed(**call | change)
    (tmp_path / str(raised.value).partition("delete ")[2].split()[0]).unlink()
    assert not np.array_equal(surveyed(**call | change)["a"].draws, before)


JITTER = np.random.default_rng(0)


def survey_of(folder, keys="ab", gain=1, scale=1, cell=0, kept=0, df=4, name="flow"):
    def solve(u):
        return gain * u[:2] + 1e-6 * JITTER.normal(size=2), {name: scale * u[0]}

    model, mean = gm.BlackBox(solve), np.where(np.arange(40) == 10, cell, 0.0)
    likelihoods = {key: gm.StudentTLikelihood(model, [1, 0.5], 1, df=df) for key in keys}
    options = {"method": gm.PriorIS(), "draws": 40, "keep": lambda u: u[kept], "folder": folder}
    with warnings.catch_warnings(action="ignore"):
        return surveyed(likelihoods, gm.GaussianPrior.independent(mean, 1), **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    survey_of(path := tmp_path_factory.mktemp("line"))
    return path


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gain": 1.5, "keys": "0b"}, r"set b whose model differed: output \d differs by"),
        ({"scale": 1.02}, "model differed: entry 0 of the extra 'flow'"),
        ({"name": "head"}, r"its extras were \['flow'\]"),
        ({"cell": 0.1}, "prior differed"),
        ({"kept": 1}, "`keep` differed"),
        ({"df": 5}, "kind of likelihood differed"),
    ],
)
def test_any_change_is_refused_for_any_data_set_of_a_model_that_jitters(change, words, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert list(survey_of(folder)) == ["a", "b"]
    with pytest.raises(ValueError, match=words):
        survey_of(folder, **change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_every_call_of_a_survey_counts(tmp_path):
    calls = []
    likelihoods = likelihoods_of(gm.BlackBox(lambda u: calls.append(1) or MATRIX @ u), noise=1)
    with warnings.catch_warnings(action="ignore"):
        survey = surveyed(likelihoods, method=gm.PriorIS(), max_evaluations=102, folder=tmp_path)
    counts = [result.num_evaluations for result in survey.values()]
    assert (sum(counts), max(counts)) == (len(calls), 102)


def test_an_executor_that_forks_is_refused_at_once():
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match=r"forks.*workers=N.*spawn"):
        surveyed(likelihoods_of(), executor=pool)


@pytest.mark.slow
def test_data_sets_learn_from_each_others_solves():
    """Fifty solves cannot learn a model of eighty unknowns, but three data sets' solves can."""
    matrix, data = np.random.default_rng(0).standard_normal((4, 80)) / 9, np.array([1, -1, 0.5, 2])
    model = gm.BlackBox(lambda u: (matrix @ u, {"total": u.sum()}))
    likelihoods = [gm.GaussianLikelihood(model, data + n / 4, 0.1 / n) for n in (3, 2, 1)]
    with pytest.warns(gm.SamplingWarning, match="inaccurate_emulator: 0"):
        survey = surveyed(likelihoods, standard_normal(80), max_evaluations=50)
    answer = cases.linear_answer(np.eye(80), matrix, data + 1 / 4, 0.1)
    assert (codes(survey[2]), survey[2].num_evaluations) == ([], 50)
    assert moments_z_score(survey[2], answer) < TOLERANCE
    assert z_score(survey[2].extras["total"], answer.mean.sum()) < TOLERANCE
    assert survey.to_xarray()["total_mean"][2] == survey[2].extras["total"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 100])
def test_runs_that_share_their_calls_take_fewer_launches_each(budget, monkeypatch):
    def launches_for_each(likelihoods):
        sharing = CallSharing()
        monkeypatch.setattr(runners, "CallSharing", lambda: sharing)
        survey = surveyed(likelihoods, max_evaluations=budget)
        return survey, sharing.launches / len(likelihoods)

    monkeypatch.setattr(each, "runs_together", lambda *_: 4)
    _, alone = launches_for_each(likelihoods_of(data={"a": DATA["a"]}))
    survey, together = launches_for_each(likelihoods_of())
    assert_right(survey)
    assert together < alone / 2


def test_only_small_jax_models_on_an_accelerator_share_their_calls(monkeypatch):
    small, large = (Unknowns(standard_normal(size)) for size in (30, 5000))
    assert runners.runs_together(small, [forward]) == 1
    monkeypatch.setattr(runners.hardware, "is_accelerator", lambda: True)
    assert runners.runs_together(small, [forward]) == 16
    assert runners.runs_together(large, [forward]) == 1
    assert runners.runs_together(small, [forward, gm.BlackBox(forward)]) == 1


def dying_once(mark):
    """Its first call on a worker kills that worker."""
    parent, matrix = os.getpid(), MATRIX

    def model(u):
        if os.getpid() != parent and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return matrix @ u

    return model


@pytest.mark.slow
def test_local_workers_take_the_users_precision_and_outlive_a_death(float64, tmp_path):
    survey = surveyed(likelihoods_of(dying_once(tmp_path / "mark")), workers=2)
    assert_right(survey)
    assert (survey["a"].draws.dtype, (tmp_path / "mark").exists()) == (np.float64, True)


@pytest.mark.slow
def test_a_dask_cluster_outlives_a_worker_that_is_killed(tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        likelihoods = likelihoods_of(dying_once(tmp_path / "mark"))
        assert_right(surveyed(likelihoods, executor=client, folder=tmp_path / "line"))
    assert (tmp_path / "mark").exists()


@pytest.mark.slow
def test_a_black_box_with_a_timeout_runs_on_a_default_dask_cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    matrix = MATRIX
    model = gm.BlackBox(lambda u: matrix @ u, timeout=60)
    with LocalCluster(n_workers=1, **settings) as cluster, Client(cluster) as client:
        likelihoods = likelihoods_of(model, {"a": DATA["a"]})
        assert_right(surveyed(likelihoods, executor=client, max_evaluations=100), ("a",))


def with_gain(u):
    return GAIN * MATRIX @ u


@pytest.mark.slow
def test_workers_that_lack_a_setting_of_the_script_stop_the_survey(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 2.0)
    with pytest.raises(gm.ModelError, match="another result on a worker"):
        surveyed(likelihoods_of(with_gain, {"a": DATA["a"]}), workers=2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"likelihoods": likelihoods_of()["a"]}, "use gm.sample"),
        ({"likelihoods": []}, "is empty"),
        ({"likelihoods": [forward, 3]}, r"likelihoods\[1\]"),
        ({"likelihoods": {1: forward, "1": forward}}, "differ as text"),
        ({"checkpoint": "run"}, "Give `folder`"),
        ({"budget": 100}, "no option `budget`"),
        ({"max_evaluations": 3}, "max_evaluations"),
        ({"workers": 2, "executor": "tcp://127.0.0.1:1"}, "not both"),
        ({"folder": __file__}, "`folder` cannot be written"),
    ],
)
def test_bad_arguments_are_refused_at_once(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        surveyed(**{"likelihoods": likelihoods_of()} | call)
