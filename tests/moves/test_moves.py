import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gmis_jax as gm
from benchmarks.harness import compiled_apart
from gmis_jax._base.random import normals_and_uniforms, seed_words
from gmis_jax._geometry.surrogate import Layer, Network, Surrogate
from gmis_jax._geometry.training import random_layers
from gmis_jax._mixture.components import Components, Gaussian
from gmis_jax._mixture.density import Capacity, log_terms, pack
from gmis_jax._moves import acceptance, cycle, hamiltonian, independence, pcn, succession, sweep
from gmis_jax._moves.interface import Noise
from gmis_jax._moves.particles import Particles, select
from gmis_jax._moves.transition import Kernel
from tests.helpers import TOLERANCE, moments_z_score, run, z_score

HEAD, DIMENSION = 20, 24
CAPACITY = Capacity(components=4, directions=64)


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


def kernel_of(components, temperature=1.0, size=0.5, jumps=0.0, sweeps=False, surrogate=None):
    numbers = map(jnp.asarray, (temperature, size, 2.0, jumps, sweeps, 0.7, 4))
    return Kernel(
        pack(components, CAPACITY),
        jnp.zeros(4, int),
        jnp.zeros(4),
        jnp.zeros(1),
        *numbers,
        jnp.eye(2),
        surrogate,
    )


def particles(kernel, coefficients, log_likelihoods):
    return Particles(
        coefficients,
        coefficients,
        log_likelihoods[:, None],
        coefficients[:, :0],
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
        independence.propose_batch(pack(components, CAPACITY), seed_words(0), 20_000, DIMENSION)[0]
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
    coefficients, uniform = independence.propose_batch(
        kernel.mixture, seed_words(1), 400, DIMENSION
    )
    values = jnp.where(coefficients[:, 1] > 1, jnp.nan, -2 * coefficients[:, 0] ** 2)
    start = particles(kernel, jnp.zeros((chains, DIMENSION)), jnp.zeros(chains))
    proposals = particles(kernel, coefficients, values)
    _, record = independence.accept_batch(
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


def drift_under(move, kernel):
    """Start from exact draws of a Gaussian posterior, move, and see whether they still are."""
    stds = np.r_[0.5, np.ones(DIMENSION - 2), 0.5]
    start = jnp.asarray(np.random.default_rng(0).normal(size=(8000, DIMENSION)) * stds)

    def solved(x):
        return particles(kernel, x, -1.5 * (x[:, 0] ** 2 + x[:, -1] ** 2))

    def step(chains, number):
        normal, (pick, size, uniform) = normals_and_uniforms(seed_words(2), number, *start.shape, 3)
        offer = move(kernel, chains, Noise(normal, pick, size, number))
        proposals = solved(offer.coefficients)
        scores = (acceptance.score(kernel, states) for states in (chains, proposals))
        taken = acceptance.accepts(kernel.temperature, *scores, uniform, offer.log_odds)
        return select(taken, proposals, chains), taken.mean()

    chains, rates = jax.jit(lambda: jax.lax.scan(step, solved(start), jnp.arange(24)))()
    assert rates.mean() > 0.02
    final = np.asarray(chains.coefficients)[None]
    return max(z_score(final, 0), z_score(final**2, stds**2))


def random_surrogate():
    """It knows nothing of the likelihood, and covers only some of the leading."""
    generator = np.random.default_rng(3)
    basis = np.linalg.qr(generator.normal(size=(HEAD, 6)))[0].T
    output = Layer(0.1 * generator.normal(size=(6 + 256, 3)), np.ones(3))
    surrogate = Surrogate(basis, np.ones(6), Network(random_layers(6, generator), output))
    return jax.tree.map(jnp.asarray, surrogate)


MOVES = {"independence": independence, "pcn": pcn, "sweep": sweep, "hamiltonian": hamiltonian}


def with_other_weights(kernel, chains, noise):
    weights = kernel.mixture.log_weights + jnp.array([2.0, 0, 0, 0])
    mixture = kernel.mixture._replace(log_weights=weights)
    return independence.propose(kernel._replace(mixture=mixture), chains, noise)


def by_weight_and_not_responsibility(kernel, chains, noise):
    weights = jnp.broadcast_to(kernel.mixture.log_weights, chains.log_terms.shape)
    return pcn.propose(kernel, chains._replace(log_terms=weights), noise)


def with_too_little_noise(kernel, chains, noise):
    return sweep.propose(kernel, chains, noise._replace(normal=0.9 * noise.normal))


@pytest.mark.parametrize("steps", [1, 2, 7, 8, 64, 150])
@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0])
def test_doubling_gives_the_chain_of_the_scan(steps, spread, monkeypatch):
    monkeypatch.setattr(succession, "_LONGEST", 64)
    generator = np.random.default_rng(steps)
    values, ratios = (spread * generator.normal(size=(2, steps + 1, 5))).astype("f")
    values[1:][generator.random((steps, 5)) < 0.1] = -np.inf
    values[:, 0] -= 1e7
    scores = acceptance.Score(values[1:], ratios[1:])
    offers = succession.Offers(scores, generator.random((steps, 5), "f"), np.arange(steps) % 9 != 4)
    given = (np.float32(0.7), acceptance.Score(values[0], ratios[0]), offers)
    expected = jax.jit(succession.in_sequence)(*given)
    np.testing.assert_array_equal(jax.jit(succession.by_doubling)(*given), expected)
    assert expected.any()


def test_on_an_accelerator_its_depth_is_logarithmic():
    def operations(steps):
        scores = acceptance.Score(*np.zeros((2, steps, 4)))
        offers = succession.Offers(scores, np.ones((steps, 4)), np.ones(steps, bool))
        traced = jax.jit(succession.held_states).trace(
            1.0, acceptance.Score(*np.zeros((2, 4))), offers
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.while" not in text
        return text.count("stablehlo.gather")

    assert operations(4096) - operations(256) == operations(256) - operations(16) > 0


def without_its_odds(kernel, chains, noise):
    return hamiltonian.propose(kernel, chains, noise)._replace(log_odds=0 * noise.pick)


WRONG = {
    "independence": with_other_weights,
    "pcn": by_weight_and_not_responsibility,
    "sweep": with_too_little_noise,
    "hamiltonian": without_its_odds,
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_leaves_the_posterior_invariant_and_a_wrong_one_does_not(name):
    kernel = kernel_of(random_components(2), surrogate=random_surrogate())
    assert drift_under(MOVES[name].propose, kernel) < TOLERANCE
    assert drift_under(WRONG[name], kernel) > TOLERANCE


def test_the_moves_in_turn_leave_it_invariant():
    kernel = kernel_of(random_components(2), jumps=0.2, sweeps=True, surrogate=random_surrogate())
    start = jnp.asarray(np.random.default_rng(0).normal(size=(8000, DIMENSION)) / 2**0.5)

    def evaluate(x, tally=None):
        return (x, -0.5 * jnp.sum(x**2, axis=1, keepdims=True), x[:, :0]), tally

    chains = particles(kernel, start, evaluate(start)[0][1][:, 0])
    chains, _, _, counts = cycle.local_steps(
        jax.lax.fori_loop, evaluate, kernel, chains, None, seed_words(2), (0, 24)
    )
    assert counts[:, 1].min() > 1000
    final = np.asarray(chains.coefficients)[None]
    assert max(z_score(final, 0), z_score(final**2, 0.5)) < TOLERANCE


def test_trajectories_and_steps_agree_on_a_biased_target():
    bias = jnp.array([3.0, 0, 0, 0])
    kernel = kernel_of(random_components(2), surrogate=random_surrogate())._replace(log_bias=bias)

    def evaluate(x, tally=None):
        return (x, jnp.zeros((len(x), 1)), x[:, :0]), tally

    def first_share(x):
        return np.asarray(jax.nn.softmax(log_terms(kernel.mixture, x[:, :HEAD]))[:, 0])

    generator = np.random.default_rng(0)
    prior = generator.normal(size=(30_000, DIMENSION))
    odds = 1 + np.expm1(3) * first_share(prior)
    start = jnp.asarray(prior[generator.random(len(prior)) < odds / np.exp(3)])
    chains = particles(kernel, start, jnp.zeros(len(start)))
    chains, *_ = cycle.local_steps(
        jax.lax.fori_loop, evaluate, kernel, chains, None, seed_words(2), (0, 12)
    )
    assert z_score((first_share(chains.coefficients) - first_share(start))[None], 0) < TOLERANCE


def offer_of_path(length, surrogate, components):
    kernel = kernel_of(components, surrogate=surrogate)
    kernel = kernel._replace(path_length=jnp.array(length))
    start, normal = jnp.asarray(np.random.default_rng(0).normal(size=(2, 3, DIMENSION)))
    noise = Noise(normal, jnp.full(3, 0.5), jnp.full(3, 0.55), 0)
    return start, normal, hamiltonian.propose(kernel, particles(kernel, start, jnp.zeros(3)), noise)


def test_a_diverging_trajectory_never_reaches_the_model():
    for length, is_sound in ((0.1, True), (1e3, False), (1e30, False)):
        start, _, offer = offer_of_path(length, random_surrogate(), random_components(2))
        assert np.isfinite(offer.log_odds).tolist() == [is_sound] * 3
        assert np.array_equal(offer.coefficients, start) != is_sound


def test_a_trajectory_keeps_its_energy_in_a_very_narrow_gaussian():
    """In float32, where 1 + (s² − 1) is a third off."""
    narrow, direction = 3e-4, np.eye(1, HEAD)
    components = Components.of(Gaussian(np.zeros(HEAD), direction, np.array([narrow])))

    def exact(x):
        return 0, jnp.zeros_like(x).at[:, 0].set((1 - narrow**-2) * x[:, 0])

    kernel = kernel_of(components, surrogate=exact)
    start, normal = np.random.default_rng(0).normal(size=(2, 50, DIMENSION))
    start[:, 0] *= narrow
    noise = Noise(jnp.asarray(normal), jnp.full(50, 0.5), jnp.full(50, 0.55), 0)
    offer = hamiltonian.propose(kernel, particles(kernel, jnp.asarray(start), jnp.zeros(50)), noise)
    rotated = np.cos(0.7) * start[:, 0] + np.sin(0.7) * narrow * normal[:, 0]
    np.testing.assert_allclose(offer.coefficients[:, 0], rotated, atol=0.005 * narrow)


def test_a_trajectory_with_no_gradient_is_a_pcn_step():
    start, normal, offer = offer_of_path(0.9, lambda x: (0, 0 * x), Components.prior(HEAD))
    np.testing.assert_allclose(
        offer.coefficients, np.cos(0.9) * start + np.sin(0.9) * normal, atol=1e-5
    )
    np.testing.assert_allclose(offer.log_odds, 0, atol=1e-4)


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
    right = acceptance.score
    for module in (acceptance, cycle):
        monkeypatch.setattr(module, "score", lambda *arguments: wrong(right(*arguments)))
    with compiled_apart(wrong):
        result = run(linear.prior, linear.likelihood, method=method)
    assert moments_z_score(result, linear.answer) > TOLERANCE
