"""Expectation maximisation (Dempster et al., 1977) for a weighted sample."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .._base.arrays import Array
from .clusters import Clusters, Sample, fit_clusters, mean_log_density

_TOLERANCE = 5e-4


class Fit(NamedTuple):
    clusters: Clusters
    responsibilities: Float[Array, "cluster row"]
    objective: Float[Array, ""]


@functools.partial(jax.jit, static_argnames="diagonal")
def em(
    sample: Sample,
    responsibilities: Float[Array, "cluster row"],
    count: int | Int[Array, ""],
    iterations: int | Int[Array, ""],
    diagonal: bool,
) -> Fit:
    """Improve `count` clusters until they settle. One iteration gives just their moments."""

    def improve(responsibilities: jax.Array) -> Fit:
        clusters, log_joint = fit_clusters(sample, responsibilities, jnp.asarray(count), diagonal)
        return Fit(clusters, jax.nn.softmax(log_joint, axis=0), mean_log_density(sample, log_joint))

    def iterate(state: Any) -> Any:
        fit, _, done = state
        better = improve(fit.responsibilities)
        return better, jnp.abs(better.objective - fit.objective), done + 1

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, responsibilities))
    start = blank._replace(responsibilities=responsibilities, objective=jnp.array(-jnp.inf, float))
    state = (start, jnp.array(jnp.inf, float), 0)
    return jax.lax.while_loop(lambda s: (s[1] > _TOLERANCE) & (s[2] < iterations), iterate, state)[
        0
    ]
