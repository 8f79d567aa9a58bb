import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import gmis_jax as gm
from tests.helpers import run, standard_normal

FIELD = jnp.array([0.5, 1.0, 2.5])
COVARIANCE = np.array([[1, 0.5, 0.2], [0.5, 2, 0.1], [0.2, 0.1, 0.7]])


def identity(u):
    return u


@pytest.mark.parametrize(
    "data",
    [
        [1, 2, 3],
        (1.0, 2, 3),
        np.array([[1], [2], [3]]),
        pd.Series([1, 2, 3], [9, 4, 7]),
        pd.DataFrame({"y": [1, 2, 3]}),
    ],
)
@pytest.mark.parametrize("forward", [identity, lambda u: u[:, None], lambda u: [u[0], u[1], u[2]]])
def test_data_as_people_hold_them(data, forward):
    value = gm.GaussianLikelihood(forward, data, noise_std=np.array([[1], [2], [3]]))(FIELD)
    assert value == pytest.approx(norm(FIELD, [1, 2, 3]).logpdf([1, 2, 3]).sum(), rel=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        [1, np.nan, 3],
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        np.ma.array([1, 9, 3], mask=[0, 1, 0]),
    ],
)
def test_a_missing_observation_is_marginalised(data):
    present = [0, 2]
    field = FIELD.at[1].set(jnp.nan)
    expected = multivariate_normal(np.array(FIELD)[present], COVARIANCE[np.ix_(present, present)])
    assert gm.GaussianLikelihood(identity, data, noise_cov=COVARIANCE)(field) == pytest.approx(
        expected.logpdf([1, 3]), rel=1e-6
    )
    assert gm.GaussianLikelihood(identity, data, [2, np.nan, 2])(field) == pytest.approx(
        norm([0.5, 2.5], 2).logpdf([1, 3]).sum(), rel=1e-6
    )


def test_a_failed_branch_zeroes_only_itself():
    def failing(u):
        return jnp.nan

    assert gm.MixtureLikelihood([failing, lambda u: -1.0], [3, 1])(FIELD) == pytest.approx(
        np.log(0.25) - 1
    )
    assert np.isnan(gm.MixtureLikelihood([failing, failing], [1, 1])(FIELD))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gm.GaussianLikelihood(identity, [1], 0), "`noise_std` must be positive"),
        (lambda: gm.GaussianLikelihood(identity, [1], np.nan), "`noise_std` must be finite"),
        (lambda: gm.GaussianLikelihood(identity, [1]), "exactly one"),
        (lambda: gm.GaussianLikelihood(identity, [1], 1, [[1]]), "exactly one"),
        (lambda: gm.GaussianLikelihood(identity, [1, 2], noise_cov=[[1, 2], [2, 1]]), "definite"),
        (lambda: gm.GaussianLikelihood(identity, [np.nan], 1), "at least one observation"),
        (lambda: gm.GaussianLikelihood(identity, [np.inf], 1), "`data` must be finite"),
        (lambda: gm.GaussianLikelihood(identity, ["a"], 1), "real numbers"),
        (lambda: gm.GaussianLikelihood(np.eye(2), [1], 1), "`forward` must be a function"),
        (lambda: gm.MixtureLikelihood([identity], [1, 2]), "`weights`"),
        (lambda: gm.GaussianLikelihood(identity, np.ones((2, 3)), 1)(np.ones((3, 2))), r"\(3, 2\)"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("likelihood", "options", "message"),
    [
        (
            gm.GaussianLikelihood(identity, [1, 2], 1),
            {},
            r"shape \(2,\), but returned shape \(3,\)",
        ),
        (gm.GaussianLikelihood(gm.BlackBox(identity), [1, 2], 1), {}, r"returned shape \(3,\)"),
        (gm.GaussianLikelihood(lambda u: np.cumsum(np.asarray(u)), [1, 2, 3], 1), {}, "BlackBox"),
        (lambda u: 0.0 if u[0] > 0 else -1.0, {}, "BlackBox"),
        (lambda u: gm.BlackBox(np.sum)(u), {}, "cannot run inside a JAX function"),
        (identity, {}, "must be a real scalar"),
        (gm.BlackBox(identity), {}, "must be a real scalar"),
        (lambda u: None, {}, "must return a scalar"),
        (3.0, {}, "`likelihood` must be"),
        (jnp.sum, {"draws": 10**13}, "memory.*`keep`"),
        (jnp.sum, {"draws": 0}, "`draws` must be at least 1"),
        (jnp.sum, {"draws": 1.5}, "`draws` must be a whole number"),
        (jnp.sum, {"seed": "a"}, "`seed`"),
        (jnp.sum, {"method": gm.PCN}, "parentheses"),
        (jnp.sum, {"max_evaluations": 3}, "`max_evaluations` must be at least"),
        (jnp.sum, {"keep": np.asarray}, "could not trace `keep`"),
    ],
)
def test_sample_refuses_bad_input_at_once(likelihood, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(standard_normal(3), likelihood, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: gm.PCN(beta=2),
        lambda: gm.MixtureIS(fit="best"),
        lambda: gm.MixtureIS(components=0),
        lambda: gm.MixtureIS(temperatures=[10, 1]),
        lambda: gm.MixtureIS(informed_modes=3, threshold=0.1),
        lambda: gm.Auto(proposal=3),
        lambda: gm.BlackBox(identity, workers=2, executor="tcp://127.0.0.1:1"),
        lambda: gm.BlackBox(identity, timeout=0),
    ],
)
def test_bad_settings_name_their_argument(build):
    with pytest.raises((ValueError, TypeError), match=r"`\w+`"):
        build()
