"""Integrate an unknown noise level out of a likelihood, and draw it given the misfit.

So the sampler moves only the unknowns, and a change of the level costs no solve. The integral is
over the level's normal score, by the trapezoid rule on a range that has been narrowed to its peak.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array

# The nodes of the trapezoid rule.
_NODES = 48
# The usual range of scores, to each side of 0.
_REACH = 16.0
# Nodes this far below the peak, in log density, add nothing.
_NEGLIGIBLE = 20.0

# The log-likelihood of each level's data, at that level's scores.
AtScores = Callable[[Float[Array, "node level"]], Float[Array, "node level"]]


class Span(NamedTuple):
    """The scores among which the peak is sought, and how often their range is narrowed."""

    lowest: float
    highest: float
    narrowings: int


def integrated(
    at_scores: AtScores, spare: Float[Array, " level"], span: Span
) -> tuple[Float[Array, ""], Float[Array, " level"]]:
    """Integrate the levels out, and draw their scores given the data.

    Returns the log of the integral, and the scores at the quantiles of the standard normals
    `spare`.
    """
    steps = np.linspace(0, 1, _NODES)[:, None]

    def on_range(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores = low + steps * (high - low)
        return scores, at_scores(scores) - scores**2 / 2

    def narrowed(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        scores, heights = jax.lax.stop_gradient(on_range(*ends))
        matters, gap = heights >= heights.max(axis=0) - _NEGLIGIBLE, scores[1] - scores[0]
        low = jnp.min(scores, axis=0, where=matters, initial=span.highest) - gap
        return low, jnp.max(scores, axis=0, where=matters, initial=span.lowest) + gap

    # The far lower tail is searched only if the usual range ends where the integrand matters.
    ones = jnp.ones(len(spare), spare.dtype)
    edge, inside = jax.lax.stop_gradient(at_scores(np.array([[-_REACH], [1 - _REACH]]) * ones))
    lowest = jnp.where(edge - _REACH > inside - _NEGLIGIBLE, span.lowest, -_REACH) * ones
    widest = (lowest, span.highest * ones)
    scores, heights = on_range(*jax.lax.fori_loop(0, span.narrowings, narrowed, widest))
    gap = jnp.abs(scores[-1] - scores[0]) / (_NODES - 1)
    total = jnp.sum(jax.nn.logsumexp(heights, axis=0) + jnp.log(gap / np.sqrt(2 * np.pi)))
    shares = jax.nn.softmax(heights, axis=0)
    before = jnp.cumsum(shares, axis=0) - shares
    passed = jnp.clip((jax.scipy.special.ndtr(spare) - before) / (shares + 1e-12), 0, 1)
    return total, scores[0] + gap * (passed.sum(axis=0) - 0.5)


def span_for(data: int, in_a_group: int, steepest: float, reach: float, upwards: bool) -> Span:
    """Choose the range of scores, and its narrowings, for a table of this `reach`.

    In the table, the log level rises by at most `steepest` per score.

    The peak is about 1/√(2 data) wide in the log level, and the last nodes must be no further
    apart. Each narrowing gains a factor of up to 23.
    """
    lowest, highest = -max(reach, _REACH), max(reach * upwards, _REACH)
    excess = (highest - lowest) / (_NODES - 1) * steepest * math.sqrt(2 * in_a_group)
    needed = math.ceil(math.log(max(excess, 1), (_NODES - 1) / 2))
    return Span(lowest, highest, max(needed, 2 + (data > 300) + (data > 100_000)))
