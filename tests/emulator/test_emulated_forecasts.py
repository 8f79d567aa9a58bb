"""Forecasts take only values that the model can return, in their right shares.

The data see the first three of twenty unknowns, so the rest keep their standard normal prior.
"""

import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from tests.helpers import codes, run, standard_normal

SENTINEL = 1e30


def forecast(u):
    return {
        "flow": np.exp(1.5 * u[3]),
        "days": int(np.floor(2 * u[4])),
        "flood": bool(u[5] > 0.5),
        "spill": max(u[6], 0.0),
        "arrival": u[7] if u[7] > 0 else np.nan,
        "head": SENTINEL if u[8] > 1.5 else u[8],
        "map": np.array([abs(u[9]), np.nan if u[9] > 0 else u[10], np.nan, u[2]]),
        "lottery": float(np.sin(1e4 * u.sum()) > 0.5),
    }


@pytest.fixture(scope="module")
def result():
    model = gm.BlackBox(lambda u: (np.array([u[0] + u[1], u[2]]), forecast(u)))
    return run(
        standard_normal(20), gm.GaussianLikelihood(model, [0.5, 0.3], 0.1), max_evaluations=300
    )


def assert_share(flags, share):
    """About a hundred solves are draws of the posterior. This allows three errors of their mean."""
    assert abs(flags.mean() - share) < 0.3 * np.sqrt(share * (1 - share))


def test_none_of_them_is_a_cause_for_a_warning(result):
    assert codes(result) == []


def test_a_positive_forecast_has_its_log_normal_quantiles(result):
    levels = [0.05, 0.5, 0.95]
    assert result.extras["flow"].min() > 0
    scores = np.log(np.quantile(result.extras["flow"], levels)) / 1.5
    np.testing.assert_allclose(scores, stats.norm.ppf(levels), atol=0.15)


def test_an_integer_stays_one_and_follows_its_draw(result):
    days = result.extras["days"]
    np.testing.assert_array_equal(days, days.round())
    for level in (-2, 0, 2):
        assert_share(days < level, stats.norm.cdf(level / 2))
    assert np.corrcoef(days.ravel(), result.draws[..., 4].ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("name", "share"), [("flood", stats.norm.sf(0.5)), ("lottery", 1 / 3)])
def test_a_flag_has_its_share_even_if_it_cannot_be_learned(result, name, share):
    assert set(np.unique(result.extras[name])) == {0, 1}
    assert_share(result.extras[name], share)


def test_a_limit_is_reached_and_never_passed(result):
    assert result.extras["spill"].min() == 0
    assert_share(result.extras["spill"] == 0, 0.5)


def test_nan_has_its_share_and_the_rest_their_values(result):
    arrival = result.extras["arrival"]
    assert_share(np.isnan(arrival), 0.5)
    moments = [np.nanmean(arrival), np.nanstd(arrival)]
    np.testing.assert_allclose(moments, [stats.halfnorm.mean(), stats.halfnorm.std()], atol=0.06)


def test_a_sentinel_has_its_share_and_spoils_no_other_value(result):
    head, rest = result.extras["head"], stats.truncnorm(-np.inf, 1.5)
    is_sentinel = np.isclose(head, SENTINEL)
    assert_share(is_sentinel, stats.norm.sf(1.5))
    moments = [head[~is_sentinel].mean(), head[~is_sentinel].std()]
    np.testing.assert_allclose(moments, [rest.mean(), rest.std()], atol=0.1)


def test_a_dry_cell_of_a_map_leaves_its_neighbours_alone(result):
    always_wet, at_times_dry, always_dry, measured = np.moveaxis(result.extras["map"], -1, 0)
    assert abs(always_wet.mean() - stats.halfnorm.mean()) < 0.3 * stats.halfnorm.std()
    assert_share(np.isnan(at_times_dry), 0.5)
    assert np.isnan(always_dry).all()
    assert measured.std() == pytest.approx(101**-0.5, rel=0.1)
