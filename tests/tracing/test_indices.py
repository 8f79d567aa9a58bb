import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from tests.helpers import evaluator_of, run, standard_normal

PRIOR = standard_normal(6)
FROM_ONE = np.array([1, 3, 6])
NEXT = np.arange(1, 7)


def over(inputs, body):
    return jax.lax.scan(lambda total, own: (total + body(own), None), 0.0, inputs)[0]


BEYOND = {
    "array": lambda u: u[FROM_ONE],
    "jax array": lambda u: u[jnp.asarray(FROM_ONE)],
    "computed": lambda u: u[2 * jnp.arange(1, 4)],
    "number": lambda u: u[6],
    "negative": lambda u: u[np.array([-7, 0])],
    "second axis": lambda u: u.reshape(3, 2)[np.array([0, 2]), np.array([1, 2])],
    "whole rows": lambda u: u.reshape(3, 2)[np.array([1, 3])],
    "after a solve": lambda u: jnp.cumsum(jnp.exp(u))[FROM_ONE],
    "within jit": jax.jit(lambda u: u[FROM_ONE]),
    "within vmap": lambda u: jax.vmap(lambda i: u[i])(FROM_ONE),
    "take": lambda u: jnp.take(u, FROM_ONE),
    "window": lambda u: jax.lax.dynamic_slice(u, (4,), (3,)),
    "scanned": lambda u: over(FROM_ONE, lambda i: u[i]),
    "counter": lambda u: jax.lax.fori_loop(1, 7, lambda i, total: total + u[i], 0.0),
    "within while": lambda u: jax.lax.while_loop(
        lambda x: x < 1, lambda x: x + 1 + jnp.sum(u[FROM_ONE] ** 2), 0.0
    ),
    "source": lambda u: jnp.zeros(6).at[FROM_ONE].add(u[:3]),
    "boundary": lambda u: u.at[6].set(0),
}
MEANT = {
    "in range": lambda u: u[FROM_ONE - 1],
    "from the end": lambda u: u[-FROM_ONE],
    "clipped": lambda u: u[jnp.clip(FROM_ONE, 0, 5)],
    "clip mode": lambda u: u.at[FROM_ONE].get(mode="clip"),
    "one clipped number": lambda u: u.at[6].get(mode="clip"),
    "clipped in a loop": lambda u: over(NEXT, lambda i: u.at[i].get(mode="clip")),
    "clipped within vmap": lambda u: jax.vmap(lambda i: u.at[i].get(mode="clip"))(NEXT),
    "take with clip": lambda u: jnp.take(u, FROM_ONE, mode="clip"),
    "take with wrap": lambda u: jnp.take(u, FROM_ONE, mode="wrap"),
    "filled": lambda u: u.at[FROM_ONE].get(mode="fill", fill_value=0),
    "dropped": lambda u: u.at[FROM_ONE].set(0, mode="drop"),
    "segments": lambda u: jax.ops.segment_sum(u, np.array([0, 1, -1, 0, 5, 1]), 2),
    "discarded": lambda u: jnp.where(NEXT < 6, u[NEXT], 0),
    "masked": lambda u: (NEXT < 6) * u[NEXT],
    "discarded in a loop": lambda u: over(NEXT, lambda i: jnp.where(i < 6, u[i], 0)),
    "guarded": lambda u: over(NEXT, lambda i: jax.lax.cond(i < 6, lambda: u[i], lambda: 0.0)),
    "chosen by the field": lambda u: u[jnp.argmax(u) + 1],
    "interpolated": lambda u: jnp.interp(np.array([-1, 2.5, 9]), np.arange(6), u),
}


def likelihood_of(forward):
    return gm.GaussianLikelihood(forward, np.zeros(jax.eval_shape(forward, np.zeros(6)).shape), 1)


@pytest.mark.parametrize("name", BEYOND)
def test_a_fixed_index_beyond_its_array_is_refused(name):
    with pytest.raises(ValueError, match=r"index in `forward` lies 1 beyond.*count from 1"):
        evaluator_of(PRIOR, likelihood_of(BEYOND[name]))


@pytest.mark.parametrize("name", MEANT)
def test_a_model_that_means_it_is_left_alone(name):
    assert len(evaluator_of(PRIOR, likelihood_of(MEANT[name])).branches) == 1


def test_every_function_of_a_field_is_checked_and_the_line_is_named():
    def read(u):
        return u[FROM_ONE]

    noisy = gm.GaussianLikelihood(lambda u: u[:3], np.zeros(3), lambda u: jnp.exp(read(u)))
    for name, call in {
        "the log-likelihood": lambda: run(PRIOR, lambda u: -jnp.sum(read(u) ** 2)),
        "`noise_std`": lambda: run(PRIOR, noisy),
        "`keep`": lambda: run(PRIOR, jnp.sum, keep=read),
        "the prior's transform": lambda: run(PRIOR.transform(read), gm.BlackBox(np.sum)),
        "`forward`": lambda: gm.map_estimate(PRIOR, likelihood_of(read)),
    }.items():
        with pytest.raises(ValueError, match=f"index in {name} .* length 6, at .*test_indices.py"):
            call()
