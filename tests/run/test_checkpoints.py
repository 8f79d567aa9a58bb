import itertools
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._run import checkpoint
from gmis_jax._run.progress import ProgressBar
from gmis_jax._storage import checkpoint_file
from tests.helpers import (
    BLIND,
    TOLERANCE,
    assert_same_result,
    codes,
    force_local_moves,
    output_of,
    python,
    run,
    saved_in,
    standard_normal,
    surrogate_at_once,
    z_score,
)

PRIOR = standard_normal(3)


def gaussian(forward=lambda u: u[:2], data=(1, 2), noise=0.5):
    return gm.GaussianLikelihood(forward, data, noise)


def interrupt_often(monkeypatch):
    """After each of the first nine blocks, and then ever more rarely, as a walk has hundreds."""
    stops = {round(1.15**n) for n in range(60)}
    blocks = itertools.count(1)

    def show(*_):
        if next(blocks) in stops:
            raise KeyboardInterrupt

    monkeypatch.setattr(ProgressBar, "show", show)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("plain", {"method": gm.PriorIS()}),
        ("plain", {"method": gm.PCN(warmup_steps=100), "draws": 40}),
        ("plain", {"method": gm.MixtureIS(adapt_draws=2000, temperatures=[0.5])}),
        ("plain", {"method": BLIND}),
        ("plain", {"keep": lambda u: u[0]}),
        ("branches", {}),
        ("late mode", {"method": BLIND}),
        pytest.param("local", {"draws": 400}, marks=pytest.mark.slow),
        pytest.param("surrogate", {"draws": 400, "method": BLIND}, marks=pytest.mark.slow),
    ],
)
def test_a_run_stopped_again_and_again_equals_an_unbroken_one(kind, options, tmp_path, monkeypatch):
    prior, likelihood = PRIOR, gaussian(lambda u: u[:2] ** 2)
    if kind == "branches":
        likelihood = gm.MixtureLikelihood([gaussian(), lambda u: -jnp.sum(u**2)], [1, 1])
    if kind == "late mode":
        prior, likelihood, _ = cases.late_mode()
    if kind == "surrogate":
        surrogate_at_once(monkeypatch)
    if kind in ("local", "surrogate"):
        likelihood = gaussian(lambda u: u[:2] ** 3, noise=0.3)
        force_local_moves(monkeypatch)
    options = {"draws": 1500} | options
    expected = run(prior, likelihood, **options)
    interrupt_often(monkeypatch)
    for _ in range(60):
        result = run(prior, likelihood, checkpoint=tmp_path / "run", **options)
        if result.complete:
            break
        assert codes(result)[0] == "interrupted"
    assert_same_result(result, expected)


@pytest.mark.slow
def test_kill_9_loses_no_draw(tmp_path):
    code = """
        import sys, time, numpy as np, gmis_jax as gm
        calls = []
        def model(u):
            calls.append(time.sleep(float(sys.argv[2])))
            return -np.sum((u - 1) ** 2)
        prior = gm.GaussianPrior.independent(np.zeros(3), 1)
        result = gm.sample(prior, gm.BlackBox(model), draws=3000, checkpoint=sys.argv[1])
        result.save(sys.argv[1] + ".nc")
        print(len(calls))
    """
    path = tmp_path / "run"
    process = python(code, path, 0.002)
    deadline = time.monotonic() + 200
    while not (path.exists() and "draws" in saved_in(path)) and time.monotonic() < deadline:
        time.sleep(0.1)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert int(output_of(python(code, path, 0))) < 3000
    assert_same_result(
        gm.load(tmp_path / "run.nc"),
        run(PRIOR, gm.BlackBox(lambda u: -np.sum((u - 1) ** 2)), draws=3000),
    )


@pytest.mark.parametrize("calls", [10, 8000])
def test_ctrl_c_returns_what_was_drawn(calls, tmp_path, request):
    # A test run in the background starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    made = []

    def model(u):
        made.append(1)
        if len(made) == calls:
            signal.raise_signal(signal.SIGINT)
        return -u @ u

    result = run(PRIOR, gm.BlackBox(model), draws=5000)
    whole = run(PRIOR, gm.BlackBox(model), draws=5000)
    assert not result.complete
    assert "incomplete" in result.summary()
    assert (result.draws.size > 0) == (calls == 8000)
    np.testing.assert_array_equal(result.draws, whole.draws[:, : result.draws.shape[1]])
    result.save(tmp_path / "part.nc")
    assert_same_result(gm.load(tmp_path / "part.nc"), result)


@pytest.mark.parametrize("method", [gm.Auto(), gm.PCN()])
def test_more_draws_extend_the_run(method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path / "new" / "run"}
    short = run(PRIOR, gaussian(), draws=700, **options)
    long = run(PRIOR, gaussian(), draws=3000, **options)
    np.testing.assert_array_equal(long.draws[:, :175], short.draws)
    np.testing.assert_array_equal(
        long.draws, run(PRIOR, gaussian(), method=method, draws=3000).draws
    )
    np.testing.assert_array_equal(run(PRIOR, gaussian(), draws=100, **options).draws, long.draws)


@pytest.fixture
def saved(tmp_path):
    run(PRIOR, gaussian(), draws=400, checkpoint=tmp_path / "run")
    return tmp_path / "run"


def assert_refused(path, message, prior=PRIOR, likelihood=None, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(prior, likelihood or gaussian(), draws=400, checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": standard_normal(4)}, "prior's shape"),
        ({"prior": gm.GaussianPrior.independent([0, 0, 0.1], 1)}, "prior's mean"),
        ({"prior": gm.GaussianPrior.independent(0, [1, 1, 1.1])}, "prior's covariance"),
        ({"likelihood": gaussian(data=(1, 2.0001))}, "data"),
        ({"likelihood": gaussian(noise=0.6)}, "noise"),
        ({"likelihood": gaussian(forward=lambda u: 1.01 * u[:2])}, "likelihood at a saved field"),
        ({"method": gm.PCN()}, "`method`"),
        ({"method": BLIND}, "method's `derivatives`"),
        ({"seed": 1}, "`seed`"),
        ({"chains": 2}, "`chains`"),
        ({"keep": lambda u: 2 * u}, "`keep`"),
    ],
)
def test_another_problems_checkpoint_is_refused(change, message, saved):
    assert_refused(saved, f"another problem, as the {message} differs", **change)


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "black box"])
def test_a_solver_mended_where_it_failed_is_refused(xp, tmp_path):
    def solver(edge):
        forward = lambda u: xp.where(u[0] < edge, xp.nan, u[:2])  # noqa: E731
        return gaussian(forward if xp is jnp else gm.BlackBox(forward))

    for _ in range(2):
        run(PRIOR, solver(-1.5), draws=400, checkpoint=tmp_path / "run")
    assert_refused(tmp_path / "run", "at a saved failure", likelihood=solver(-np.inf))


def test_a_model_changed_only_near_the_posterior_is_refused(tmp_path):
    def model(shift):
        def forward(u):
            return u[:2] + shift * (jnp.abs(u[:2] - jnp.array([1, 2])).max() < 0.1)

        return gaussian(forward, noise=0.02)

    run(PRIOR, model(0.0), draws=400, checkpoint=tmp_path / "run")
    assert_refused(tmp_path / "run", "at a saved draw", likelihood=model(0.02))


@pytest.mark.parametrize("wrap", [lambda model: model, gm.BlackBox], ids=["jax", "black box"])
@pytest.mark.parametrize("budget", [None, 100])
def test_a_forecast_whose_formula_has_changed_is_refused(wrap, budget, tmp_path):
    def forecasting(scale):
        return gaussian(wrap(lambda u: (u[:2], {"head": 1e3 + u[1], "flow": scale * u[0]})))

    options = {"draws": 400, "max_evaluations": budget, "checkpoint": tmp_path / "run"}
    first = run(PRIOR, forecasting(1), **options)
    for _ in range(2):
        assert run(PRIOR, forecasting(1), **options).num_evaluations == first.num_evaluations
    changed = {"likelihood": forecasting(1.02), "max_evaluations": budget}
    assert_refused(tmp_path / "run", "the extra 'flow' at a saved field differs", **changed)


def test_a_black_box_that_failed_by_mishap_resumes(tmp_path):
    calls = itertools.count()

    def flaky(u):
        if next(calls) in (5, 50, 500):
            raise OSError("the disk was busy")
        return u[:2]

    options = {"draws": 400, "checkpoint": tmp_path / "run"}
    first = run(PRIOR, gaussian(gm.BlackBox(flaky)), **options)
    assert first.num_failed == 3
    assert_same_result(run(PRIOR, gaussian(gm.BlackBox(flaky)), **options), first)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b"notes",
        lambda b: b[: len(b) // 2],
        lambda b: b[:500] + bytes([b[500] ^ 1]) + b[501:],
    ],
)
def test_a_damaged_checkpoint_is_refused(damage, saved):
    saved.write_bytes(damage(saved.read_bytes()))
    assert_refused(saved, "damaged")


def test_a_newer_format_is_refused(saved, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "FORMAT_VERSION", 0)
    assert_refused(saved, "Upgrade")


def test_a_failed_write_keeps_the_last_checkpoint(saved, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    result = run(PRIOR, gaussian(), draws=800, checkpoint=saved)
    assert result.complete
    assert "no space left" in result.warnings[-1]
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_another_release_takes_over_a_warm_up_of_a_long_field(tmp_path, monkeypatch):
    prior, options = standard_normal(2500), {"draws": 2000, "checkpoint": tmp_path / "run"}
    likelihood = gaussian(lambda u: u[-2:])
    with monkeypatch.context() as patch:
        interrupt_often(patch)
        for _ in range(6):
            assert not run(prior, likelihood, **options).complete
    assert "fits" in saved_in(tmp_path / "run")
    monkeypatch.setattr(checkpoint, "_REVISION", -1)
    result = run(prior, likelihood, **options)
    assert z_score(result.draws[..., -2:], [0.8, 1.6]) < TOLERANCE
