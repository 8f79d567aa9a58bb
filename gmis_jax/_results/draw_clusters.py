"""k-means on a result's draws, which is how the paper looks for modes."""

from typing import Any

import numpy as np

from .._base.checks import whole_number
from .._base.random import seed_words
from .._mixture.clusters import Sample
from .._mixture.kmeans import kmeans_by_bic
from .._priors.unknowns import Layout

# The most draws that k-means sees.
_ROWS = 4096
# The most principal components that it works in.
_DIMENSIONS = 10
# The most clusters that BIC may choose.
_MAX_CLUSTERS = 8


def kmeans_clusters(draws: Any, count: int | None) -> tuple[np.ndarray, list[Any]]:
    """Return each draw's label and each cluster's mean, heaviest first."""
    count = None if count is None else whole_number("count", count)
    if count is not None and count > _ROWS:
        raise ValueError(
            f"`count` is {count:,}, but the limit is {_ROWS:,}, the draws that k-means sees. Lower "
            "it, or pass None to have it chosen."
        )
    parts = list(draws.values()) if isinstance(draws, dict) else [draws]
    total = parts[0].shape[0] * parts[0].shape[1]
    if total == 0:
        raise ValueError("This result has no draws to cluster. Finish the run first.")
    layout = Layout(
        tuple(draws) if isinstance(draws, dict) else None, tuple(p.shape[2:] for p in parts)
    )
    flat = np.concatenate([part.reshape(total, -1) for part in parts], axis=1)
    is_finite = np.isfinite(flat).all(axis=0)
    if not is_finite.any():
        raise ValueError("No value is finite in all of these draws, so they cannot be clustered.")
    finite = flat if is_finite.all() else flat[:, is_finite]
    some = finite[:: -(-total // _ROWS)].astype(float)
    centre = some.mean(axis=0)
    _, spreads, axes = np.linalg.svd((some - centre) / np.sqrt(len(some)), full_matrices=False)
    rank = np.clip(np.sum(spreads > 1e-6 * spreads[0]), 1, _DIMENSIONS)
    spreads, axes = spreads[:rank] + 1e-300, axes[:rank]
    scores = finite @ axes.T - centre @ axes.T
    fitted = scores[:: -(-total // _ROWS)]
    _, copy_of, copies = np.unique(fitted[:, 0], return_inverse=True, return_counts=True)
    sample = Sample(fitted / spreads, np.full(len(some), 1 / len(some)), copies[copy_of] * 1.0)
    memberships, _ = kmeans_by_bic(
        sample, spreads, seed_words(0), count or 1, count or _MAX_CLUSTERS
    )
    centres = np.stack(
        [
            fitted[membership > 0].mean(axis=0)
            for membership in np.asarray(memberships)
            if membership.any()
        ]
    )
    labels = np.argmax(scores @ centres.T - 0.5 * np.sum(centres**2, axis=1), axis=1)
    sizes = np.bincount(labels)
    order = np.argsort(-sizes)
    means = [flat[labels == label].mean(axis=0, dtype=float) for label in order if sizes[label]]
    return np.argsort(order)[labels].reshape(parts[0].shape[:2]), list(map(layout.unflatten, means))
