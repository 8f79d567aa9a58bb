import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import gmis_jax as gm
from benchmarks.sections.priors import mesh_precision
from gmis_jax._priors import dissection, factors, neighbours
from gmis_jax._priors.substitution import SubstitutionMap
from gmis_jax.kernels import Exponential, Matern, SquaredExponential
from tests.helpers import TOLERANCE, covariance_of, run, z_score

Prior = gm.GaussianPrior


def covariances(prior, spots):
    """Of some points with all the others."""
    zero = jnp.zeros(len(prior.eigenvalues))
    rows = jax.jit(jax.jacrev(lambda coefficients: prior.field(coefficients)[spots]))(zero)
    return np.asarray(prior.field(rows)) - prior.mean


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_matrix, sparse.coo_array])
def test_a_small_precision_is_inverted(kind):
    precision = mesh_precision(5, 2).toarray()
    prior = Prior.from_precision(kind(precision), mean=3)
    np.testing.assert_allclose(covariance_of(prior), np.linalg.inv(precision), 1e-3, 1e-6)
    assert np.all(np.diff(prior.eigenvalues) <= 0)


def with_a_hub_and_an_island():
    size = 2200
    links = sparse.lil_array((size, size))
    links[0, 1:2000] = -0.01
    return (
        sparse.diags_array([-0.4, 1, -0.4], offsets=[-1, 0, 1], shape=(size, size))
        + (links + links.T) / 3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [lambda: mesh_precision(48, 2), lambda: mesh_precision(13, 3), with_a_hub_and_an_island],
)
def test_a_large_sparse_precision_is_factorised_exactly(build):
    precision, spots = sparse.csc_array(build()), np.array([0, 700, 1500, 2100])
    prior = Prior.from_precision(precision)
    exact = spsolve(precision, np.eye(precision.shape[0])[:, spots]).T
    np.testing.assert_allclose(covariances(prior, spots), exact, atol=1e-4 * exact.max())
    largest = 1 / np.linalg.eigvalsh(precision.toarray())[0]
    # The leading modes come from a few iterations, which need a spectrum that falls.
    is_flat = build is with_a_hub_and_an_island
    assert (
        prior.eigenvalues[0] < largest
        if is_flat
        else prior.eigenvalues[0] == pytest.approx(largest, 0.01)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [(Exponential(0.2, 3), 2), (Matern(2.5, [0.3, 0.1, 0.2]), 3), (SquaredExponential(0.05), 2)],
)
def test_many_points_are_within_the_stated_error(kernel, dimension):
    generator = np.random.default_rng(1)
    points = generator.random((factors.EXACT_POINTS + 500, dimension)) ** 2
    points[-50:] = points[:50]
    prior, spots = Prior.from_kernel(kernel, points), generator.choice(len(points), 40)
    exact = kernel._between(points[spots], points)
    error = np.abs(covariances(prior, spots) - exact).max() / kernel.variance
    assert max(error, prior._error) < 0.01
    assert error < 2 * prior._error + 1e-4


@pytest.mark.parametrize("kind", ["precision", "kernel"])
def test_the_hosts_map_and_its_transpose_are_the_devices(kind, monkeypatch):
    generator = np.random.default_rng(0)
    monkeypatch.setattr(neighbours, "_FIRST", 40)
    if kind == "precision":
        factor = dissection.factorised(mesh_precision(12, 2))
    else:
        factor = neighbours.conditioned(Exponential(0.3), generator.random((144, 2)), 20)
    rows, fields = generator.standard_normal((2, 3, 144))
    np.testing.assert_allclose(factor.on_host(rows), jax.jit(factor.__call__)(rows), atol=1e-4)
    pulled = factor.transposed_on_host(fields)
    np.testing.assert_allclose(pulled @ rows.T, fields @ factor.on_host(rows).T, 1e-10)


def test_neither_the_device_nor_rounding_changes_what_a_coefficient_means(monkeypatch):
    # A square mesh has pairs of modes with equal variance.
    precision, right = mesh_precision(48, 2), SubstitutionMap.transposed_on_host
    first, generator = Prior.from_precision(precision), np.random.default_rng(0)
    eigh = np.linalg.eigh
    with monkeypatch.context() as patch:
        patch.setattr(SubstitutionMap, "__call__", lambda *_: pytest.fail("it used the device"))
        patch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
        patch.setattr(
            SubstitutionMap,
            "transposed_on_host",
            lambda own, rows: right(own, rows) * generator.normal(1, 1e-13, rows.shape),
        )
        second = Prior.from_precision(precision)
    np.testing.assert_allclose(first.sample(4), second.sample(4), atol=1e-4)


@pytest.mark.slow
def test_a_black_box_finds_the_posterior_under_a_large_prior():
    precision, spots, data = mesh_precision(48, 2), np.array([100, 1200]), np.array([2, -1])
    exact = spsolve(precision.tocsc(), np.eye(48**2)[:, spots])
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: u[spots]), data, 0.3)
    result = run(Prior.from_precision(precision), likelihood, draws=2000, keep=lambda u: u[::100])
    mean = exact @ np.linalg.solve(exact[spots] + 0.09 * np.eye(2), data)
    assert z_score(result.draws, mean[::100]) < TOLERANCE
    assert result.acceptance_rate > 0.5


@pytest.mark.parametrize(
    ("precision", "message"),
    [
        (
            sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000))
            - 0.1 * sparse.eye_array(3000),
            "definite",
        ),
        (np.array([[1, -1], [-1, 1]]), "singular.*mass matrix"),
        (sparse.triu(mesh_precision(4, 2)), "symmetric"),
        (sparse.eye_array(3, 4), "square"),
        (sparse.diags_array([1, np.nan]), "finite"),
    ],
)
def test_a_bad_precision_names_the_cause(precision, message):
    with pytest.raises(ValueError, match=message):
        Prior.from_precision(precision)
