"""Choose the number of components: split and merge clusters for as long as the fit gains."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import padded
from .._mixture.clusters import Sample
from .._mixture.components import Components
from .._mixture.em import em

MAX_CLUSTERS = 16
_ROWS, _DIMENSIONS = 2048, 14
_ALWAYS_SEARCHED = 6
_ITERATIONS = 40
_TOUCHING = 0.01
# The least gain in mean log density that pays for one more component.
_WORTHWHILE = 0.01
# Below 1, since control variates later remove part of the error that more parameters bring.
_OPTIMISM = 0.8


class _Solution(NamedTuple):
    score: float
    penalty: float
    responsibilities: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def recluster(
    known: tuple[Components, ...],
    heads: np.ndarray,
    weights: np.ndarray,
    repeats: np.ndarray,
    responsibilities: np.ndarray,
    generator: np.random.Generator,
    may_split: bool,
) -> np.ndarray:
    """New responsibilities, (cluster, row), in the directions that the `known` fits inform."""
    projected = heads @ _informed_subspace(known).T
    points = _whitened(projected, weights)
    rows, kept_weights = _thinned(weights, generator)
    search = _Search(points[rows], projected[rows], kept_weights, repeats[rows], heads.dtype)
    best = search.solve(responsibilities[:, rows])
    # A merge must gain clearly, for two modes once joined may not be told apart again.
    changes = [(search.splits, 0.0), (search.merges, 0.5)]
    for candidates, caution in changes if may_split else changes[1:]:
        while True:
            tried = [search.solve(start) for start in candidates(best)]
            winner = max(tried, key=lambda solution: solution.score, default=best)
            saved = best.penalty - winner.penalty
            if winner.score <= best.score + caution * saved or len(winner.means) == len(best.means):
                break
            best = winner
    return _responsibilities(best, points)


def _informed_subspace(known: tuple[Components, ...]) -> np.ndarray:
    """The directions in which the components differ most from the prior and from each other."""
    fitted = Components.join(known, np.ones(len(known)).tolist())
    centre = fitted.weights @ np.stack([g.mean for g in fitted.gaussians])
    # Two modes can have the prior's variance between them, so its leading modes always count.
    vectors = [0.2 * np.eye(min(_ALWAYS_SEARCHED, len(centre)), len(centre))]
    for weight, gaussian in zip(fitted.weights, fitted.gaussians, strict=True):
        # Saturating, so that a few very narrow directions do not crowd out the rest.
        own = np.tanh(np.abs(np.log(gaussian.stds)))[:, None] * gaussian.directions
        shifts = np.stack([gaussian.mean, 3 * (gaussian.mean - centre)])
        shifts /= np.sqrt(1 + np.sum(shifts**2, axis=1, keepdims=True))
        vectors += [np.sqrt(weight) * own, np.sqrt(weight) * shifts]
    _, strengths, directions = np.linalg.svd(np.concatenate(vectors), full_matrices=False)
    return directions[: min(np.sum(strengths > 0.15), _DIMENSIONS)]


def _whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = points - weights @ points
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    return centred @ (axes / np.sqrt(np.maximum(variances, 1e-14)))


def _thinned(weights: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At most `_ROWS` rows. Heavy ones stay as they are, and light ones by lot."""
    if np.count_nonzero(weights) <= _ROWS:
        return np.flatnonzero(weights), weights[weights > 0]
    priorities = weights / (1 - generator.random(len(weights)))
    order = np.argpartition(-priorities, _ROWS)
    kept = np.maximum(weights[order[:_ROWS]], priorities[order[_ROWS]])
    return order[:_ROWS], kept / kept.sum()


def _responsibilities(solution: _Solution, points: np.ndarray) -> np.ndarray:
    columns = []
    for log_weight, mean, covariance in zip(*solution[3:], strict=True):
        root = np.linalg.cholesky(covariance)
        distances = np.sum(((points - mean) @ np.linalg.inv(root).T) ** 2, axis=1)
        columns.append(log_weight - np.log(np.diag(root)).sum() - 0.5 * distances)
    odds = np.exp(columns - np.max(columns, axis=0))
    return odds / odds.sum(axis=0)


class _Search:
    def __init__(
        self,
        points: np.ndarray,
        projected: np.ndarray,
        weights: np.ndarray,
        repeats: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self._points, self._weights, self._dtype = points, weights, dtype
        self._projected = projected
        columns = (padded(points.T, _DIMENSIONS).T, weights, repeats)
        self._sample = jax.device_put(Sample(*(padded(c, _ROWS, 0, dtype) for c in columns)))

    def solve(self, responsibilities: np.ndarray) -> _Solution:
        """Run EM, and score it by the log density to expect on new draws (AICc)."""
        count, dim = len(responsibilities), self._points.shape[1]
        start = np.zeros((MAX_CLUSTERS, _ROWS), self._dtype)
        start[:count, : len(self._points)] = responsibilities
        clusters, found, objective = jax.device_get(
            em(self._sample, start, count, _ITERATIONS, diagonal=False)
        )
        log_weights, means, covariances, sizes = (part[:count].astype(float) for part in clusters)
        found = found[:count, : len(self._points)].astype(float)
        if not np.isfinite(objective) or (sizes < 1).any():
            return _Solution(
                -np.inf,
                0,
                np.ones((1, len(self._points))),
                np.zeros(1),
                np.zeros((1, dim)),
                np.eye(dim)[None],
            )
        optimism = np.exp(log_weights) @ (
            (dim * (dim + 3) / 2 + 3) / np.maximum(sizes - dim - 2, 2)
        )
        penalty = _OPTIMISM * optimism + _WORTHWHILE * count
        return _Solution(
            float(objective) - penalty,
            penalty,
            found,
            log_weights,
            means[:, :dim],
            covariances[:, :dim, :dim],
        )

    def splits(self, solution: _Solution) -> Iterator[np.ndarray]:
        """Cut the clusters that look least Gaussian: at a gap, and across a bend."""
        if len(solution.means) == MAX_CLUSTERS:
            return
        cuts = []
        for j, share in enumerate(solution.responsibilities * self._weights):
            rows = share > 1e-4 * share.max()
            weights = share / share.sum()
            # In the prior's metric, a cluster's principal axes are likely directions for a gap.
            local = _whitened(self._projected, weights)
            cuts.append(
                [
                    (share.sum() * gain, j, local @ normal > at)
                    for gain, normal, at in _cuts(local[rows], weights[rows])
                ]
            )
        for same_kind in zip(*cuts, strict=True):
            _, j, side = max(same_kind, key=lambda cut: cut[0])
            whole = solution.responsibilities[j]
            yield np.vstack(
                [np.delete(solution.responsibilities, j, axis=0), whole * side, whole * ~side]
            )

    def merges(self, solution: _Solution) -> Iterator[np.ndarray]:
        """Join the two clusters that overlap most. Separate modes are never joined."""
        shares = solution.responsibilities * np.sqrt(self._weights)
        if len(shares) > 1:
            overlap = shares @ shares.T / np.exp(solution.log_weights)
            np.fill_diagonal(overlap, -1)
            pair = list(np.unravel_index(overlap.argmax(), overlap.shape))
            rest = np.delete(solution.responsibilities, pair, axis=0)
            if overlap.max() > _TOUCHING:
                yield np.vstack([rest, solution.responsibilities[pair].sum(axis=0)])


def _cuts(points: np.ndarray, weights: np.ndarray) -> list[tuple[float, np.ndarray, float]]:
    """Two planes through whitened points, each as (promise, normal, offset)."""
    dim = points.shape[1]
    weighted = points * weights[:, None]
    third = weighted.T @ (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    bends, bend_axes = np.linalg.eigh(third @ third.T)
    _, kurtosis_axes = np.linalg.eigh((weighted.T * np.sum(points**2, axis=1)) @ points)
    normals = np.concatenate([np.eye(dim), kurtosis_axes.T[[0, -1]], bend_axes.T[-1:]])
    along = normals @ points.T
    order = np.argsort(along, axis=1)
    along, ordered = np.take_along_axis(along, order, axis=1), weights[order]
    below = np.cumsum([ordered, ordered * along, ordered * along**2], axis=2)
    floor = weights @ weights
    gain = np.zeros(along.shape)
    for mass, first, second in (below, below[..., -1:] - below):
        mass = np.maximum(mass, 1e-12)
        variance = (np.maximum(second - first**2 / mass, 0) + floor) / (mass + floor)
        gain += mass * (np.log(mass) - 0.5 * np.log(variance))
    axis, place = np.unravel_index(gain.argmax(), gain.shape)
    noise = (dim + 1) * (dim + 2) * floor
    return [
        (gain.max(), normals[axis], along[axis, place]),
        (bends[-1] - noise, bend_axes[:, -1], 0.0),
    ]
