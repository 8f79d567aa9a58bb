"""Quantities are converted to one unit, or refused."""

import pickle
import types

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.masked import Masked
from scipy import stats

import gmis_jax as gm
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax.kernels import Exponential
from tests.helpers import covariance_of

# Pint warns whenever a unit is dropped.
pytestmark = pytest.mark.filterwarnings("error")

Q, Prior = pint.UnitRegistry().Quantity, gm.GaussianPrior
DATA, FIELD, SITES = np.array([1.0, 2.0, 4.0]), np.array([1.5, 1.0, 3.0]), ["a", "b", "c"]
STDS, X = np.array([0.5, 1.0, 2.0]), np.array([0.0, 1.0, 2.0])
TERMS = stats.norm(DATA, STDS).logpdf(FIELD)
COVARIANCE = np.exp(-np.abs(X[:, None] - X) / 2)


@pytest.fixture(params=["astropy", "pint"])
def q(request):
    return Q if request.param == "pint" else u.Quantity


def identity(field):
    return field


def gaussian(data, *noise, forward=identity, **others):
    return pytest.approx(float(gm.GaussianLikelihood(forward, data, *noise, **others)(FIELD)), 1e-5)


def test_noise_is_converted_to_the_unit_of_the_data(q):
    data, in_cm = q(DATA, "m"), q(100 * STDS, "cm")
    for noise in (in_cm, q(STDS, "m"), STDS, list(in_cm), [in_cm[0], q(1, "m"), q(2e3, "mm")]):
        assert gaussian(data, noise) == TERMS.sum()
    assert gaussian(data, q(50, "cm")) == stats.norm(DATA, 0.5).logpdf(FIELD).sum()
    assert gaussian(data, lambda _: in_cm) == TERMS.sum()
    assert gaussian(data, noise_cov=q(np.diag(1e4 * STDS**2), "cm**2")) == TERMS.sum()
    assert gaussian([q(1, "m"), q(200, "cm"), None], in_cm) == TERMS[:2].sum()
    student = gm.StudentTLikelihood(identity, data, in_cm)
    assert student(FIELD) == pytest.approx(stats.t(4, DATA, STDS).logpdf(FIELD).sum())


@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
def test_a_distribution_of_the_noise_is_converted(q):
    data = q(DATA, "m")
    given, plain = stats.lognorm(0.5, scale=q(50, "cm")), stats.lognorm(0.5, scale=0.5)
    assert gaussian(data, given) == gaussian(DATA, plain).expected


def test_predictions_are_converted(q):
    assert gaussian(q(DATA, "m"), STDS, forward=lambda x: q(100 * x, "cm")) == TERMS.sum()
    counts = gm.PoissonLikelihood(lambda x: q(x / 1000, "kcount"), q(DATA, "count"))
    assert counts(FIELD) == pytest.approx(stats.poisson(FIELD).logpmf(DATA).sum())
    joint = gm.JointLikelihood([lambda x: -q(x[0], "m") / q(50, "cm")])
    assert joint(FIELD) == pytest.approx(-3)


def test_a_traced_model_may_return_pint():
    likelihood = gm.GaussianLikelihood(lambda x: Q(100 * x, "cm"), Q(DATA, "m"), STDS)
    assert jax.jit(likelihood)(FIELD) == pytest.approx(TERMS.sum())


def test_columns_and_masks():
    mask, noise = [False, False, True], Column(100 * STDS, unit="cm")
    for data in (
        MaskedColumn(DATA, mask=mask, unit="m"),
        Masked(DATA * u.m, mask),
        np.ma.array(DATA * u.m, mask=mask),
    ):
        assert gaussian(data, noise) == TERMS[:2].sum()
    assert gaussian(Table([DATA * u.m]), Table([noise])) == TERMS.sum()


def test_labelled_quantities():
    data, noise = xr.DataArray(Q(DATA, "m"), {"site": SITES}), Q(100 * STDS[::-1], "cm")
    for labelled in (
        xr.DataArray(noise, {"site": SITES[::-1]}),
        pd.Series(list(noise), SITES[::-1], object),
        dict(zip(SITES[::-1], noise, strict=True)),
    ):
        assert gaussian(data, labelled) == TERMS.sum()


def test_names_and_notes_are_not_units():
    data = pd.Series(DATA, ["unit", "units", "magnitude"])
    assert gaussian(data, xr.DataArray(STDS, attrs={"units": "m"})) == TERMS.sum()


def test_an_offset_shifts_predictions_but_no_spread():
    celsius = Q(DATA, "degC")
    for noise in (Q(STDS, "K"), Q(STDS, "degC"), Q(STDS, "delta_degC"), Q(1.8 * STDS, "degF")):
        assert gaussian(celsius, noise) == TERMS.sum()
    assert gaussian(Q(DATA, "K"), Q(STDS, "degC")) == TERMS.sum()
    assert gaussian(celsius, noise_cov=Q(np.diag(STDS**2), "K**2")) == TERMS.sum()
    assert gaussian(celsius, STDS, forward=lambda x: Q(x + 273.15, "K")) == TERMS.sum()
    assert gaussian(DATA * u.deg_C, STDS * u.deg_C) == TERMS.sum()
    assert gaussian(DATA * u.ABmag, 1000 * STDS * u.mmag) == TERMS.sum()
    with u.set_enabled_equivalencies(u.temperature()), pytest.raises(ValueError, match="cannot"):
        gaussian(DATA * u.K, STDS * u.deg_C)


def test_plain_data_are_in_the_unit_of_the_predictions(q):
    assert gaussian(DATA, STDS, forward=lambda x: q(x, "cm")) == TERMS.sum()

    def mixed(x):
        return [q(x[0], "cm"), q(x[1] / 100, "m"), q(10 * x[2], "mm")]

    assert gaussian(DATA, STDS, forward=mixed) == TERMS.sum()


def test_units_that_agree_work_across_libraries(q):
    assert gaussian(q(DATA, "percent"), q(STDS, "percent")) == TERMS.sum()
    assert gaussian(q(DATA, "m/s"), Q(STDS, "m/s")) == TERMS.sum()
    assert gaussian(Q(DATA, "m"), pint.UnitRegistry().Quantity(100 * STDS, "cm")) == TERMS.sum()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda q: gaussian(DATA, q(50, "cm")), "`data` has no unit"),
        (lambda q: gaussian(DATA, q(5, "percent")), "`data` has no unit"),
        (lambda q: gaussian(q(DATA, "m"), q(5, "percent")), "share of `data`"),
        (lambda q: gaussian(q(DATA, ""), q(5, "percent")), "share of `data`"),
        (lambda q: gaussian(q(DATA, "m"), q(1, "s")), "cannot be converted"),
        (lambda q: gaussian(q(DATA, "m"), noise_cov=q(np.eye(3), "m")), "to the power 2"),
        (lambda q: gaussian([q(1, "m"), 2, 4], 1), "must not mix"),
        (lambda q: gaussian([q(1, "m"), q(1, "s"), q(1, "m")], 1), "must have one unit"),
        (lambda q: gaussian(DATA * u.m, Q(50, "cm")), "one library"),
        (lambda q: gaussian(DATA * u.Jy, 1, forward=lambda x: x * u.ABmag), "cannot be"),
        (lambda q: gaussian(q(DATA, "m"), stats.Uniform(a=1 * u.cm, b=2 * u.cm)), "newer objects"),
        (lambda q: gm.StudentTLikelihood(abs, DATA, 1, q(4, "m")), "without a unit"),
        (lambda q: Prior.independent(3, q(1, "cm")), "`mean` has no unit"),
        (lambda q: Prior.from_kernel(Exponential(q(1, "cm")), X), "`points` has no unit"),
        (lambda q: Prior.from_kernel(Exponential(1, q(1, "m**2")), X, 3), "`mean` has no unit"),
        (lambda q: Prior.from_kernel(Exponential(1, q(1, "m")), X, q(0, "m")), "power 2"),
        (lambda q: Prior.from_kernel(lambda x, y: q(1, "cm**2"), X), "must return plain"),
        (lambda q: Prior.on_grid(Exponential(1), (q(X, "m"), q(X, "km"))), "all the axes"),
        (lambda q: Prior.on_grid(Exponential([1, 2], 1, 1), (q(X, "m"), q(X, "km"))), "mixes"),
        (lambda q: Prior.on_grid(np.dot, (q(X, "m"), q(X, "km"))), "of your own"),
    ],
)
def test_guesswork_is_refused(q, build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(q)


def test_a_unit_of_another_library_must_agree():
    class Foreign(np.ndarray):
        units = types.SimpleNamespace()

    assert gaussian(DATA.view(Foreign), STDS.view(Foreign)) == TERMS.sum()
    with pytest.raises(ValueError, match="cannot be converted"):
        gaussian(DATA * u.m, STDS.view(Foreign))


def assert_prior(prior, mean, covariance):
    np.testing.assert_allclose(prior.mean, mean)
    np.testing.assert_allclose(covariance_of(prior), covariance, atol=1e-4)


def test_a_priors_spread_is_converted_to_the_unit_of_its_mean(q):
    mean, (values, vectors) = q(DATA, "m"), np.linalg.eigh(COVARIANCE)
    kernel = Exponential(2, q(0.5, "m**2")) + Exponential(2, q(5000, "cm**2"))
    for prior in (
        Prior.from_covariance(q(1e4 * COVARIANCE, "cm**2"), mean),
        Prior.from_precision(q(np.linalg.inv(1e4 * COVARIANCE), "cm**-2"), mean),
        Prior.from_eigenpairs(q(1e4 * values, "cm**2"), vectors, mean),
        Prior.from_kernel(kernel, X, mean),
        Prior.on_grid(kernel, (X,), mean),
    ):
        assert_prior(pickle.loads(pickle.dumps(prior)), DATA, COVARIANCE)
    assert_prior(Prior.independent(mean, q(100 * STDS, "cm")), DATA, np.diag(STDS**2))
    assert_prior(Prior.independent(0, q(STDS, "cm")), 0, np.diag(STDS**2))
    assert_prior(Prior.from_kernel(kernel, X), 0, COVARIANCE)
    assert_prior(Prior.from_covariance(q(COVARIANCE, "cm**2")), 0, COVARIANCE)
    assert_prior(Prior.independent(Q(DATA, "degC"), Q(STDS, "K")), DATA, np.diag(STDS**2))


def test_a_length_is_converted_to_the_unit_of_the_points(q):
    points, dates = q(X, "km"), np.datetime64("2024-01-01") + np.arange(3)
    for length in (q(2000, "m"), q(2, "km"), 2):
        assert_prior(Prior.from_kernel(Exponential(length), points), 0, COVARIANCE)
        assert_prior(Prior.on_grid(Exponential(length), (points,)), 0, COVARIANCE)
    assert_prior(Prior.from_kernel(Exponential(q(48, "hour")), dates), 0, COVARIANCE)
    value = Exponential(q(2, "km"), q(3, "K**2"))(q(0, "km"), q(1000, "m"))
    assert float(value / q(3, "K**2")) == pytest.approx(np.exp(-0.5))


def test_each_axis_keeps_its_unit(q):
    axes, plain = (q(X, "km"), q(1000 * X, "m")), Prior.on_grid(Exponential([2, 3]), (X, X))
    for length in (q([2, 3], "km"), [q(2000, "m"), q(3, "km")], [2, 3000]):
        assert_prior(Prior.on_grid(Exponential(length), axes), 0, covariance_of(plain))
    table = Table({"x": X * u.km, "y": 1000 * X * u.m})
    assert_prior(Prior.from_kernel(Exponential(8**0.5 * u.km), table), 0, COVARIANCE)
    assert Exponential([1, 2], angle=q(90, "deg")).angle == pytest.approx(np.pi / 2)


def test_distributions_as_priors_and_in_kernels():
    for prior in (stats.norm(2 * u.m, 50 * u.cm), stats.Normal(mu=[2] * u.m, sigma=50 * u.cm)):
        np.testing.assert_allclose(Unknowns(prior).typical.ravel(), [2, 1.5, 2.5])
    assert Unknowns(stats.loguniform(1 * u.cm, 1 * u.m)).typical[0] == pytest.approx(10)
    kernel = Exponential(
        stats.lognorm(0.2, scale=2000 * u.m), stats.lognorm(0.2, scale=3e4 * u.cm**2)
    )
    length, variance = Prior.from_kernel(kernel, X * u.km, 0 * u.m)._hyperparameters
    np.testing.assert_allclose([length.quantiles.median, variance.quantiles.median], [[2], [3]])
