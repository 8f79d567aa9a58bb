import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems.fields import observed_field
from tests.helpers import BLIND, TOLERANCE, run, standard_normal, z_score


@pytest.mark.slow
def test_a_grid_with_thousands_of_coefficients():
    case, sensors = observed_field(33)
    assert len(case.prior.eigenvalues) > 2048
    result = run(case.prior, case.likelihood, draws=6000, keep=lambda u: u.ravel()[sensors])
    assert result.draws.shape[2:] == (12,)
    assert z_score(result.draws, case.answer.mean[sensors]) < TOLERANCE
    assert result.mean().shape == (33, 33)
    error = np.abs(result.mean().ravel() - case.answer.mean) / case.answer.std
    assert error.max() < TOLERANCE / np.sqrt(result.ess().min())
    assert np.abs(result.std().ravel() / case.answer.std - 1).max() < TOLERANCE / np.sqrt(
        result.ess().min()
    )


@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.slow
def test_past_solves_show_informed_directions_beyond_the_leading_ones(is_hidden):
    given = gm.GaussianLikelihood(lambda u: u[-2:], [1, -1], 0.3)
    likelihood = given.__call__ if is_hidden else given
    result = run(standard_normal(200), likelihood, method=BLIND, draws=2000, keep=lambda u: u[-2:])
    assert result.acceptance_rate > 0.7
    assert z_score(result.draws, np.array([1, -1]) / 1.09) < TOLERANCE


@pytest.mark.slow
def test_a_proposal_carries_over_between_grids():
    def solve(n, proposal=None):
        axis = np.linspace(0, 1, n)
        prior = gm.GaussianPrior.on_grid(gm.kernels.Matern(2.5, 0.2), (axis, axis))
        likelihood = gm.GaussianLikelihood(lambda u: u[:: n // 2, 0], [1, -1, 0.5], 0.2)
        return run(prior, likelihood, method=gm.Auto(proposal), draws=1000)

    fine = solve(11, solve(7).proposal)
    assert "tempering" not in fine.history["phase"]
    assert fine.acceptance_rate > 0.7


@pytest.mark.parametrize("method", [gm.Auto(), gm.PCN()])
def test_keep_changes_only_what_is_stored(method, linear):
    whole = run(linear.prior, linear.likelihood, method=method, draws=2000)
    kept = run(
        linear.prior,
        linear.likelihood,
        method=method,
        draws=2000,
        keep=lambda u: {"ends": u[::49], "top": u.max()},
    )
    # `keep` is a program of its own, which may round otherwise.
    np.testing.assert_allclose(kept.draws["ends"], whole.draws[..., ::49], rtol=0, atol=1e-13)
    np.testing.assert_allclose(kept.draws["top"], whole.draws.max(axis=-1), rtol=0, atol=1e-13)
    # The device sums each batch in its own precision.
    error = 10 * np.finfo(whole.draws.dtype).eps
    np.testing.assert_allclose(kept.mean(), whole.draws.mean(axis=(0, 1), dtype=float), atol=error)
    np.testing.assert_allclose(kept.std(), whole.draws.std(axis=(0, 1), dtype=float), atol=error)


@pytest.mark.parametrize(
    "method", [gm.Auto(), gm.PCN(), gm.MixtureIS(adapt_draws=5000), gm.PriorIS()]
)
@pytest.mark.slow
def test_named_unknowns_keep_their_priors_and_shapes(method):
    axis = np.linspace(0, 1, 4)
    prior = {
        "z": gm.GaussianPrior.on_grid(
            gm.kernels.Exponential(0.3, variance=4), (axis, axis[:3]), mean=5
        ),
        "a": gm.GaussianPrior.independent(1, 2),
    }
    result = run(prior, lambda u: -0.125 * jnp.square(u["a"] - 3), method=method)
    assert list(result.draws) == ["z", "a"]
    assert result.draws["z"].shape[2:] == result.ess()["z"].shape == (4, 3)
    assert z_score(result.draws["a"], 2) < TOLERANCE
    assert z_score((result.draws["z"] - 5) ** 2, 4) < TOLERANCE
