import datetime
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import gmis_jax as gm
from gmis_jax._base import memory
from gmis_jax.kernels import Exponential
from tests.helpers import TOLERANCE, codes, covariance_of, run, standard_normal, z_score

Prior = gm.GaussianPrior
DAYS = np.array([0, 1, 3, 10])
DATES = np.datetime64("2024-02-27") + DAYS
IN_TIME = np.exp(-np.abs(DAYS[:, None] - DAYS) / 2)


def identity(u):
    return u


@pytest.mark.parametrize(
    "points",
    [
        DATES,
        DATES.astype("M8[ns]"),
        pd.DatetimeIndex(DATES).tz_localize("Asia/Tokyo"),
        pd.Series(DATES),
        pd.PeriodIndex(DATES, freq="D"),
        DATES.tolist(),
        xr.DataArray(DATES.astype("M8[s]")),
        pd.to_timedelta(DAYS, "D"),
        [datetime.timedelta(int(day)) for day in DAYS],
    ],
)
@pytest.mark.parametrize(
    "length", [np.timedelta64(48, "h"), pd.Timedelta("2D"), datetime.timedelta(2)]
)
def test_times_as_points_take_a_duration(points, length):
    np.testing.assert_allclose(
        covariance_of(Prior.from_kernel(Exponential(length), points)), IN_TIME, atol=1e-5
    )


def test_times_on_a_grid_beside_places_and_in_a_users_kernel():
    kernel, axes = Exponential([np.timedelta64(2, "D"), 3]), (DATES[:2], [0, 3])
    frame = pd.DataFrame({"day": DATES[[0, 0, 1, 1]], "x": [0, 3, 0, 3]})
    expected = np.exp(-np.array([0, 1, 0.5, np.hypot(1, 0.5)]))
    for prior in (Prior.on_grid(kernel, axes), Prior.from_kernel(kernel, frame)):
        np.testing.assert_allclose(covariance_of(prior)[0], expected, atol=1e-5)
    own = Prior.from_kernel(lambda s, t: np.exp(-abs(s - t) / np.timedelta64(2, "D")), DATES)
    np.testing.assert_allclose(covariance_of(own), IN_TIME, atol=1e-5)


def test_dates_reach_the_plots_and_the_file(tmp_path):
    prior = Prior.from_kernel(Exponential(pd.Timedelta("2D")), DATES)
    np.testing.assert_array_equal(prior.points, DATES)
    run(prior, gm.GaussianLikelihood(identity, np.zeros(4), 1), draws=400).save(
        tmp_path / "dated.nc"
    )
    result = gm.load(tmp_path / "dated.nc")
    np.testing.assert_array_equal(gm.plot.posterior(result).lines[0].get_xdata(), DATES)
    np.testing.assert_array_equal(result.to_arviz().posterior["u_x"], DATES)
    plt.close("all")


def test_a_tuple_of_axes_is_read_as_points():
    xs, ys = np.random.default_rng(0).random((2, 6))
    np.testing.assert_array_equal(
        Prior.from_kernel(Exponential(1), (xs, ys)).points, np.column_stack([xs, ys])
    )


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_jax_kernel_is_exact_on_map_coordinates(is_compiled):
    def kernel(x, y):
        return jnp.exp(-jnp.linalg.norm(x - y) / 5)

    axes = (512_300 + 2.3 * np.arange(4), 5_403_100 + 2.3 * np.arange(3))
    kernel, exact = jax.jit(kernel) if is_compiled else kernel, Prior.on_grid(Exponential(5), axes)
    for prior in (Prior.on_grid(kernel, axes), Prior.from_kernel(kernel, exact.points)):
        np.testing.assert_allclose(covariance_of(prior), covariance_of(exact), atol=1e-5)
    assert not jax.config.jax_enable_x64


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_noise_and_predictions_are_matched_by_label(first, second):
    labels = list("wxyz")
    data, noise, predictions = (
        pd.Series(own, labels) for own in ([1, 2, 3, 4], [1, 2, 4, 8], [0, 5, 1, 2.0])
    )
    expected = stats.norm(predictions, noise).logpdf(data).sum()
    shuffled, covariance = (
        predictions.iloc[list(first)],
        pd.DataFrame(np.diag(noise**2), labels, labels),
    )
    for likelihood in (
        gm.GaussianLikelihood(lambda u: shuffled, data, noise.iloc[list(second)]),
        gm.GaussianLikelihood(lambda u: dict(shuffled), data, lambda u: noise.iloc[list(second)]),
        gm.GaussianLikelihood(
            lambda u: shuffled,
            data.to_xarray(),
            noise_cov=covariance.iloc[list(first), list(second)],
        ),
    ):
        assert likelihood(np.zeros(1)) == pytest.approx(expected, 1e-5)


def test_a_tables_rows_and_columns_are_matched():
    data = pd.DataFrame([[1, 2], [3, 4], [5, 6]], list("abc"), list("pq"))
    noise = pd.Series({"q": 2, "p": 1})
    expected = stats.norm(0, [1, 2]).logpdf(np.ones((3, 2))).sum()
    for predictions in (data.iloc[::-1, ::-1] + 1, (data + 1).T):
        likelihood = gm.GaussianLikelihood(lambda u, own=predictions: own, data, noise)
        assert likelihood(np.zeros(1)) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_labels_survive_a_black_box(vectorized):
    def forward(u):
        return pd.DataFrame(u, columns=["b", "a"]) if vectorized else pd.Series(u, ["b", "a"])

    likelihood = gm.GaussianLikelihood(
        gm.BlackBox(forward, vectorized=vectorized), pd.Series({"a": 1, "b": -1}), 1
    )
    result = run(standard_normal(2), likelihood, method=gm.PriorIS(), draws=1000)
    assert z_score(result.draws, [-0.5, 0.5]) < TOLERANCE


def test_a_priors_parts_are_matched_by_label():
    mean, labels = pd.Series({"b": 2, "a": 1}), ["a", "b"]
    assert list(Prior.independent(mean, pd.Series({"a": 3, "b": 4})).eigenvalues) == [16, 9]
    assert list(Prior.from_covariance(pd.DataFrame(np.eye(2), labels, labels), mean).mean) == [1, 2]
    assert list(Prior.from_kernel(Exponential(1), pd.Series([0, 1], labels), mean).mean) == [1, 2]


@pytest.mark.parametrize(
    "data",
    [
        [np.ma.masked_equal([1, -99], -99), np.ma.masked_equal([3, 4], -99)],
        ([1, np.ma.masked], (3, 4)),
        [pd.Series([1, pd.NA], dtype="Int64"), [3, 4]],
        np.array([[1, None], [3, 4]]),
    ],
)
def test_masks_inside_lists_mark_missing_data(data):
    np.testing.assert_array_equal(
        gm.GaussianLikelihood(identity, data, 1).data, [[1, np.nan], [3, 4]]
    )


def test_an_sd_of_zero_fixes_a_parameter_and_infinite_noise_ignores_a_reading():
    prior = Prior.independent([7, 0, 0], [0, 1, 1])
    result = run(prior, gm.GaussianLikelihood(identity, [7, 1, 1e6], [1, 1, np.inf]), draws=4000)
    assert np.all(result.draws[..., 0] == 7)
    assert z_score(result.draws[..., 1:], [0.5, 0]) < TOLERANCE
    evidence = stats.norm.logpdf(0) + stats.norm(0, 2**0.5).logpdf(1)
    assert abs(result.log_evidence - evidence) < TOLERANCE * result.log_evidence_error
    assert codes(result) == []
    ignoring = gm.GaussianLikelihood(identity, [0, 5], noise_cov=np.diag([1, np.inf]))
    assert ignoring(jnp.zeros(2)) == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.parametrize("matrix", [np.diag([1.0, 4]), np.array([[2, 1], [1, 2.0]])])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dia_array])
def test_sparse_covariances(matrix, kind):
    np.testing.assert_allclose(
        covariance_of(Prior.from_covariance(kind(matrix))), matrix, atol=1e-5
    )
    value = gm.GaussianLikelihood(identity, [1, 2], noise_cov=kind(matrix))(jnp.zeros(2))
    assert value == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf([1, 2]))


def test_a_prior_can_be_pickled_whatever_its_kernel():
    prior = Prior.from_kernel(lambda x, y: np.exp(-abs(x - y)), DAYS)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(prior)).sample(2), prior.sample(2))


LABELLED = pd.Series({"a": 1, "b": 2})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Prior.from_kernel(Exponential(2), DATES), "must be a duration"),
        (lambda: Prior.on_grid(Exponential(2), (DATES[:2],)), "must be a duration"),
        (lambda: Prior.from_kernel(Exponential(pd.Timedelta("2D")), DAYS), "a number along"),
        (lambda: Prior.from_kernel(Exponential(stats.expon()), DATES), "has no unit"),
        (lambda: Exponential(np.timedelta64(1, "M")), "months in days"),
        (
            lambda: Prior.from_kernel(
                Exponential(pd.Timedelta("2D")), pd.to_datetime(["2024", None])
            ),
            "finite",
        ),
        (lambda: gm.GaussianLikelihood(identity, DATES, 1), "divide them by a unit"),
        (lambda: Prior.from_kernel(Exponential(1), np.ones((2, 9))), "column_stack"),
        (lambda: Prior.from_kernel(Exponential(1), (np.ones(3), np.ones(3))), "column_stack"),
        (
            lambda: gm.GaussianLikelihood(identity, LABELLED, pd.Series({"a": 1, "c": 1})),
            "lacks .'b'. and adds .'c'.",
        ),
        (
            lambda: gm.GaussianLikelihood(
                identity, pd.Series([1, 2, 3], list("aab")), pd.Series([1, 2, 3], list("aba"))
            ),
            "repeated",
        ),
        (
            lambda: run(
                standard_normal(2),
                gm.GaussianLikelihood(gm.BlackBox(lambda u: pd.Series(u, ["a", "c"])), LABELLED, 1),
            ),
            "labels of `data`",
        ),
        (lambda: Prior.independent(0, np.inf), "uniform"),
        (
            lambda: Prior.from_covariance(sparse.eye_array(10**6, k=1) + sparse.eye_array(10**6)),
            "memory.*from_precision",
        ),
        (lambda: run(standard_normal(10**4), jnp.sum, batch_size=10**8), "memory.*`batch_size`"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused_with_the_remedy(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_memory_limits_follow_the_containers(membership, folder, files, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "own").write_text(membership + "\n")
    for name, text in {
        files[0]: 9 * 10**7,
        files[1]: 4 * 10**7,
        "memory.stat": f"anon 5\n{files[2]} 10000000",
    }.items():
        (tmp_path / folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory() == 6 * 10**7
    with pytest.raises(ValueError, match=r"`draws`.*memory"):
        run(standard_normal(1000), jnp.sum)
