import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy.stats import truncnorm

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._models import executor as executor_module
from tests.helpers import TOLERANCE, assert_posterior, run, standard_normal, z_score

PRIOR = standard_normal(3)
SHORT = {"method": gm.PriorIS(), "draws": 200}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def spawned_pool(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    "method", [gm.Auto(), gm.MixtureIS(adapt_draws=2000), gm.PCN(warmup_steps=200), gm.PriorIS()]
)
def test_every_method_is_right_and_spends_no_call_on_padding(method):
    calls = []

    def forward(u):
        assert type(u) is np.ndarray
        assert u.dtype == np.float64
        calls.append(1)
        u[0] *= 2
        return u[:2]

    likelihood = gm.GaussianLikelihood(gm.BlackBox(forward), [1, -1], 1)
    result = run(PRIOR, likelihood, method=method, draws=5004)
    assert_posterior(
        result, cases.linear_answer(np.eye(3), np.diag([2, 1, 0])[:2], np.array([1, -1]), 1)
    )
    assert len(calls) == result.num_evaluations
    assert (
        len(calls) - result.history["evaluations"][result.history["phase"] != "sampling"][-1]
        <= 5004 + 128
    )


@pytest.mark.slow
def test_the_draws_do_not_depend_on_where_the_model_runs(client):
    def draws(**options):
        model = gm.BlackBox(lambda u: -np.sum((u - 1) ** 2, axis=-1), **options)
        return run(PRIOR, model, draws=200, max_evaluations=600).draws

    serial, children = draws(), set(psutil.Process().children())
    with ThreadPoolExecutor(3) as threads, spawned_pool() as processes:
        for executor in (threads, processes, client.get_executor()):
            np.testing.assert_array_equal(draws(executor=executor), serial)
    for options in (
        {"workers": 2},
        {"workers": 3},
        {"executor": client},
        {"executor": client.scheduler.address},
        {},
    ):
        np.testing.assert_array_equal(draws(vectorized=True, **options), serial)
    np.testing.assert_array_equal(draws(workers=2), serial)
    left = set(psutil.Process().children()) - children
    assert not [child for child in left if "popen_loky" in " ".join(child.cmdline())]


@pytest.mark.parametrize("where", ["pool", "dask", "no shared disk"])
@pytest.mark.slow
def test_a_large_model_reaches_each_worker_once(where, client, tmp_path, monkeypatch):
    class Model:
        def __init__(self):
            self.table = np.zeros(12_500_000)

        def __setstate__(self, state):
            vars(self).update(state)
            with open(tmp_path / "loads", "a") as log:
                log.write(f"{os.getpid()}\n")

        def __call__(self, u):
            return self.table[0] - u @ u

    copies = []
    submit = executor_module.RemoteRunner._call

    def call(self, fields, source):
        copies.append(isinstance(source, bytes))
        return submit(
            self, fields, None if where == "no shared disk" and isinstance(source, str) else source
        )

    monkeypatch.setattr(executor_module.RemoteRunner, "_call", call)
    with ExitStack() as stack:
        options = (
            {"workers": 2}
            if where == "pool"
            else {"executor": client if where == "dask" else stack.enter_context(spawned_pool())}
        )
        assert run(PRIOR, gm.BlackBox(Model(), **options), **SHORT).num_failed == 0
    loads = (tmp_path / "loads").read_text().split()
    on_workers = [own for own in loads if own != str(os.getpid())]
    assert 1 <= len(on_workers) == len(set(on_workers)) <= 2
    # This process solves two fields again, with one copy, to check the workers.
    assert len(loads) - len(on_workers) == 1
    assert sum(copies) <= (8 if where == "no shared disk" else 0)


def raising(u):
    if np.any(u[..., 0] > 1):
        raise ArithmeticError("the solver diverged")
    return np.zeros(u.shape[:-1])


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_rejects_only_its_own_field(vectorized):
    result = run(PRIOR, gm.BlackBox(raising, vectorized=vectorized), draws=5000)
    assert z_score(result.draws[..., 0], truncnorm(-np.inf, 1).mean()) < TOLERANCE
    assert "ArithmeticError: the solver diverged" in result.summary()
    with_nan = run(PRIOR, gm.BlackBox(lambda u: np.nan if u[0] > 1 else 0), draws=5000)
    np.testing.assert_array_equal(result.draws, with_nan.draws)
    assert result.num_failed == with_nan.num_failed > 0


@pytest.mark.parametrize(
    ("trouble", "options", "message"),
    [
        (lambda: time.sleep(60), {"timeout": 2}, "TimeoutError"),
        (lambda: time.sleep(4), {"timeout": 2, "executor": ThreadPoolExecutor(4)}, "TimeoutError"),
        (lambda: os._exit(1), {"workers": 2}, "worker process died"),
        (lambda: sys.exit(1), {}, "SystemExit"),
    ],
)
@pytest.mark.slow
def test_a_hang_or_a_death_costs_one_proposal(trouble, options, message):
    expected = run(PRIOR, gm.BlackBox(lambda u: np.nan if u[0] > 2.2 else 0), **SHORT)
    result = run(PRIOR, gm.BlackBox(lambda u: trouble() if u[0] > 2.2 else 0, **options), **SHORT)
    np.testing.assert_array_equal(result.draws, expected.draws)
    assert result.num_failed == expected.num_failed > 0
    assert message in result.warnings[-1]


@pytest.mark.parametrize("working_calls", [0, 8000])
def test_a_model_that_always_fails_stops_the_run_early(working_calls):
    calls = []

    def model(u):
        calls.append(1)
        if len(calls) > working_calls:
            raise OSError("no licence")
        return 0

    with pytest.raises(gm.ModelError, match=r"(?s)Traceback.*no licence") as raised:
        run(PRIOR, gm.BlackBox(model))
    assert len(calls) <= working_calls + 400
    assert (raised.value.result.draws.size > 0) == (working_calls > 0)


def test_a_region_of_failures_is_not_mistaken_for_a_broken_model():
    """The data point beyond where the solver works, so whole rounds of warm-up land there."""
    model = gm.BlackBox(lambda u: u[0] if u[0] < 1 else np.nan)
    result = run(PRIOR, gm.GaussianLikelihood(model, 2, 0.1), draws=4000)
    posterior = truncnorm(-np.inf, (1 - 200 / 101) * 101**0.5, 200 / 101, 101**-0.5)
    assert z_score(result.draws[..., 0], posterior.mean()) < TOLERANCE


def test_a_broken_executor_stops_the_run():
    with spawned_pool(1) as executor, pytest.raises(gm.ModelError, match="executor failed"):
        run(PRIOR, gm.BlackBox(lambda u: os._exit(1), executor=executor))


def test_a_black_box_mixes_with_a_jax_branch_and_named_unknowns():
    prior = {"u": PRIOR, "offset": gm.GaussianPrior.independent(0, 1)}
    outside = gm.BlackBox(lambda x: x["u"][:, 0] + x["offset"], vectorized=True)
    branches = [gm.GaussianLikelihood(model, 2, 0.5) for model in (outside, lambda x: x["u"][1])]
    result = run(prior, gm.MixtureLikelihood(branches, [0.3, 0.7]), draws=8000)
    answers = [
        cases.linear_answer(np.eye(4), np.array([row]), np.array([2]), 0.5)
        for row in ([1, 0, 0, 1], [0, 1, 0, 0])
    ]
    answer = cases.mixed_answer(answers, np.log([0.3, 0.7]))
    assert_posterior(result, cases.Answer(*answer[:3]))
    np.testing.assert_allclose(result.branch_probabilities, answer.mode_weights, atol=0.03)
    assert np.isfinite(branches[0]({"u": np.zeros(3), "offset": 0}))


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        (
            "distributed",
            "dask",
            lambda _: run(PRIOR, gm.BlackBox(np.sum, executor="tcp://127.0.0.1:1")),
        ),
        ("requests", "umbridge", lambda _: gm.UMBridge("http://127.0.0.1:1", "model")),
        ("arviz", "arviz", lambda result: result.to_arviz()),
    ],
)
def test_a_missing_extra_is_named(module, extra, use, linear_result, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"gmis_jax\[{extra}\]"):
        use(linear_result)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_predictions_too_large_for_float32_are_rejected_quietly():
    model = gm.BlackBox(lambda u: u[:1] * (1e300 if u[0] > 1 else 1.0))
    likelihood = gm.GaussianLikelihood(model, [0], 1)
    result = run(standard_normal(3), likelihood, method=gm.PriorIS(), draws=400)
    assert result.num_failed == 0
    assert result.draws[..., 0].max() <= 1
