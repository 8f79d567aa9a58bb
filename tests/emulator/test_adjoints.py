"""A hundred solves cannot learn a model of 200 unknowns, but with its adjoint they can."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import gmis_jax as gm
from benchmarks.problems import cases
from tests.helpers import (
    TOLERANCE,
    assert_posterior,
    codes,
    evaluator_of,
    moments_z_score,
    run,
    saved_in,
    standard_normal,
    z_score,
)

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
    assert codes(result) == ["inaccurate_emulator", "wrong_adjoint"]


def test_derivatives_that_do_not_exist_cannot_be_insisted_on():
    with pytest.raises(ValueError, match="black box with no adjoint"):
        sampled(gm.BlackBox(lambda u: MATRIX @ u), method=gm.Auto(derivatives=True))


@pytest.mark.slow
def test_a_jacobian_counts_as_one_evaluation():
    calls = []

    def forward(u):
        calls.append("forward")
        return MATRIX @ u

    def jacobian(u):
        calls.append("jacobian")
        return MATRIX

    result = sampled(gm.BlackBox(forward, jacobian=jacobian))
    assert (len(calls), result.num_evaluations, codes(result)) == (100, 100, [])
    assert result.num_derivatives == calls.count("jacobian")
    assert moments_z_score(result, ANSWER) < TOLERANCE


def gradient_of(prior, likelihood):
    evaluator = evaluator_of(prior, likelihood)
    rows = np.random.default_rng(0).standard_normal((2, 200)).astype(np.float32)
    return np.asarray(evaluator.gradient(rows, 0)[1]), rows


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, aslinearoperator])
def test_every_form_of_a_jacobian_gives_the_gradient(form):
    model = gm.BlackBox(lambda u: MATRIX @ u, jacobian=lambda u: form(MATRIX))
    found, rows = gradient_of(PRIOR, gm.GaussianLikelihood(model, DATA, 0.05))
    np.testing.assert_allclose(found, (DATA - rows @ MATRIX.T) @ MATRIX / 0.05**2, atol=1e-2)


def test_a_jacobian_follows_the_names_of_the_unknowns_and_the_labels_of_the_output():
    def forward(u):
        return pd.Series(MATRIX @ np.append(u["a"], u["b"]), list("wxyz"))

    prior, data = (
        {"a": standard_normal(150), "b": standard_normal(50)},
        pd.Series(DATA, list("wxyz")),
    )
    parts = {"b": sparse.csr_array(MATRIX[:, 150:]), "a": MATRIX[:, :150]}
    model = gm.BlackBox(forward, jacobian=lambda u: parts)
    found, _ = gradient_of(prior, gm.GaussianLikelihood(model, data[list("zwyx")], 0.05))
    by_jax = gm.GaussianLikelihood(
        lambda u: parts["a"] @ u["a"] + MATRIX[:, 150:] @ u["b"], DATA, 0.05
    )
    np.testing.assert_allclose(found, gradient_of(prior, by_jax)[0], atol=1e-2)


@pytest.mark.slow
def test_a_transposed_jacobian_is_reported_with_the_shape_that_is_wanted():
    result = sampled(gm.BlackBox(lambda u: MATRIX @ u, jacobian=lambda u: MATRIX.T))
    assert "shape (4, 200), but returned shape (200, 4)" in result.warnings[-1]
    assert codes(result) == ["inaccurate_emulator", "wrong_adjoint"]


ROUGH = MATRIX * (1 + 0.06 * np.random.default_rng(1).standard_normal(MATRIX.shape))


@pytest.mark.slow
def test_a_rough_jacobian_still_helps_the_emulator_and_is_called_rough():
    rough = sampled(gm.BlackBox(lambda u: MATRIX @ u, jacobian=lambda u: ROUGH))
    blind = sampled(gm.BlackBox(lambda u: MATRIX @ u))
    errors = [np.linalg.norm(MATRIX @ (own.mean() - ANSWER.mean)) for own in (rough, blind)]
    assert "rough_derivative" in codes(rough)
    assert errors[0] < errors[1] / 2


@pytest.mark.slow
def test_a_rough_adjoint_does_not_spoil_exact_draws():
    matrix, rough = 4 * MATRIX[:, :60], 4 * ROUGH[:, :60]
    model = gm.BlackBox(lambda u: matrix @ u, vjp=lambda u, w: w @ rough)
    likelihood = gm.GaussianLikelihood(model, DATA, 0.02)
    result = run(standard_normal(60), likelihood, max_evaluations=15_000)
    assert (codes(result), result.approximation_error) == (["rough_derivative"], None)
    assert result.ess().min() > 2000
    assert_posterior(result, cases.linear_answer(np.eye(60), matrix, DATA, 0.02))


@pytest.mark.slow
def test_a_jacobian_serves_for_more_data_than_are_emulated_one_by_one():
    generator = np.random.default_rng(0)
    matrix = generator.standard_normal((600, 120)) / 12
    data = matrix @ generator.standard_normal(120) + 0.3 * generator.standard_normal(600)
    model = gm.BlackBox(lambda u: matrix @ u, jacobian=lambda u: matrix)
    result = run(standard_normal(120), gm.GaussianLikelihood(model, data, 0.3), max_evaluations=100)
    assert codes(result) == []
    assert moments_z_score(result, cases.linear_answer(np.eye(120), matrix, data, 0.3)) < TOLERANCE
