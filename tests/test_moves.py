import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gmis_jax as gm
from gmis_jax import _moves as moves
from gmis_jax._fitting.network import random_layers
from gmis_jax._guide import Guide, Layer, Network
from gmis_jax._mixture import Capacity, Components, Gaussian, log_terms, pack
from gmis_jax._random import seed_words
from tests.helpers import TOLERANCE, moments_z_score, run, z_score

HEAD, DIMENSION = 20, 24
CAPACITY = Capacity(HEAD, components=4, directions=64)


def random_components(seed):
    generator = np.random.default_rng(seed)
    gaussians = tuple(
        Gaussian(
            0.3 * generator.normal(size=HEAD),
            np.linalg.qr(generator.normal(size=(HEAD, HEAD)))[0][:rank],
            generator.uniform(0.5, 1.5, rank),
        )
        for rank in generator.integers(0, HEAD + 1, 3)
    )
    return Components(generator.dirichlet([3, 3, 3]), gaussians, np.zeros(3, int))


def covariance_of(gaussian):
    return np.eye(HEAD) + gaussian.directions.T * (gaussian.stds**2 - 1) @ gaussian.directions


def kernel_of(components, temperature=1.0, size=0.5, jumps=0.0, sweeps=False, guide=None):
    numbers = map(jnp.asarray, (temperature, size, 2.0, jumps, sweeps, 0.7))
    return moves.Kernel(
        pack(components, CAPACITY), jnp.zeros(4, int), jnp.zeros(4), jnp.zeros(1), *numbers, guide
    )


def particles(kernel, coefficients, log_likelihoods):
    return moves.Particles(
        coefficients,
        coefficients,
        log_likelihoods[:, None],
        log_terms(kernel.mixture, coefficients[:, :HEAD]),
    )


@given(st.integers(0, 1000))
def test_the_density_is_the_ratio_of_the_gaussians(seed):
    components, points = random_components(seed), np.random.default_rng(seed).normal(size=(5, HEAD))
    expected = [
        np.log(weight)
        + multivariate_normal(g.mean, covariance_of(g)).logpdf(points)
        - multivariate_normal(np.zeros(HEAD)).logpdf(points)
        for weight, g in zip(*components[:2], strict=True)
    ]
    found = log_terms(pack(components, CAPACITY), points)
    np.testing.assert_allclose(found[:, :3].T, expected, atol=1e-4)
    assert np.all(found[:, 3] == -np.inf)


def test_draws_follow_the_mixture_in_the_head_and_the_prior_beyond():
    components = random_components(0)
    draws = np.asarray(
        moves.propose_independent(pack(components, CAPACITY), seed_words(0), 20_000, DIMENSION)[0]
    )
    second = np.eye(DIMENSION)
    second[:HEAD, :HEAD] = sum(
        w * (covariance_of(g) + np.outer(g.mean, g.mean))
        for w, g in zip(*components[:2], strict=True)
    )
    assert z_score((draws[:, :, None] * draws[:, None, :])[None], second) < TOLERANCE


@pytest.mark.parametrize(("chains", "temperature"), [(1, 1.0), (4, 0.3), (4, 0.0)])
def test_the_batched_chain_equals_a_sequential_one(chains, temperature, float64):
    kernel = kernel_of(random_components(1), temperature)
    coefficients, uniform = moves.propose_independent(kernel.mixture, seed_words(1), 400, DIMENSION)
    values = jnp.where(coefficients[:, 1] > 1, jnp.nan, -2 * coefficients[:, 0] ** 2)
    start = particles(kernel, jnp.zeros((chains, DIMENSION)), jnp.zeros(chains))
    proposals = particles(kernel, coefficients, values)
    _, record = moves.accept_independent(
        kernel, start, proposals, uniform, np.ones(400 // chains, bool)
    )

    log_weights = np.asarray(temperature * values - jax.nn.logsumexp(proposals.log_terms, axis=1))
    for chain in range(chains):
        state, log_weight = np.zeros(DIMENSION), -jax.nn.logsumexp(start.log_terms[chain])
        for step, row in enumerate(range(chain, 400, chains)):
            if uniform[row] < np.exp(log_weights[row] - log_weight):
                state, log_weight = coefficients[row], log_weights[row]
            np.testing.assert_array_equal(record.fields[step, chain], state)
    assert 0 < record.accepted.mean() < 1


def drift_under(kernel):
    """Start from exact draws of a Gaussian posterior, walk, and see whether they still are."""
    stds = np.r_[0.5, np.ones(DIMENSION - 2), 0.5]
    start = jnp.asarray(np.random.default_rng(0).normal(size=(8000, DIMENSION)) * stds)

    def evaluate(x, tally=None):
        return x, -1.5 * (x[:, :1] ** 2 + x[:, -1:] ** 2), tally

    chains = particles(kernel, start, evaluate(start)[1][:, 0])
    chains, _, _, counts = moves.local_steps(
        jax.lax.fori_loop, evaluate, kernel, chains, None, seed_words(2), (0, 24)
    )
    assert counts[:, 1].sum() > 0.1 * counts[:, 0].sum()
    final = np.asarray(chains.coefficients)[None]
    return max(z_score(final, 0), z_score(final**2, stds**2))


@pytest.mark.parametrize("options", [{}, {"jumps": 0.3}, {"sweeps": True}])
def test_local_moves_leave_the_posterior_invariant(options):
    assert drift_under(kernel_of(random_components(2), **options)) < TOLERANCE


def random_guide():
    """It knows nothing of the likelihood, and covers only some of the head."""
    generator = np.random.default_rng(3)
    basis = np.linalg.qr(generator.normal(size=(HEAD, 6)))[0].T
    output = Layer(0.1 * generator.normal(size=(6 + 256, 3)), np.ones(3))
    root = np.eye(6) + 0.2 * generator.normal(size=(6, 6))
    guide = Guide(basis, np.ones(6), root, Network(random_layers(6, generator), output))
    return jax.tree.map(jnp.asarray, guide)


def test_glides_leave_the_posterior_invariant_whatever_guides_them():
    assert drift_under(kernel_of(random_components(2), jumps=0.1, guide=random_guide())) < TOLERANCE


def test_glides_without_their_odds_do_not(monkeypatch):
    right = moves.glide
    monkeypatch.setattr(moves, "glide", lambda *given: (right(*given)[0], 0 * given[2]))
    # Another shape, so that this program is never served to the test above.
    guide = random_guide()
    guide = guide._replace(centre=guide.centre[:1])
    assert drift_under(kernel_of(random_components(2), guide=guide)) > TOLERANCE


def test_glides_and_steps_agree_on_a_boosted_target():
    boosts = jnp.array([3.0, 0, 0, 0])
    kernel = kernel_of(random_components(2), guide=random_guide())._replace(log_boosts=boosts)

    def evaluate(x, tally=None):
        return x, jnp.zeros((len(x), 1)), tally

    def first_share(x):
        return np.asarray(jax.nn.softmax(log_terms(kernel.mixture, x[:, :HEAD]))[:, 0])

    generator = np.random.default_rng(0)
    prior = generator.normal(size=(30_000, DIMENSION))
    odds = 1 + np.expm1(3) * first_share(prior)
    start = jnp.asarray(prior[generator.random(len(prior)) < odds / np.exp(3)])
    chains = particles(kernel, start, jnp.zeros(len(start)))
    chains, *_ = moves.local_steps(
        jax.lax.fori_loop, evaluate, kernel, chains, None, seed_words(2), (0, 12)
    )
    assert z_score((first_share(chains.coefficients) - first_share(start))[None], 0) < TOLERANCE


def test_a_diverging_glide_never_reaches_the_model():
    guide, start = random_guide(), jnp.ones((3, DIMENSION))
    end, log_odds = moves.glide(guide, 1.0, jnp.array([0.1, 1e3, 1e30]), start, start)
    assert np.isfinite(log_odds).tolist() == [True, False, False]
    np.testing.assert_array_equal(end[1:], start[1:])


def test_choosing_components_by_other_odds_does_not():
    kernel = kernel_of(random_components(2))._replace(log_boosts=jnp.array([3.0, 0, 0, 0]))
    assert drift_under(kernel) > TOLERANCE


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        (
            gm.MixtureIS(adapt_draws=4000),
            lambda score: score._replace(log_ratio=0 * score.log_ratio),
        ),
        (gm.PCN(0.2), lambda score: score._replace(log_likelihood=-score.log_likelihood)),
    ],
    ids=["dropped proposal density", "reversed sign"],
)
def test_a_wrong_acceptance_rule_is_caught(method, wrong, linear, monkeypatch):
    right = moves.score
    monkeypatch.setattr(moves, "score", lambda *arguments: wrong(right(*arguments)))
    jax.clear_caches()
    try:
        result = run(linear.prior, linear.likelihood, method=method)
    finally:
        jax.clear_caches()
    assert moments_z_score(result, linear.answer) > TOLERANCE
