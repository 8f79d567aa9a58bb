"""A hundred solves cannot learn a model of 200 unknowns, but with its adjoint they can."""

import numpy as np
import pytest

import gmis_jax as gm
from benchmarks import cases
from tests.helpers import TOLERANCE, codes, moments_z_score, run, saved_in, standard_normal, z_score

MATRIX, DATA = np.random.default_rng(0).standard_normal((4, 200)) / 14, np.array([1, -1, 0.5, 2])
ANSWER, PRIOR = cases.linear_answer(np.eye(200), MATRIX, DATA, 0.05), standard_normal(200)


def sampled(model, **options):
    return run(PRIOR, gm.GaussianLikelihood(model, DATA, 0.05), max_evaluations=100, **options)


@pytest.mark.slow
def test_a_black_box_with_an_adjoint_has_every_call_counted(tmp_path):
    calls = []

    def forward(u):
        calls.append("forward")
        return MATRIX @ u

    def vjp(u, weights):
        calls.append("adjoint")
        return weights @ MATRIX

    result = sampled(gm.BlackBox(forward, vjp=vjp), checkpoint=tmp_path / "run")
    assert (len(calls), result.num_evaluations, codes(result)) == (100, 100, [])
    assert result.num_derivatives == calls.count("adjoint")
    assert moments_z_score(result, ANSWER) < TOLERANCE
    assert saved_in(tmp_path / "run")["slopes"]["0"]["gradients"].shape == (4, 200)
    again = sampled(gm.BlackBox(forward, vjp=vjp), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.draws, result.draws)


@pytest.mark.slow
def test_a_jax_model_needs_its_derivatives_for_that():
    result = sampled(lambda u: MATRIX @ u, method=gm.Auto(derivatives=True))
    assert codes(result) == []
    assert moments_z_score(result, ANSWER) < TOLERANCE
    blind = sampled(lambda u: MATRIX @ u, method=gm.Auto(derivatives=False))
    assert (blind.num_derivatives, codes(blind)) == (0, ["inaccurate_emulator"])


def test_the_jacobian_of_the_data_does_not_flatten_an_extra():
    result = sampled(lambda u: (MATRIX @ u, {"sum": MATRIX.sum(axis=0) @ u}))
    assert result.num_derivatives > 0
    assert z_score(result.extras["sum"], MATRIX.sum(axis=0) @ ANSWER.mean) < TOLERANCE


def test_a_wrong_adjoint_gives_no_wrong_answer_in_silence():
    result = sampled(gm.BlackBox(lambda u: MATRIX @ u, vjp=lambda u, w: w @ MATRIX[:, ::-1]))
    assert codes(result) == ["inaccurate_emulator"]


def test_derivatives_that_do_not_exist_cannot_be_insisted_on():
    with pytest.raises(ValueError, match="black box with no adjoint"):
        sampled(gm.BlackBox(lambda u: MATRIX @ u), method=gm.Auto(derivatives=True))
