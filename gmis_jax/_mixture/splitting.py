"""Choose the number of components: split and merge clusters for as long as the fit gains."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, matmul
from .._base.compiling import jit_quickly
from .._base.random import normals_and_uniforms
from .clusters import Clusters, Sample
from .em import em
from .stack import Stack, for_each

# The clusters of the search, at most.
_SLOTS = 32
# The rows that it sees.
_ROWS = 2048
# The directions that it works in.
_DIMENSIONS = 14
_ALWAYS_SEARCHED = 6
_ITERATIONS = 40
# Clusters that share less of their weight are separate modes, and are never merged.
_TOUCHING = 0.01
# The least gain in mean log density that pays for one more component.
_WORTHWHILE = 0.01
# Below 1, since control variates later remove part of the error that more parameters bring.
_OPTIMISM = 0.8


class _Solution(NamedTuple):
    score: jax.Array
    penalty: jax.Array
    used: jax.Array
    responsibilities: Float[Array, "slot row"]
    clusters: Clusters


def reclustered(
    stack: Stack, sample: Sample, responsibilities: jax.Array, key: np.ndarray, most: int
) -> Float[Array, "slot row"]:
    """New responsibilities of up to `most` clusters, in the directions that `stack` informs."""
    points, thinned = _reduced(stack, sample, responsibilities, key)
    return _assigned(_search(*thinned, most), points, len(responsibilities))


@jit_quickly
def _reduced(stack: Stack, sample: Sample, responsibilities: jax.Array, key: jax.Array) -> Any:
    """Project and thin the sample to one fixed shape, so that the search is compiled once."""
    projected = matmul(sample.points, _informed_directions(stack).T)
    points = _whitened(projected, sample.weights)
    # Priority sampling: heavy rows stay as they are, and light ones by lot.
    uniform = normals_and_uniforms(key, 0, len(points), 0, 1)[1][0]
    priorities, rows = jax.lax.top_k(sample.weights / uniform, _ROWS + 1)
    rows = rows[:-1]
    weights = jnp.where(priorities[:-1] > 0, jnp.maximum(sample.weights[rows], priorities[-1]), 0)
    thinned = Sample(points[rows], weights / weights.sum(), sample.repeats[rows])
    is_used = stack.log_weights > -jnp.inf
    start = responsibilities[jnp.argsort(~is_used)][:, rows]
    start = jnp.pad(start, ((0, _SLOTS - len(start)), (0, 0)))
    return points, (thinned, projected[rows], start, is_used.sum(dtype=jnp.int32))


def _informed_directions(stack: Stack) -> Float[Array, "direction dim"]:
    """Find the directions in which the components differ most from the prior and from each other.

    Rows of zeros follow them.
    """
    weights, (means, axes, stds) = jnp.exp(stack.log_weights), stack.gaussians
    dim = means.shape[1]
    shifts = jnp.stack([means, 3 * (means - matmul(weights, means))], axis=1)
    shifts /= jnp.sqrt(1 + jnp.sum(shifts**2, axis=2, keepdims=True))
    # Saturating, so that a few very narrow directions do not crowd out the rest.
    weighted_axes = jnp.tanh(jnp.abs(jnp.log(stds + 1e-30)))[:, :, None] * axes
    vectors = (jnp.sqrt(weights)[:, None, None] * jnp.hstack([weighted_axes, shifts])).reshape(
        -1, dim
    )
    # Two modes can have the prior's variance between them, so its leading modes always count.
    always = 0.2**2 * np.diag(np.arange(dim) < _ALWAYS_SEARCHED)
    strengths, directions = jnp.linalg.eigh(matmul(vectors.T, vectors) + always)
    rows = jnp.where(strengths > 0.15**2, directions, 0).T[::-1][:_DIMENSIONS]
    return jnp.pad(rows, ((0, _DIMENSIONS - len(rows)), (0, 0)))


def _whitened(points: jax.Array, weights: jax.Array) -> jax.Array:
    """Whiten points along their principal axes. Dimensions of zeros come last, and stay zero."""
    centred = points - matmul(weights, points)
    _, stds, axes = jnp.linalg.svd(centred * jnp.sqrt(weights[:, None]), full_matrices=False)
    is_live = jnp.arange(len(stds)) < points.any(axis=0).sum()
    return matmul(centred, jnp.where(is_live, axes.T / jnp.maximum(stds, 1e-7), 0))


@functools.partial(jit_quickly, static_argnums=2)
def _assigned(clusters: Clusters, points: jax.Array, slots: int) -> jax.Array:
    """Return each cluster's responsibility for each of the `points`."""

    def log_density(mean: jax.Array, covariance: jax.Array) -> jax.Array:
        root = jnp.linalg.cholesky(covariance)
        distances = jnp.sum(matmul(points - mean, jnp.linalg.inv(root).T) ** 2, axis=1)
        return -jnp.log(jnp.diag(root)).sum() - 0.5 * distances

    log_weights, means, covariances, _ = (part[:slots] for part in clusters)
    densities = for_each(log_density, log_weights > -jnp.inf, means, covariances)
    return jax.nn.softmax(log_weights[:, None] + densities, axis=0)


@jit_quickly
def _search(
    sample: Sample, projected: jax.Array, start: jax.Array, count: jax.Array, most: Scalar
) -> Clusters:
    """Take the best of two splits and a merge, until none of them gains."""
    dim = sample.points.any(axis=0).sum()

    def solved(responsibilities: jax.Array, count: jax.Array) -> _Solution:
        """Run EM, and score it by the log density to expect on new draws (AICc).

        AICc is the small-sample criterion of Hurvich and Tsai (1989).
        """
        fit = em(sample, responsibilities, count, jnp.where(count > 0, _ITERATIONS, 0), False)
        sizes, is_used = fit.clusters.sizes, jnp.arange(_SLOTS) < count
        optimism = (dim * (dim + 3) / 2 + 3) / jnp.maximum(sizes - dim - 2, 2)
        penalty = (
            _OPTIMISM * matmul(jnp.exp(fit.clusters.log_weights), optimism) + _WORTHWHILE * count
        )
        is_sound = jnp.isfinite(fit.objective) & jnp.all(sizes >= 1, where=is_used)
        score = jnp.where(is_sound, fit.objective - penalty, -jnp.inf)
        return _Solution(score, penalty, count, fit.responsibilities, fit.clusters)

    def improve(state: Any) -> Any:
        best, starts, counts, is_first, _ = state
        tried = jax.lax.map(lambda start: solved(*start), (starts, counts))
        # A merge must gain clearly, for two modes once joined may not be told apart again.
        merits = tried.score - 0.5 * jnp.maximum(best.penalty - tried.penalty, 0)
        winner = jax.tree.map(lambda part: part[merits.argmax()], tried)
        gains = is_first | (merits.max() > best.score)
        best = jax.tree.map(lambda new, old: jnp.where(gains, new, old), winner, best)
        return best, *_candidates(best, sample.weights, projected, most), False, gains

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, start, count))
    first = (jnp.stack([start] * 3), jnp.array([count, 0, 0]))
    return jax.lax.while_loop(lambda s: s[-1], improve, (blank, *first, True, True))[0].clusters


def _candidates(best: _Solution, weights: jax.Array, projected: jax.Array, most: Scalar) -> Any:
    """Three starts for EM and their counts, which are 0 where there is none."""
    whole, count, slots = best.responsibilities, best.used, jnp.arange(_SLOTS)

    def cuts(share: jax.Array) -> tuple[jax.Array, jax.Array]:
        # In the prior's metric, a cluster's principal axes are likely directions for a gap.
        promises, sides = _cuts(_whitened(projected, share / share.sum()), share / share.sum())
        return share.sum() * promises, sides

    promises, sides = for_each(cuts, slots < count, whole * weights)
    starts = []
    for kind, j in enumerate(jnp.where(slots[:, None] < count, promises, -jnp.inf).argmax(axis=0)):
        part = whole[j] * sides[j, kind]
        starts.append(whole.at[j].add(-part).at[count].set(part, mode="drop"))

    shares = whole * jnp.sqrt(weights)
    overlap = matmul(shares, shares.T) / jnp.exp(best.clusters.log_weights)
    overlap = jnp.where((slots < count) & (slots != slots[:, None]), overlap, -1)
    low, high = jnp.sort(jnp.array(jnp.divmod(overlap.argmax(), _SLOTS)))
    starts.append(whole.at[low].add(whole[high]).at[high].set(whole[count - 1]))
    more, fewer = (count + 1) * (count < most), (count - 1) * (overlap.max() > _TOUCHING)
    return jnp.stack(starts), jnp.array([more, more, fewer])


def _cuts(points: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two planes through whitened points, at a gap and across a bend: their promise and sides."""
    weighted, dim = points * weights[:, None], points.any(axis=0).sum()
    third = matmul(weighted.T, (points[:, :, None] * points[:, None, :]).reshape(len(points), -1))
    bends, bend_axes = jnp.linalg.eigh(matmul(third, third.T))
    _, kurtosis_axes = jnp.linalg.eigh(matmul(weighted.T * jnp.sum(points**2, axis=1), points))
    special = jnp.stack([kurtosis_axes[:, -dim], kurtosis_axes[:, -1], bend_axes[:, -1]])
    along = jnp.vstack([points.T, matmul(special, points.T)])
    # Cuts are tried at even steps within 3 sd, which spares a sort.
    places = np.linspace(-3, 3, 49)
    powers = jnp.stack(
        [jnp.broadcast_to(weights, along.shape), weights * along, weights * along**2]
    )
    is_below = (along[:, :, None] <= places).astype(along.dtype)
    below = jnp.einsum("pnr,nrc->pnc", powers, is_below, precision="highest")
    floor, gain = jnp.sum(weights**2), jnp.where(along.any(axis=1, keepdims=True), 0, -jnp.inf)
    for mass, first, second in (below, powers.sum(axis=2, keepdims=True) - below):
        mass = jnp.maximum(mass, 1e-6)
        variance = (jnp.maximum(second - first**2 / mass, 0) + floor) / (mass + floor)
        gain += mass * (jnp.log(mass) - 0.5 * jnp.log(variance))
    axis, place = jnp.divmod(gain.argmax(), len(places))
    promises = jnp.stack([gain.max(), bends[-1] - (dim + 1) * (dim + 2) * floor])
    return promises, jnp.stack([along[axis] > jnp.asarray(places)[place], along[-1] > 0])
