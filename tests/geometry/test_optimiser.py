import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2, special_ortho_group

from gmis_jax._geometry import optimiser
from gmis_jax._mixture.components import Gaussian
from gmis_jax._warmup.peaks.batched_optimiser import packed_metric


@pytest.mark.parametrize("beyond", [-jnp.inf, jnp.nan, -1e6])
def test_climbs_slide_along_a_bound_that_cuts_the_peak_off(beyond):
    generator, size, limit = np.random.default_rng(0), 16, 1.0
    stds = 0.1 * np.exp(generator.uniform(-0.7, 0.7, size))
    rotation = special_ortho_group.rvs(size, random_state=generator)

    def log_likelihood(u):
        z = rotation @ u / stds
        return jnp.where(z[0] > limit, u @ u / 2 - z @ z / 2, beyond)

    starts = generator.standard_normal((64, size))
    starts[:, 0] = np.abs(starts[:, 0]) + limit * stds[0]
    metric = packed_metric(Gaussian.prior(size), np.eye(size, dtype=np.float32))
    gradient = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))
    iterate = optimiser.started(jnp.asarray(starts @ rotation), metric)
    gaps = -(limit**2) / 2 - optimiser.iterated(iterate, gradient, metric, 120).heights
    # Each ends within the posterior's bulk.
    assert np.all((gaps >= 0) & (gaps < chi2.ppf(0.95, size) / 2))


def test_a_step_that_is_taken_back_leaves_no_trace_in_the_memory():
    curvatures = jnp.geomspace(1, 300, 20)
    gradient = jax.vmap(jax.value_and_grad(lambda u: -curvatures @ u**2 / 2))
    metric = packed_metric(Gaussian.prior(20), np.eye(20, dtype=np.float32))

    def failing(rows):
        return jnp.full(len(rows), jnp.nan), jnp.full_like(rows, jnp.nan)

    def end(failures):
        iterate = optimiser.started(jnp.ones((2, 20)), metric)
        iterate = optimiser.iterated(iterate, gradient, metric, 15)
        step = np.array(iterate.step)
        iterate = optimiser.iterated(iterate, failing, metric, failures)
        return optimiser.iterated(iterate._replace(step=step), gradient, metric, 15).best

    np.testing.assert_array_equal(end(3), end(0))
