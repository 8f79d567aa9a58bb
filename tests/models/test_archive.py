"""The archive of a black box, and solves that the user brings."""

import sqlite3
from contextlib import closing

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._emulator import inheritance
from gmis_jax._emulator.model import Model
from gmis_jax._models.archive import Archive
from tests.helpers import (
    TOLERANCE,
    assert_posterior,
    codes,
    evaluator_of,
    moments_z_score,
    output_of,
    python,
    run,
    standard_normal,
    z_score,
)

MATRIX, DATA = np.random.default_rng(0).standard_normal((4, 80)) / 9, np.array([1, -1, 0.5, 2])
PRIOR, FIELDS = standard_normal(80), np.random.default_rng(1).standard_normal((200, 80))


def forward(u):
    return MATRIX @ u, {"total": u.sum()}


def likelihood_of(model, data=DATA, noise=0.05):
    return gm.GaussianLikelihood(model, data, noise)


def count(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM solves").fetchone()[0]


def solve_some(model, rows=20, data=DATA, prior=PRIOR):
    evaluator = evaluator_of(prior, likelihood_of(model, data))
    evaluator(jnp.array(FIELDS[:rows]))
    return evaluator


def inherited(prior, likelihood):
    return inheritance.from_archives(Model(evaluator_of(prior, likelihood), 64), 1000)


@pytest.fixture
def path(tmp_path):
    solve_some(gm.BlackBox(forward, archive=tmp_path / "solves"))
    return tmp_path / "solves"


@pytest.mark.slow
def test_a_later_run_learns_from_an_earlier_one_with_other_data_noise_and_prior(tmp_path):
    """Fifty solves alone cannot learn a model of eighty unknowns."""
    calls = []
    model = gm.BlackBox(lambda u: calls.append(1) or forward(u), archive=tmp_path / "solves")
    run(PRIOR, likelihood_of(model, DATA + 0.3, 0.1), max_evaluations=200)
    assert count(tmp_path / "solves") == len(calls) == 200

    prior, options = gm.GaussianPrior.independent(np.zeros(80), 0.7), {"max_evaluations": 50}
    result = run(prior, likelihood_of(model), checkpoint=tmp_path / "run", **options)
    answer = cases.linear_answer(0.49 * np.eye(80), MATRIX, DATA, 0.05)
    assert (codes(result), result.num_evaluations, len(calls)) == ([], 50, 250)
    assert moments_z_score(result, answer) < TOLERANCE
    assert z_score(result.extras["total"], answer.mean.sum()) < TOLERANCE
    assert codes(run(prior, likelihood_of(gm.BlackBox(forward)), **options)) != []

    again = run(prior, likelihood_of(model), checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(again.draws, result.draws)


@pytest.mark.slow
def test_an_ensemble_serves_without_an_archive():
    model = gm.BlackBox(forward)
    model.add_solves(FIELDS, (FIELDS @ MATRIX.T, {"total": FIELDS.sum(axis=1)}))
    result = run(PRIOR, likelihood_of(model), max_evaluations=50)
    assert codes(result) == []
    assert moments_z_score(result, cases.linear_answer(np.eye(80), MATRIX, DATA, 0.05)) < TOLERANCE


@pytest.mark.slow
def test_wrong_solves_that_escape_the_check_leave_exact_draws_exact():
    model, outputs = gm.BlackBox(forward), FIELDS @ MATRIX.T
    outputs[1:90] += 1
    model.add_solves(FIELDS, outputs)
    result = run(PRIOR, likelihood_of(model), draws=4000)
    assert_posterior(result, cases.linear_answer(np.eye(80), MATRIX, DATA, 0.05))


@pytest.mark.parametrize(
    "other",
    [
        lambda u: (1.02 * MATRIX @ u, {"total": u.sum()}),
        lambda u: (MATRIX @ u, {"total": u.sum() + 1}),
        lambda u: 1 / 0,
    ],
    ids=["predictions", "extra", "broken"],
)
def test_another_model_is_refused_and_the_file_is_untouched(other, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another model.*path of its own"):
        run(PRIOR, likelihood_of(gm.BlackBox(other, archive=path)))
    assert path.read_bytes() == before


def test_a_model_with_noise_of_its_own_is_still_itself(path):
    generator = np.random.default_rng(0)
    noisy = gm.BlackBox(lambda u: MATRIX @ u + 0.02 * generator.normal(size=4), archive=path)
    assert len(inherited(PRIOR, likelihood_of(noisy)).fields) == 20


def test_a_refusal_names_the_output_and_its_gap():
    data, old = pd.Series(DATA, list("wxyz")), FIELDS @ MATRIX.T
    model = gm.BlackBox(lambda u: MATRIX @ u + [0, 0, 0.1, 0])
    model.add_solves(FIELDS, old)
    with pytest.raises(ValueError, match="output y differs by 2 noise sd"):
        solve_some(model, data=data)
    model, old[:, 1] = gm.BlackBox(lambda u: MATRIX @ u), np.nan
    model.add_solves(FIELDS, old)
    with pytest.raises(ValueError, match="output x is missing"):
        solve_some(model, data=data)


@pytest.mark.parametrize(
    "spoil",
    [
        np.vectorize(lambda value: float(f"{value:.4g}")),
        lambda old: old + 1e-3 * np.sin(1e3 * old),
        lambda old: old * [1, 1, 1, 0],
        lambda old: old * [1, 1, 1, np.nan],
    ],
    ids=["four digits", "another preconditioner", "0 where ignored", "blank where ignored"],
)
def test_old_outputs_that_are_the_same_to_the_data_are_used(spoil):
    model = gm.BlackBox(lambda u: 35 + MATRIX @ u)
    model.add_solves(FIELDS, spoil(35 + FIELDS @ MATRIX.T))
    found = inherited(PRIOR, likelihood_of(model, [36, 34, 35.5, np.nan]))
    assert np.isfinite(found.features).all(axis=1).sum() == 200


@pytest.mark.parametrize("names", [range(200), [f"real{n}" for n in range(200)]])
def test_labelled_rows_are_paired_by_label(names):
    fields, outputs = pd.DataFrame(FIELDS, names), pd.DataFrame(FIELDS @ MATRIX.T, names)
    extras = {"total": fields.sum(axis=1).sample(frac=1, random_state=1)}
    model = gm.BlackBox(forward)
    model.add_solves(fields, (outputs.iloc[np.r_[:110, 179:109:-1, 180:200]], extras))
    found = inherited(PRIOR, likelihood_of(model))
    np.testing.assert_allclose(found.features, (found.fields @ MATRIX.T - DATA) / 0.05, atol=1e-3)
    np.testing.assert_allclose(found.extras[:, 0], found.fields.sum(axis=1), atol=1e-3)
    with pytest.raises(ValueError, match="lacks"):
        model.add_solves(fields.rename(str), outputs.rename("{}b".format))


def test_a_query_that_holds_the_file_stops_no_run_and_loses_no_solve(path):
    model = gm.BlackBox(forward, archive=path)
    with closing(sqlite3.connect(path)) as other:
        query = other.execute("SELECT id FROM solves")
        query.fetchone()
        with (
            pytest.warns(gm.SamplingWarning),
            pytest.warns(RuntimeWarning, match="locked by another program"),
        ):
            result = gm.sample(
                PRIOR, likelihood_of(model, noise=10), method=gm.PriorIS(), draws=40, progress=False
            )
        (warning,) = (
            warning for warning in result.warnings if warning.code == "archive_not_written"
        )
        assert "locked" in warning
        query.close()
    assert count(path) == 20
    assert len(inherited(PRIOR, likelihood_of(model)).fields) == 20 + result.num_evaluations - 3
    assert [file.name for file in path.parent.iterdir()] == ["solves"]


def test_a_wrong_ensemble_is_refused_and_the_remedy_keeps_the_rest(path):
    model = gm.BlackBox(forward, archive=path)
    model.add_solves(FIELDS[50:], (FIELDS[50:] @ MATRIX.T)[:, ::-1])
    with pytest.raises(ValueError, match="add_solves") as raised:
        solve_some(model)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(str(raised.value).partition("statement ")[2].partition(" removes")[0])
    assert len(inherited(PRIOR, likelihood_of(model)).fields) == 20


def test_another_mesh_a_newer_format_and_other_files_are_refused(path):
    def refusal(prior=PRIOR):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="`archive`") as raised:
            run(prior, likelihood_of(gm.BlackBox(forward, archive=path)))
        assert path.read_bytes() == before
        return str(raised.value)

    assert "size 80, but these have size 40" in refusal(standard_normal(40))
    for pragma, words in [("user_version", "Upgrade"), ("application_id", "another program")]:
        with closing(sqlite3.connect(path)) as database:
            database.execute(f"PRAGMA {pragma} = 2")
        assert words in refusal()
    path.write_text("depth,value\n" * 100)
    assert "not an archive" in refusal()


@pytest.mark.parametrize(
    ("fields", "outputs", "words"),
    [
        (FIELDS[:3], np.ones((2, 4)), "3 members, but `outputs` has 2"),
        (FIELDS[:2], [np.ones(4), np.ones(3)], "same size"),
        (FIELDS[:2] * np.nan, np.ones((2, 4)), "finite"),
        (FIELDS[:2, :5], np.ones((2, 4)), "size 80"),
        (FIELDS[:2], [["a"] * 4] * 2, "real numbers"),
        (FIELDS[:2], (np.ones((2, 4)), {"total": [1.0]}), "the extras has 1"),
    ],
)
def test_a_bad_ensemble_adds_nothing(fields, outputs, words, path):
    with pytest.raises((TypeError, ValueError), match=words):
        gm.BlackBox(forward, archive=path).add_solves(fields, outputs)
    assert count(path) == 20


def test_outputs_are_kept_in_the_models_own_order_and_unit(tmp_path):
    units = pint.UnitRegistry()
    labelled = gm.BlackBox(lambda u: pd.Series(MATRIX @ u, list("wxyz")), archive=tmp_path / "a")
    solve_some(labelled, data=pd.Series(DATA, list("wxyz")))
    found = inherited(PRIOR, likelihood_of(labelled, pd.Series(DATA, list("wxyz"))[list("zwyx")]))
    expected = (FIELDS[:20] @ MATRIX.T - DATA) / 0.05
    np.testing.assert_allclose(found.features, expected[:, [3, 0, 2, 1]], atol=1e-3)

    in_metres = gm.BlackBox(lambda u: MATRIX @ u * units.m, archive=tmp_path / "b")
    solve_some(in_metres, data=DATA)
    found = inherited(PRIOR, likelihood_of(in_metres, 100 * DATA * units.cm, 5 * units.cm))
    np.testing.assert_allclose(found.features, expected, atol=1e-3)


def test_fields_that_the_new_prior_cannot_give_are_left_out():
    model, fields = gm.BlackBox(forward), np.vstack([np.exp(FIELDS[:5]), FIELDS[5:9]])
    model.add_solves(fields, fields @ MATRIX.T)
    found = inherited(PRIOR.transform(jnp.exp), likelihood_of(model))
    np.testing.assert_allclose(found.fields, FIELDS[:5], atol=1e-3)


@pytest.mark.parametrize("recurs", [True, False])
def test_failures_are_learned_from_only_if_they_recur(recurs, tmp_path):
    def fragile(u):
        return MATRIX @ u if u[0] < 0 else 1 / 0

    solve_some(gm.BlackBox(fragile, archive=tmp_path / "a"))
    model = gm.BlackBox(fragile if recurs else lambda u: MATRIX @ u, archive=tmp_path / "a")
    failures = np.isnan(inherited(PRIOR, likelihood_of(model)).features[:, 0]).sum()
    assert failures == recurs * np.sum(FIELDS[:20, 0] > 0)


def test_a_file_that_cannot_be_written_costs_only_a_warning(path, monkeypatch):
    def full(*arguments):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(Archive, "_insert", full)
    likelihood = likelihood_of(gm.BlackBox(forward, archive=path), noise=10)
    result = run(PRIOR, likelihood, method=gm.PriorIS(), draws=1000)
    assert (codes(result), count(path)) == (["archive_not_written"], 20)


@pytest.mark.slow
def test_processes_add_at_once_and_a_kill_loses_only_the_solve_under_way(tmp_path):
    code = """
    import itertools, os, signal, sys
    import numpy as np
    import gmis_jax as gm
    calls = itertools.count()
    def model(u):
        if next(calls) == 300:
            os.kill(os.getpid(), signal.SIGKILL)
        return -u @ u
    box = gm.BlackBox(model, archive=sys.argv[1])
    prior = gm.GaussianPrior.independent(np.zeros(3), 1)
    gm.sample(prior, box, method=gm.PriorIS(), seed=int(sys.argv[2]), progress=False)
    """
    processes = [python(code, tmp_path / "solves", seed) for seed in range(3)]
    for process in processes:
        with pytest.raises(AssertionError, match=r"^\s*$|assert -9"):
            output_of(process)
    # One that starts late spends three of its calls on checking the others' solves.
    assert 900 - 2 * 3 <= count(tmp_path / "solves") <= 900
