import pickle

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmis_jax as gm
from gmis_jax._run import sizes
from tests.helpers import TOLERANCE, assert_same_result, codes, run, standard_normal, z_score

X = np.linspace(-1, 1, 20)
LINE = 0.5 + X + 0.1 * np.random.default_rng(0).standard_normal(20)


def line(u):
    return u[0] + u[1] * X


def fitted(likelihood, **options):
    return run(standard_normal(2), likelihood, **{"draws": 2000} | options)


def group(result, name, variable="y"):
    return result.to_arviz()[name][variable]


@pytest.fixture(scope="module")
def study():
    days = pd.date_range("2024-01-01", periods=20, name="day")
    points = np.linspace(0, 1, 5)
    prior = {
        "line": standard_normal(2),
        "field": gm.GaussianPrior.from_kernel(
            gm.kernels.Exponential(1, stats.lognorm(0.3)), points
        ),
    }
    likelihoods = {
        "levels": gm.GaussianLikelihood(
            lambda x: line(x["line"]), pd.Series(LINE, days), stats.lognorm(0.5, scale=0.1)
        ),
        "catch": gm.PoissonLikelihood(
            lambda x: jnp.exp(x["field"][:3]), pd.Series([0, 2, 1], list("abc"))
        ),
    }
    return prior, gm.JointLikelihood(likelihoods)


@pytest.fixture(scope="module")
def studied(study):
    return run(*study, draws=2000)


def test_a_model_that_fits_has_a_misfit_near_one():
    result = fitted(gm.GaussianLikelihood(line, LINE, 0.1))
    residuals = (result.draws @ np.stack([np.ones(20), X]) - LINE) / 0.1
    assert f"misfit        {np.sqrt(np.mean(residuals**2)):.3g} " in result.summary()
    assert codes(result) == []
    assert "prior fit" not in result.summary()


@pytest.mark.parametrize(
    "likelihood",
    [
        gm.GaussianLikelihood(line, LINE + 2 * X**2, 0.1),
        gm.StudentTLikelihood(line, LINE + 5 * X**2, 0.03),
        gm.PoissonLikelihood(lambda u: jnp.exp(line(u)), np.round(60 * X**2)),
    ],
    ids=["gaussian", "student", "poisson"],
)
@pytest.mark.slow
def test_a_wrong_model_is_reported(likelihood):
    assert "poor_fit" in codes(fitted(likelihood))


@pytest.mark.slow
def test_outliers_are_no_misfit_under_students_t():
    data = LINE + 50 * (np.arange(20) % 10 == 3)
    assert codes(fitted(gm.StudentTLikelihood(line, data, 0.1))) == []


def test_data_that_the_prior_never_predicts_are_pointed_out():
    assert (
        "far from what the prior predicts"
        in fitted(gm.GaussianLikelihood(line, LINE + 9, 0.1)).summary()
    )


def test_the_pointwise_values_and_replicas_cost_no_solve():
    calls = []
    forward = gm.BlackBox(lambda u: calls.append(1) or line(u))
    result = fitted(gm.StudentTLikelihood(forward, LINE, 0.1, df=6))
    predictions = result.draws @ np.stack([np.ones(20), X])
    exact = stats.t(6, predictions, 0.1).logpdf(LINE)
    np.testing.assert_allclose(group(result, "log_likelihood"), exact, atol=1e-4)
    noise = (group(result, "posterior_predictive").values - predictions) / 0.1
    assert max(z_score(noise, 0), z_score(np.abs(noise) < 1, 2 * stats.t(6).cdf(1) - 1)) < TOLERANCE
    assert len(calls) == result.num_evaluations


def test_loo_matches_the_closed_form_with_correlated_noise_and_a_missing_datum():
    noise = 0.01 * np.exp(-np.abs(X[:, None] - X) / 0.1)
    data, seen = np.where(np.arange(20) == 4, np.nan, LINE), np.arange(20) != 4
    result = fitted(gm.GaussianLikelihood(line, data, noise_cov=noise), draws=8000)
    precision = np.linalg.inv((1 + np.outer(X, X) + noise)[np.ix_(seen, seen)])
    variances = 1 / np.diag(precision)
    exact = stats.norm(0, np.sqrt(variances)).logpdf(precision @ data[seen] * variances).sum()
    loo = az.loo(result.to_arviz())
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.1)
    assert list(group(result, "log_likelihood")["y_dim_0"]) == list(np.flatnonzero(seen))


def test_too_many_data_are_kept_in_part_and_that_is_said(monkeypatch):
    monkeypatch.setattr(sizes, "_RECORDED_VALUES", 2000 * 5)
    result = fitted(gm.GaussianLikelihood(line, LINE, 0.1))
    with pytest.warns(UserWarning, match="cover 5 of the 20"):
        values = group(result, "log_likelihood")
    rows = values["y_dim_0"].values
    predictions = result.draws @ np.stack([np.ones(20), X])[:, rows]
    np.testing.assert_allclose(values, stats.norm(predictions, 0.1).logpdf(LINE[rows]), atol=1e-3)


@pytest.mark.slow
def test_names_labels_and_hyperparameters_reach_arviz(studied):
    data = studied.to_arviz()
    assert list(studied.hyperparameters) == ["field.variance", "levels.noise_std"]
    np.testing.assert_array_equal(
        data.posterior["levels.noise_std"], studied.hyperparameters["levels.noise_std"]
    )
    for name in ("observed_data", "log_likelihood", "posterior_predictive"):
        assert list(data[name]["catch_dim_0"]) == list("abc")
        assert data[name]["levels_dim_0"].values[1] == np.datetime64("2024-01-02")
    assert "levels.noise_std" in studied.summary()
    assert np.isfinite(az.loo(data, var_name="levels").se)
    (getattr(az, "plot_ppc", None) or az.plot_ppc_dist)(data, var_names=["levels"])
    plt.close("all")


@pytest.mark.slow
def test_they_are_saved_and_pickled(studied, tmp_path):
    studied.save(tmp_path / "study.nc")
    assert_same_result(gm.load(tmp_path / "study.nc"), studied)
    assert_same_result(pickle.loads(pickle.dumps(studied)), studied)


@pytest.mark.slow
def test_they_survive_a_checkpoint(study, studied, tmp_path):
    run(*study, draws=2000, checkpoint=tmp_path / "run")
    assert_same_result(run(*study, draws=2000, checkpoint=tmp_path / "run"), studied)


@pytest.mark.slow
def test_they_are_plotted(studied):
    assert gm.plot.posterior(studied, name="field.variance").get_xlabel() == "field.variance"
    ax = gm.plot.predictions(studied, name="catch")
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")
    assert gm.plot.predictions(studied).get_xlabel() == "day"
    with pytest.raises(ValueError, match=r"one of \['levels', 'catch'\]"):
        gm.plot.predictions(studied, name="other")
    plt.close("all")


@pytest.mark.slow
def test_a_proposal_with_hyperparameters_is_a_head_start(study, studied):
    again = run(*study, draws=2000, method=gm.Auto(proposal=studied.proposal))
    assert again.num_evaluations < studied.num_evaluations
    assert abs(again.log_evidence - studied.log_evidence) < TOLERANCE * 2**0.5 * max(
        again.log_evidence_error, studied.log_evidence_error
    )
