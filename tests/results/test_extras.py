"""What a model returns beside its output: each draw must carry its own."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmis_jax as gm
from gmis_jax._solves.extras import from_parts, in_parts
from tests.helpers import assert_same_result, codes, force_local_moves, run, standard_normal

PRIOR = standard_normal(3)
QUICK = {"method": gm.PriorIS(), "draws": 400}


def forward(u):
    return u[..., :2], {"total": u.sum(axis=-1), "squares": u**2}


def observed(model):
    return gm.GaussianLikelihood(model, [1, 2], 1)


def assert_their_own(result):
    np.testing.assert_allclose(result.extras["total"], result.draws.sum(axis=-1), atol=1e-5)
    np.testing.assert_allclose(result.extras["squares"], result.draws**2, atol=1e-5)


@pytest.mark.parametrize("is_black_box", [False, True])
@pytest.mark.parametrize(
    "method", [gm.Auto(), gm.MixtureIS(adapt_draws=1000), gm.PCN(warmup_steps=25), gm.PriorIS()]
)
def test_every_method_keeps_them(method, is_black_box):
    model = gm.BlackBox(forward) if is_black_box else forward
    assert_their_own(run(PRIOR, observed(model), method=method, draws=400))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda u: (-jnp.sum(u**2), forward(u)[1]),
        gm.BlackBox(lambda u: (-np.sum(u**2), forward(u)[1])),
        observed(gm.BlackBox(forward, vectorized=True)),
        observed(gm.BlackBox(lambda u: (u[:2], {"total": u.sum(), "squares": u**2}), workers=2)),
        gm.JointLikelihood(
            [
                observed(gm.BlackBox(lambda u: (u[:2], {"total": u.sum()}))),
                lambda u: (-(u[2] ** 2), {"squares": u**2}),
            ]
        ),
    ],
    ids=["function", "black box", "vectorized", "workers", "joint"],
)
def test_every_kind_of_model_has_them(likelihood):
    assert_their_own(run(PRIOR, likelihood, **QUICK))
    assert np.isfinite(gm.JointLikelihood([likelihood])(np.ones(3)))


@pytest.mark.slow
def test_paths_with_an_adjoint_keep_them(monkeypatch):
    force_local_moves(monkeypatch)
    model = gm.BlackBox(forward, vjp=lambda u, w: np.append(w, 0))
    result = run(PRIOR, observed(model), draws=400)
    assert (result.num_derivatives > 0, result.pareto_k) == (True, None)
    assert_their_own(result)


def test_they_change_no_draw_and_are_saved_summarised_and_exported(tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "run"}
    run(PRIOR, observed(gm.BlackBox(forward)), **options | {"draws": 200})
    result = run(PRIOR, observed(gm.BlackBox(forward)), **options)
    assert_their_own(result)
    plain = run(PRIOR, observed(gm.BlackBox(lambda u: u[:2])), **QUICK)
    np.testing.assert_array_equal(result.draws, plain.draws)
    assert plain.extras == {}
    result.save(tmp_path / "result.nc")
    assert_same_result(gm.load(tmp_path / "result.nc"), result)
    np.testing.assert_array_equal(result.to_arviz().posterior["total"], result.extras["total"])
    low, high = np.quantile(result.extras["total"], [0.05, 0.95])
    assert f"90% lie from {low:.4g} to {high:.4g}" in result.summary()
    assert gm.plot.predictions(result).lines


@given(st.floats(allow_nan=False))
def test_a_black_box_keeps_its_range_and_digits(value):
    back = from_parts(in_parts(np.array([value, np.nan]), np.dtype("f")))
    np.testing.assert_allclose(back, [value, np.nan], rtol=1e-14)


def test_each_draw_of_a_mixture_has_those_of_its_branch():
    def branch(sign, **extras):
        return lambda u: (jnp.where(sign * u[0] > 0, 0, -jnp.inf), {"size": sign * u[0], **extras})

    result = run(PRIOR, gm.MixtureLikelihood([branch(1, one=1), branch(-1)], [1, 1]), **QUICK)
    first = result.draws[..., 0]
    np.testing.assert_array_equal(result.extras["size"], np.abs(first))
    np.testing.assert_array_equal(result.extras["one"], np.where(first > 0, 1, np.nan))


def test_models_that_hold_at_once_keep_namesakes_apart():
    parts = {name: lambda u, i=i: (0.0, {"x": u[i]}) for i, name in enumerate("ab")}
    result = run(PRIOR, gm.JointLikelihood(parts), **QUICK)
    np.testing.assert_equal(
        result.extras, {"a.x": result.draws[..., 0], "b.x": result.draws[..., 1]}
    )


def test_they_are_found_after_batches_in_which_every_field_was_impossible():
    calls = itertools.count()
    model = gm.BlackBox(lambda u: forward(u) if next(calls) > 200 else np.full(2, np.inf))
    assert_their_own(run(PRIOR, observed(model), draws=400))


def test_extras_that_change_are_reported_and_reject_no_field():
    calls = itertools.count()

    def fickle(u):
        return u[:2], {"x": "lost" if next(calls) and u[0] > 1 else u[0]}

    result = run(PRIOR, observed(gm.BlackBox(fickle)), **QUICK)
    assert ("extras_dropped" in codes(result), result.num_failed) == (True, 0)
    np.testing.assert_array_equal(np.isnan(result.extras["x"]), result.draws[..., 0] > 1)


@pytest.mark.parametrize("wrap", [lambda model: model, gm.BlackBox])
@pytest.mark.parametrize(("extras", "message"), [({1: 2}, "strings as keys"), ({"a": "b"}, "'a'")])
def test_extras_that_are_no_named_numbers_are_refused(wrap, extras, message):
    with pytest.raises(TypeError, match=message):
        run(PRIOR, observed(wrap(lambda u: (u[:2], extras))), **QUICK)


def test_a_checkpoint_without_them_is_refused_for_a_jax_model(tmp_path):
    run(PRIOR, observed(lambda u: u[:2]), **QUICK, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="shape of the extras differs"):
        run(PRIOR, observed(forward), **QUICK, checkpoint=tmp_path / "run")
