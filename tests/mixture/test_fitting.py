import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmis_jax._base.random import seed_words
from gmis_jax._methods.mixture_is import _reservoir
from gmis_jax._mixture.clusters import Sample, diagonal_log_density, mean_log_density
from gmis_jax._mixture.components import Gaussian
from gmis_jax._mixture.em import em
from gmis_jax._mixture.kmeans import kmeans_by_bic
from gmis_jax._mixture.modes import separation
from gmis_jax._mixture.moments import corrected
from gmis_jax._mixture.objective import maximise_objective
from gmis_jax._mixture.stack import Dense
from gmis_jax._mixture.subspace import CHUNK, extended
from tests.helpers import TOLERANCE

ROWS = 3000


def sample_of(points, repeats=1.0):
    return Sample(points, np.full(len(points), 1 / len(points)), np.full(len(points), repeats))


def clustered(sample, fewest=1, slots=6):
    return kmeans_by_bic(sample, np.ones(sample.points.shape[1]), seed_words(0), fewest, slots)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_bic_finds_the_number_of_clusters(count):
    generator = np.random.default_rng(0)
    points = (
        0.3 * generator.normal(size=(ROWS, 3)) + 4 * np.eye(3)[generator.integers(count, size=ROWS)]
    )
    assert clustered(sample_of(points))[1] == count


def test_em_and_the_gradient_reach_the_same_optimum_beyond_kmeans():
    generator = np.random.default_rng(0)
    is_narrow = generator.random((ROWS, 1)) < 0.3
    noise = generator.normal(size=(ROWS, 2))
    sample = sample_of(np.where(is_narrow, 1.5 + 0.3 * noise, noise - 0.5))
    memberships, count = clustered(sample, 2, 2)
    start, best = (em(sample, memberships, count, n, diagonal=True) for n in (1, 100))
    climbed = maximise_objective(sample, start.clusters)
    densities = [
        w + diagonal_log_density(sample.points, m, v) for w, m, v in zip(*climbed[:3], strict=True)
    ]
    assert best.objective > start.objective + 0.05
    assert mean_log_density(sample, np.array(densities)) == pytest.approx(
        float(best.objective), abs=0.005
    )
    assert abs(np.exp(best.clusters.log_weights.min()) - 0.3) < TOLERANCE * np.sqrt(0.21 / ROWS)


def test_a_stuck_chain_gets_the_priors_variance():
    sample = sample_of(np.ones((ROWS, 3)), repeats=ROWS)
    clusters = em(sample, *clustered(sample), 30, diagonal=True).clusters
    for fit in (clusters, maximise_objective(sample, clusters)):
        np.testing.assert_allclose(fit.spreads[0], 1)


def test_the_history_is_a_uniform_sample_of_fixed_size():
    generator, kept = np.random.default_rng(0), np.zeros((0, 1))
    for seen in range(0, 100_000, 1000):
        kept = _reservoir(kept, seen, np.arange(seen, seen + 1000.0)[:, None], generator)
    assert len(np.unique(kept)) == 4096
    assert abs(kept.mean() / 1e5 - 0.5) < TOLERANCE / np.sqrt(12 * 4096)


def test_moments_find_a_hidden_direction_and_ignore_noise():
    generator = np.random.default_rng(0)
    direction = generator.normal(size=100)
    direction /= np.linalg.norm(direction)
    noise, weights = generator.normal(size=(ROWS, 100)), generator.dirichlet(np.ones(ROWS))
    prior = Dense(jnp.zeros(100), jnp.eye(100), jnp.ones(100))

    def fitted(points):
        return jax.jit(corrected)(prior, Sample(points, weights, np.ones(ROWS)), np.zeros(ROWS))

    nothing = fitted(noise)
    assert np.sum(np.log(nothing.stds) ** 2) + nothing.mean @ nothing.mean < 0.02
    found = fitted(noise - 0.95 * np.outer(noise @ direction, direction))
    assert abs(found.axes[0] @ direction) > 0.999
    assert found.stds[0] == pytest.approx(0.05, rel=0.15)


@given(st.integers(0, 1000), st.integers(1, 40))
def test_a_subspace_grows_to_hold_vectors_of_any_rank(seed, rank):
    generator = np.random.default_rng(seed)
    vectors = (generator.normal(size=(CHUNK, rank)) @ generator.normal(size=(rank, 200))).astype(
        "f"
    )
    vectors[rank:] *= seed % 2
    basis = extended(np.eye(CHUNK, 200, dtype="f"), vectors)
    np.testing.assert_allclose(basis @ basis.T, np.eye(2 * CHUNK), atol=1e-5)
    np.testing.assert_allclose(vectors @ basis.T @ basis, vectors, atol=1e-3)
    assert extended(basis, vectors, 1e-4) is basis


@given(st.floats(0.01, 3), st.floats(0.01, 3), st.floats(0.1, 5))
def test_separation_is_in_the_average_covariance(first, second, gap):
    axis = np.eye(1, 3)
    found = separation(
        Gaussian(np.zeros(3), axis, np.array([first])),
        Gaussian(gap * axis[0], axis, np.array([second])),
    )
    assert found == pytest.approx(gap / np.sqrt((first**2 + second**2) / 2))
