import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._geometry import training
from tests.helpers import (
    BLIND,
    assert_posterior,
    force_local_moves,
    run,
    saved_in,
    surrogate_at_once,
)

HEAD = 20
MIXING = np.random.default_rng(0).normal(size=(3, 300)) / 20


def residuals_of(leading):
    """More data than the network has outputs."""
    x, y = leading[:, -2:].T
    return 0.2 + np.column_stack([np.exp(x / 2), y, np.sin(x + y)]) @ MIXING


def solves(seed, shift=0.0, scale=1.0):
    leading = shift + scale * np.random.default_rng(seed).normal(size=(8000, HEAD))
    return leading.astype(np.float32), residuals_of(leading).astype(np.float32)


def taught(earlier, own):
    return training.trained(earlier, np.eye(HEAD, dtype="f"), *own, 2, np.random.default_rng(0))


def unexplained(surrogate, own):
    """The share of the misfit's variance."""
    values = -0.5 * np.sum(own[1] ** 2, axis=1)
    return np.var(surrogate(own[0])[0] - values) / np.var(values)


@pytest.fixture(scope="module")
def surrogate():
    return taught(None, solves(0))


def test_a_surrogate_learns_the_misfit(surrogate):
    assert surrogate.network.output.biases.size < MIXING.shape[1]
    assert unexplained(surrogate, solves(1)) < 0.1


def test_what_it_has_learned_survives_a_move_of_the_posterior(surrogate, monkeypatch):
    monkeypatch.setattr(training, "train", lambda untrained, *_: untrained)
    own, other = (solves(seed, shift=0.3, scale=0.8) for seed in (2, 3))
    assert unexplained(taught(surrogate, own), other) < unexplained(taught(None, own), other) / 2


def test_a_training_that_fails_leaves_the_last_surrogate(surrogate, monkeypatch):
    monkeypatch.setattr(training, "train", lambda own, *_: jax.tree.map(lambda x: x * np.nan, own))
    assert taught(surrogate, solves(1)) is surrogate


@pytest.mark.parametrize("kind", ["black box", "two modes"])
@pytest.mark.slow
def test_runs_with_a_surrogate_are_right(kind, tmp_path, monkeypatch):
    force_local_moves(monkeypatch)
    surrogate_at_once(monkeypatch)
    prior, likelihood, answer = cases.saturating(count=4, dimension=6)
    if kind == "black box":
        forward = likelihood.forward
        solver = gm.BlackBox(lambda rows: np.asarray(forward(rows.T)).T, vectorized=True)
        likelihood = gm.GaussianLikelihood(solver, likelihood.data, 0.2)
    if kind == "two modes":
        halves = [
            gm.GaussianLikelihood(lambda u, s=s: jnp.exp(s * u[0]), [8], 0.5) for s in (1, -1)
        ]
        likelihood, grid = gm.MixtureLikelihood(halves, [3, 1]), np.linspace(-4, 4, 4001)
        density = np.exp(-0.5 * grid**2 - 2 * (np.exp(grid) - 8) ** 2) / np.pi
        mean, square = (np.average(x, weights=density) for x in (grid / 2, grid**2))
        log_evidence = np.log(np.trapezoid(density, grid))
        answer = cases.Answer(
            np.r_[mean, np.zeros(5)], np.r_[np.sqrt(square - mean**2), np.ones(5)], log_evidence
        )
    result = run(prior, likelihood, draws=6400, method=BLIND, checkpoint=tmp_path / "run")
    assert "surrogate" in saved_in(tmp_path / "run")["kernel"]
    assert_posterior(result, answer)
    assert result.warnings == []
