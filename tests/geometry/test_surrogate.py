from contextlib import ExitStack

import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks import cases
from gmis_jax._base.random import seed_words
from gmis_jax._evaluation.evaluator import Evaluator
from gmis_jax._geometry import training
from gmis_jax._geometry.surrogate import predict
from gmis_jax._mixture.components import Components
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._warmup import guidance
from gmis_jax._warmup.context import Context
from gmis_jax._warmup.plan import Plan
from tests.helpers import (
    assert_posterior,
    force_local_moves,
    guide_at_once,
    run,
    saved_in,
    standard_normal,
)

HEAD = 140
MIXING = np.random.default_rng(0).normal(size=(3, 300)) / 20


def residuals_of(heads):
    """More data than the network has outputs, from coefficients beyond the leading ones."""
    x, y = heads[:, -2:].T
    return 0.2 + np.column_stack([np.exp(x / 2), y, np.sin(x + y)]) @ MIXING


def lesson(seed, shift=0.0, scale=1.0):
    heads = shift + scale * np.random.default_rng(seed).normal(size=(8000, HEAD))
    return guidance.Lesson(heads.astype(np.float32), residuals_of(heads).astype(np.float32))


def teach(guide, own):
    unknowns = Unknowns(standard_normal(HEAD))
    evaluator = Evaluator(unknowns, jnp.sum, ExitStack())
    context = Context(
        evaluator, gm.Auto()._capacity(unknowns, 1), Plan(seed_words(0), 512, 4, 8, np.inf), 0
    )
    return guidance.taught(guide, (own,), Components.prior(HEAD), 1.0, context)


def unexplained(guide, own):
    """The share of the misfit's variance."""
    predicted = predict(guide.network, own.heads @ guide.basis.T - guide.centre)
    misfits = np.sum(own.residuals**2, axis=1)
    return np.var(np.sum(predicted**2, axis=1) - misfits) / np.var(misfits)


@pytest.fixture(scope="module")
def guide():
    own = lesson(0)
    own.residuals[::50], own.residuals[1::50] = np.nan, 1e30
    return teach(None, own)


def test_a_guide_learns_the_misfit_despite_failed_and_wild_solves(guide):
    assert guide.network.output.biases.size < MIXING.shape[1]
    np.testing.assert_allclose(guide.basis @ guide.basis.T, np.eye(len(guide.basis)), atol=1e-5)
    assert unexplained(guide, lesson(1)) < 0.1


def test_what_it_has_learned_survives_a_move_of_the_posterior(guide, monkeypatch):
    monkeypatch.setattr(training, "train", lambda untrained, *_: untrained)
    own, other = (lesson(seed, shift=0.3, scale=0.8) for seed in (2, 3))
    assert unexplained(teach(guide, own), other) < unexplained(teach(None, own), other) / 2


def test_too_few_solved_fields_teach_nothing():
    own = lesson(0)
    own.residuals[100:] = np.nan
    assert teach(None, own) is None


@pytest.mark.parametrize("kind", ["traced", "black box", "two modes"])
def test_guided_runs_are_right(kind, tmp_path, monkeypatch):
    force_local_moves(monkeypatch)
    guide_at_once(monkeypatch)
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
    result = run(prior, likelihood, draws=6400, checkpoint=tmp_path / "run")
    assert "surrogate" in saved_in(tmp_path / "run")["kernel"]
    assert_posterior(result, answer)
    assert result.warnings == []
