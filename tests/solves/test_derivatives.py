from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import by_name, cases, large_cases
from gmis_jax._base import hardware
from gmis_jax._likelihoods.branches import structure_of
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._solves.assessment import Assessment
from gmis_jax._solves.evaluator import Evaluator
from gmis_jax._warmup.start import gradient_check
from tests.helpers import (
    BLIND,
    assert_posterior,
    force_local_moves,
    output_of,
    python,
    run,
    saved_in,
    standard_normal,
)

PRIOR = standard_normal(3)
ANSWER = cases.Answer(np.full(3, 16 / 17), np.full(3, 17**-0.5), -1.5 * np.log(17) - 24 / 17)


def bowl(u):
    return -8 * jnp.sum((u - 1) ** 2)


def with_gradient(rule):
    wrapped = jax.custom_vjp(bowl)
    wrapped.defvjp(lambda u: (bowl(u), u), lambda u, scale: (scale * rule(u),))
    return wrapped


def by_callback(u):
    shape = jax.ShapeDtypeStruct((), u.dtype)
    return jax.pure_callback(
        lambda x: -8 * np.sum((x - 1) ** 2, -1), shape, u, vmap_method="expand_dims"
    )


def forward_only(u):
    return bowl(jax.lax.while_loop(lambda s: s[1] < 2, lambda s: (-s[0], s[1] + 1), (u, 0))[0])


UNUSABLE = {
    "no rule": (by_callback, "JAX cannot differentiate"),
    "zero": (lambda u: bowl(jax.lax.stop_gradient(u)), "disagrees"),
    "wrong": (with_gradient(lambda u: 16 * (u + 1)), "disagrees"),
    "NaN": (with_gradient(lambda u: jnp.nan * u), "disagrees"),
    "black box": (gm.BlackBox(lambda u: -8 * np.sum((u - 1) ** 2)), "black box"),
}


@pytest.fixture(scope="module")
def blind():
    return run(PRIOR, bowl, method=BLIND, draws=4000)


def test_they_are_used_and_said_to_be(blind):
    result = run(PRIOR, bowl, draws=4000)
    assert_posterior(result, ANSWER)
    assert f"used, in {result.num_derivatives:,} of" in result.summary()
    assert (result.num_derivatives > 0, blind.num_derivatives) == (True, 0)
    assert "not used, as `derivatives` is False" in blind.summary()


@pytest.mark.parametrize("name", UNUSABLE)
def test_useless_ones_cost_little_and_are_refused_when_insisted_on(name, blind):
    likelihood, reason = UNUSABLE[name]
    result = run(PRIOR, likelihood, draws=4000)
    assert_posterior(result, ANSWER)
    assert result.num_evaluations < 1.25 * blind.num_evaluations
    assert "not used, as" in result.summary()
    assert reason in result.summary()
    with pytest.raises(ValueError, match=f"`derivatives` is True.*{reason}"):
        run(PRIOR, likelihood, method=gm.Auto(derivatives=True))


def test_a_run_from_a_proposal_checks_them_too(blind):
    likelihood, reason = UNUSABLE["wrong"]
    assert reason in run(PRIOR, likelihood, method=gm.Auto(blind.proposal), draws=400).summary()
    with pytest.raises(ValueError, match=reason):
        run(PRIOR, likelihood, method=gm.Auto(blind.proposal, derivatives=True))


def test_an_adjoint_too_large_for_the_memory_is_left_alone(monkeypatch):
    monkeypatch.setattr(hardware, "device_memory", lambda: 16)
    result = run(PRIOR, bowl, draws=4000)
    assert_posterior(result, ANSWER)
    assert result.num_derivatives == 0
    assert "of memory" in result.summary()


@pytest.mark.parametrize(
    ("name", "is_too_slow"), [("heat", True), ("ode", False), ("aquifer", False), ("ridge", False)]
)
def test_an_adjoint_is_left_alone_if_differences_take_less_work(name, is_too_slow):
    case = by_name.case_of(name)
    assessment = Assessment(Unknowns(case.prior), structure_of(case.likelihood), 1)
    with ExitStack() as resources:
        assert bool(gradient_check._why_too_slow(Evaluator(assessment, resources))) == is_too_slow


@pytest.mark.slow
def test_a_slow_adjoint_is_used_if_insisted_on():
    problem, options = gm.problems.heat(), {"draws": 400}
    usual = run(problem.prior, problem.likelihood, **options)
    assert "not used, as one gradient takes the work of" in usual.summary()
    method = gm.Auto(derivatives=True)
    assert run(problem.prior, problem.likelihood, method=method, **options).num_derivatives > 0


def test_false_never_asks_for_them():
    def rule(u):
        pytest.fail("The gradient was traced.")

    assert run(PRIOR, with_gradient(rule), method=BLIND, draws=400).complete


def test_a_model_without_an_adjoint_pays_a_tangent_for_each_point(tmp_path):
    result = run(PRIOR, forward_only, draws=4000, checkpoint=tmp_path / "run")
    assert_posterior(result, ANSWER)
    assert result.num_derivatives == 3 * saved_in(tmp_path / "run")["counts"]["gradients"] > 0


def test_a_gradient_that_is_wrong_and_passes_the_check_does_not_bias_the_paths(monkeypatch):
    force_local_moves(monkeypatch)
    monkeypatch.setattr(gradient_check, "error_against_differences", lambda *_: 0.0)
    likelihood = with_gradient(lambda u: -10 * (u - 1.1))
    result = run(PRIOR, likelihood, draws=6400)
    assert result.num_derivatives > 6400
    assert_posterior(result, ANSWER)


@pytest.mark.parametrize("budget", [None, 60_000])
def test_every_solve_is_counted(budget, monkeypatch):
    force_local_moves(monkeypatch)
    calls = {"forward": 0, "adjoint": 0}

    def counted(kind, function, shape):
        def call(rows):
            calls[kind] += rows.size // 3
            return function(np.asarray(rows))

        spec = jax.ShapeDtypeStruct(shape, np.float32)
        return lambda u: jax.pure_callback(call, spec, u, vmap_method="expand_dims")

    forward = counted("forward", lambda u: -8 * np.sum((u - 1) ** 2, -1), ())
    adjoint = counted("adjoint", lambda u: -16 * (u - 1), (3,))
    model = jax.custom_vjp(forward)
    model.defvjp(lambda u: (forward(u), u), lambda u, scale: (scale * adjoint(u),))
    result = run(PRIOR, model, draws=40_000 if budget else 1600, max_evaluations=budget)
    assert result.num_derivatives == calls["adjoint"] > result.draws[..., 0].size
    assert result.num_evaluations == calls["forward"] + calls["adjoint"] <= (budget or np.inf)


def test_a_bad_setting_is_named():
    with pytest.raises(TypeError, match="`derivatives` must be None, True or False"):
        gm.Auto(derivatives="yes")


@pytest.mark.slow
def test_an_adjoint_with_many_factorisations_does_not_hang():
    code = """
        import numpy as np, gmis_jax as gm
        from tests.helpers import evaluator_of
        problem = gm.problems.darcy(24)
        evaluator = evaluator_of(problem.prior, problem.likelihood)
        rows = np.zeros((128, evaluator.unknowns.dimension), "f")
        print(all(np.isfinite(evaluator.gradient(rows, 0)[1]).all() for _ in range(10)))
    """
    assert "True" in output_of(python(code))


@pytest.mark.slow
def test_hundreds_of_informed_directions():
    case = large_cases.counts()
    result = run(case.prior, case.likelihood, draws=8000)
    assert result.warnings == []
    assert np.max(np.abs(result.mean().ravel() - case.answer.mean) / case.answer.std) < 0.15
    assert np.max(np.abs(result.std().ravel() / case.answer.std - 1)) < 0.15
    assert 1000 * result.ess().min() / result.num_evaluations > 40


@pytest.mark.slow
def test_informed_directions_lie_among_any_coefficients():
    likelihood = gm.GaussianLikelihood(lambda u: u[-2:], [1, -1], 0.1)
    result = run(standard_normal(3000), likelihood, draws=2000, keep=lambda u: u[-2:])
    assert result.acceptance_rate > 0.9
    np.testing.assert_allclose(result.draws.std(axis=(0, 1)), 101**-0.5, rtol=0.1)
