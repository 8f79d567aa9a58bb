"""What `keep` stores is right at any offset, and costs no more if it is not finite."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from gmis_jax._moves.particles import Record
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._run.store import Keeper, Store
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

OFFSET = 1e7 + 0.3
WEIGHTS = jnp.ones(3, "float32")


class Constants:
    ones = np.ones(3)


def carry_float32(u):
    return jax.lax.scan(lambda total, _: (total + u, None), 0 * WEIGHTS, length=1)[0]


def call_numpy(u):
    return jax.pure_callback(np.copy, jax.typeof(u), u, vmap_method="sequential")


def test_an_offset_in_keep_changes_nothing_else(linear):
    def keep(u):
        return {"plain": u[:3], "raised": u[:3] + OFFSET, "back": (u[:3] + OFFSET) - OFFSET}

    result = run(linear.prior, linear.likelihood, draws=4000, keep=keep)
    plain = result.draws["plain"]
    np.testing.assert_allclose(result.draws["raised"] - OFFSET, plain, atol=1e-8)
    np.testing.assert_allclose(result.draws["back"], plain, atol=1e-8)
    np.testing.assert_allclose(plain.std(axis=(0, 1)), result.std()[:3], rtol=1e-4)
    assert codes(result) == []


def test_keep_sees_a_large_prior_mean_as_a_black_box_does():
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: u), [OFFSET + 0.1], 0.1)
    prior = gm.GaussianPrior.independent([OFFSET], 0.1)
    result = run(prior, likelihood, draws=4000, keep=lambda u: u)
    scores = (result.draws - OFFSET) / 0.1
    assert max(z_score(scores, 0.5), z_score((scores - 0.5) ** 2, 0.5)) < TOLERANCE
    assert codes(result) == []


@pytest.mark.parametrize(
    ("keep", "is_rounded"),
    [
        (lambda u: u * WEIGHTS, False),
        (jax.jit(lambda u: jnp.linalg.solve(jnp.eye(3), u)), False),
        (carry_float32, True),
        (call_numpy, True),
        (lambda u: u * Constants.ones, True),
    ],
)
def test_only_a_keep_that_needs_float32_is_left_in_it(keep, is_rounded):
    keeper = Keeper(keep, Unknowns(standard_normal(3)), is_external=False)
    latents = np.arange(6, dtype="float32").reshape(1, 2, 3)
    np.testing.assert_array_equal(keeper.kept(latents), latents)
    assert keeper.is_rounded == is_rounded
    assert not jax.enable_x64.value


DATUM, ROWS = OFFSET + np.arange(3.0), np.arange(3)


def add_datum(u):
    return u[ROWS] + DATUM


@dataclasses.dataclass
class Survey:
    datum: np.ndarray

    def __call__(self, u):
        return u + self.datum


@pytest.mark.parametrize(
    "keep",
    [
        add_datum,
        jax.jit(add_datum),
        lambda u, datum=DATUM: jax.vmap(jnp.add)(u, datum),
        functools.partial(jnp.add, DATUM),
        Survey(DATUM),
        Survey(DATUM).__call__,
    ],
)
def test_an_array_that_the_model_reads_in_float32_is_kept_in_float64(keep):
    latents = np.full((1, 1, 3), 0.125, "float32")
    model = jax.make_jaxpr(keep)(latents[0, 0])
    keeper = Keeper(keep, Unknowns(standard_normal(3)), is_external=False)
    np.testing.assert_array_equal(np.asarray(keeper.kept(latents))[0, 0], DATUM + 0.125)
    assert jax.jit(lambda u: keep(u))(latents[0, 0]).dtype == model.out_avals[0].dtype


@pytest.mark.parametrize(
    "prior", [stats.norm(DATUM, 1), standard_normal(3).transform(add_datum)], ids=["scipy", "fn"]
)
def test_any_prior_gives_keep_its_field_in_float64(prior):
    keeper = Keeper(lambda u: u, Unknowns(prior), is_external=False)
    kept = np.asarray(keeper.kept(np.full((1, 1, 3), 0.125, "float32")))
    np.testing.assert_allclose(kept[0, 0] - DATUM, 0.125, atol=1e-4)


def test_a_keep_that_needs_float32_reports_its_rounding(linear):
    result = run(
        linear.prior, linear.likelihood, draws=4000, keep=lambda u: carry_float32(u[:3]) + 1e6
    )
    assert codes(result) == ["low_precision"]


def test_a_store_from_an_older_checkpoint_does_not_round_new_draws():
    def block(value):
        return Record(np.full((1, 1, 1), value), *np.zeros((9, 1, 1)))

    store = Store.from_record(block(np.float32(1)), draws=10)
    store.write(1, block(OFFSET))
    assert store.first(2).fields.ravel().tolist() == [1, OFFSET]


def test_values_that_are_not_finite_cost_no_more_solves(linear, linear_result):
    def keep(u):
        centred = u[:2] - linear_result.mean()[:2]
        others = [jnp.where(centred[0] > 0, jnp.inf, centred[0]), jnp.nan, -jnp.inf, 0.1]
        return jnp.append(jnp.log(centred), jnp.array(others))

    plain = run(linear.prior, linear.likelihood, target_ess=2000, keep=lambda u: u[:2])
    result = run(linear.prior, linear.likelihood, target_ess=2000, keep=keep)
    assert result.num_evaluations < 1.5 * plain.num_evaluations
    assert codes(result) == []
    assert result.ess().min() >= 2000
    assert result.rhat().max() < 1.01
    assert "nan" not in result.summary()
