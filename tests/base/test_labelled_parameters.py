"""Labels on a distribution's parameters, on a kernel's lengths and on an adjoint are matched."""

from contextlib import ExitStack

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gmis_jax as gm
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax.kernels import Exponential
from tests.helpers import covariance_of, evaluator_of

Prior, SITES = gm.GaussianPrior, ["a", "b", "c"]
SCALES = pd.Series([1.0, 10.0, 100.0], SITES)
SHUFFLED, TURNED = SCALES.iloc[[2, 0, 1]], SCALES.iloc[::-1]
TABLE = pd.DataFrame(np.arange(9.0).reshape(3, 3), ["x", "y", "z"], SITES)


def median_levels(data, distribution):
    """Of each datum."""
    noise = gm.GaussianLikelihood(abs, data, distribution)._noise
    levels = noise.hyperparameter.quantiles.median.reshape(noise.hyperparameter.shape)
    errors = noise.typical_errors(np.arange(data.size), None, np.zeros(levels.size))
    np.testing.assert_allclose(errors.reshape(data.shape), np.broadcast_to(levels, data.shape))
    return errors.reshape(data.shape)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.lognorm(0.5, scale=SHUFFLED),
        stats.lognorm(TURNED / 100, 0, SHUFFLED),
        stats.lognorm(0.5, scale=SHUFFLED.to_xarray()),
        stats.loguniform(SHUFFLED / 2, TURNED * 2),
        stats.exp(stats.Normal(mu=np.log(SHUFFLED), sigma=0.5)),
    ],
)
def test_noise_levels_follow_the_labels_of_the_data(distribution):
    for data in (SCALES, TABLE):
        np.testing.assert_allclose(median_levels(data, distribution) / SCALES.to_numpy(), 1)
    np.testing.assert_allclose(median_levels(TABLE.T, distribution).T / SCALES.to_numpy(), 1)


def test_labels_that_differ_are_refused_and_lost_ones_are_warned_of():
    with pytest.raises(ValueError, match="must have the labels of `data`"):
        median_levels(SCALES, stats.lognorm(1, scale=SCALES.set_axis(["a", "b", "d"])))
    lost = stats.exp(stats.Normal(mu=SHUFFLED, sigma=SHUFFLED / 100))
    with pytest.warns(UserWarning, match="by position"):
        np.testing.assert_allclose(np.log(median_levels(SCALES, lost)), SHUFFLED)
    np.testing.assert_allclose(np.log(median_levels(SCALES.to_numpy(), lost)), SHUFFLED)


def test_a_list_of_labelled_rows_follows_the_columns_of_the_data():
    rows = [row.iloc[[2, 0, 1]] for _, row in TABLE.iterrows()]
    likelihood = gm.GaussianLikelihood(lambda _: rows, TABLE, 1)
    assert likelihood(0.0) == pytest.approx(9 * stats.norm.logpdf(0))


def test_a_priors_parameters_follow_the_first():
    median, _, upper = Unknowns(stats.norm(scale=SHUFFLED, loc=SCALES)).typical
    np.testing.assert_allclose([median, upper], [SCALES, 2 * SCALES], 1e-5)


def test_lengths_follow_the_columns_of_the_points():
    expected = covariance_of(Prior.from_kernel(Exponential(SCALES.to_numpy()), TABLE))
    found = covariance_of(Prior.from_kernel(Exponential(SHUFFLED), TABLE))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    kernel = Exponential(stats.lognorm(0.1, scale=SCALES[["b", "a"]]))
    (length,) = Prior.from_kernel(kernel, TABLE[["a", "b"]])._hyperparameters
    np.testing.assert_allclose(length.quantiles.median, [1, 10])


def test_a_mean_follows_a_grid_and_points_and_eigenvalues_a_matrix():
    mean = xr.DataArray(TABLE.to_numpy(), {"x": [1.0, 2, 3], "y": [4.0, 5, 6]})
    np.testing.assert_array_equal(
        Prior.on_grid(Exponential(1), (mean.x, mean.y), mean.T).mean, mean
    )
    identity = pd.DataFrame(np.eye(3), SITES, SITES)
    np.testing.assert_array_equal(Prior.from_precision(identity, points=SHUFFLED).points, SCALES)
    found = covariance_of(Prior.from_eigenpairs(SHUFFLED, identity))
    np.testing.assert_allclose(found, np.diag(SCALES), 1e-5)


def pulled_back(prior, fn, vjp, data):
    """The gradient of the sum of the features times 1, 10 and 100."""
    likelihood, fields = gm.GaussianLikelihood(gm.BlackBox(fn, vjp=vjp), data, 1), np.ones((1, 3))
    with ExitStack() as resources:
        (source,) = evaluator_of(prior, likelihood, resources).outside.sources
        outputs = source.outputs(fields, [b""], lambda: None)
        return source.pull_back(fields, outputs, SCALES.to_numpy()[None])[0]


def test_an_adjoint_follows_the_names_or_the_labels_of_the_prior():
    def vjp(_, w):
        return pd.Series(w, SITES).iloc[[2, 0, 1]]

    named = dict.fromkeys(SITES, stats.norm())
    found = pulled_back(named, lambda x: list(x.values()), vjp, np.zeros(3))
    np.testing.assert_allclose(found, SCALES)
    for prior in (Prior.independent(SCALES, 1), stats.norm(SCALES)):
        np.testing.assert_allclose(pulled_back(prior, abs, vjp, np.zeros(3)), SCALES)


def test_an_adjoint_works_in_the_units_that_the_model_returns():
    prior, data = stats.norm(np.zeros(3)), np.zeros(3) * u.m
    for fn in (lambda x: 100 * x * u.cm, lambda x: list(100 * x * u.cm)):
        np.testing.assert_allclose(pulled_back(prior, fn, lambda _, w: 100 * w, data), SCALES)
