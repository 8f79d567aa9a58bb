"""Correct a Gaussian by a weighted sample, only as far as the sample's noise allows.

This is what finds the informed directions. Their number depends on the data, so it is done with
NumPy on the host, where a new size costs no compilation.
"""

import numpy as np

from ..._mixture import Gaussian

MAX_RANK = 192
# The coordinates searched for new directions, besides those that the Gaussian already has.
_SEARCHED = 128
# In standard errors. Noise seldom passes it in any of a few hundred coordinates.
_SIGNIFICANT = 3.7
# A direction whose log sd is smaller changes the log weights by under 0.01.
_NEGLIGIBLE = 0.007


def corrected(
    base: Gaussian,
    heads: np.ndarray,
    weights: np.ndarray,
    repeats: np.ndarray,
    own_weights: np.ndarray | None = None,
) -> Gaussian:
    """Move `base` towards the moments that the normalised `weights` give.

    `own_weights` make the same rows a sample of `base`. Its moments are known, so they serve as
    a control variate, and the noise falls as the fit improves.
    """
    size = 1 / (weights**2 @ repeats)
    if own_weights is not None:
        # However close the two are, the control's own covariance must be well estimated.
        controlled = min(1 / max((weights - own_weights) ** 2 @ repeats, 1e-12), 100 * size)
        if controlled < 1.2 * size:
            own_weights = None
    rows = (weights if own_weights is None else weights + own_weights) > 1e-4 / size
    centred = heads[rows] - base.mean
    basis = _working_basis(base, centred, weights[rows], size)
    stds = np.append(base.stds, np.ones(len(basis) - len(base.stds)))
    whitened = centred @ (basis.T / stds)
    mean, covariance = _moments(whitened, weights[rows])
    if own_weights is not None and size > 2 * len(basis):
        own_mean, own_covariance = _moments(whitened, own_weights[rows])
        values, vectors = np.linalg.eigh(own_covariance)
        undo = (vectors / np.sqrt(np.maximum(values, 1e-3))) @ vectors.T
        mean, covariance, size = mean - own_mean, undo @ covariance @ undo, controlled
    root = _denoised_root(covariance, size)
    mean = root @ _denoised_mean(np.linalg.solve(root, mean), size)
    axes, new_stds, _ = np.linalg.svd(stds[:, None] * root)
    return strongest(base.mean + (stds * mean) @ basis, axes.T @ basis, new_stds)


def strongest(mean: np.ndarray, directions: np.ndarray, stds: np.ndarray) -> Gaussian:
    """The Gaussian with its directions ranked by distance from the prior, less the idle ones."""
    distance = np.abs(np.log(stds))
    order = np.argsort(-distance)[: min(int(np.sum(distance > _NEGLIGIBLE)), MAX_RANK)]
    return Gaussian(mean, directions[order], stds[order])


def _working_basis(
    base: Gaussian, centred: np.ndarray, weights: np.ndarray, size: float
) -> np.ndarray:
    """The base's directions, then coordinates that stand out, then the prior's leading modes."""
    mean = weights @ centred
    expected = 1 + (base.stds**2 - 1) @ base.directions**2
    ratio = np.maximum(weights @ centred**2 - mean**2, 1e-12) / np.maximum(expected, 1e-12)
    surprise = size * (mean**2 / np.maximum(expected, 1e-12) + ratio - 1 - np.log(ratio))
    order = np.argsort(-np.where(surprise > 1.3 * _SIGNIFICANT**2, surprise, 0), kind="stable")[
        :_SEARCHED
    ]
    coordinates = np.zeros((len(order), len(mean)))
    coordinates[np.arange(len(order)), order] = 1
    if not len(base.stds):
        return coordinates
    return np.linalg.qr(np.concatenate([base.directions, coordinates]).T)[0].T


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum()
    mean = weights @ points
    scaled = (points - mean) * np.sqrt(weights[:, None])
    return mean, scaled.T @ scaled


def _block_sizes(dimension: int) -> list[int]:
    return [2**power for power in range(dimension.bit_length()) if 1.4 * 2**power < dimension] + [
        dimension
    ]


def _denoised_root(covariance: np.ndarray, size: float) -> np.ndarray:
    """R such that R Rᵀ keeps the real differences between `covariance` and the identity.

    Noise grows with the dimension, so small leading blocks go first, where weak effects show.
    """
    variances = np.maximum(np.diag(covariance), 1e-12)
    stands_out = (size - 2) * (variances - 1 - np.log(variances)) > 1.3 * _SIGNIFICANT**2
    scales = np.where(stands_out & (size > 4), np.sqrt(variances), 1)
    root, covariance = np.diag(scales), covariance / np.outer(scales, scales)
    for block in _block_sizes(len(covariance)):
        noise = (np.sqrt(block) + 1) ** 2 / size
        if noise > 0.7:
            break
        values, vectors = np.linalg.eigh(covariance[:block, :block])
        stds = np.sqrt(_shrunk(np.maximum(values, 1e-12), noise, size))
        root[:, :block] = root[:, :block] @ (vectors * stds) @ vectors.T
        undo = (vectors / stds) @ vectors.T
        covariance[:block] = undo @ covariance[:block]
        covariance[:, :block] = covariance[:, :block] @ undo
    return root


def _shrunk(values: np.ndarray, noise: float, size: float) -> np.ndarray:
    """The true variance along each sample eigenvector, where `noise` is dimension / size.

    Outside the Marchenko–Pastur bulk the spiked covariance model gives it. Inside, the
    eigenvalues are shrunk by the share of their spread that noise explains.
    """
    outside = np.abs(np.sqrt(values) - 1) > np.sqrt(noise)
    count, bulk = len(values), values[~outside] - 1
    signal = 1 - (1.2 * count + 6) / size * len(bulk) / max(bulk @ bulk, 1e-300)
    result = 1 + max(signal, 0) * (values - 1)
    half = (values[outside] + 1 - noise) / 2
    spike = half + np.sign(values[outside] - 1) * np.sqrt(np.maximum(half**2 - values[outside], 0))
    alignment = (1 - noise / (spike - 1) ** 2) / (1 + noise / (spike - 1))
    along = 1 + np.clip(alignment, 0, 1) * (spike - 1)
    result[outside] = np.where(
        np.abs(along - 1) > np.abs(result[outside] - 1), along, result[outside]
    )
    return np.maximum(result, 1e-12)


def _denoised_mean(mean: np.ndarray, size: float) -> np.ndarray:
    """James–Stein shrinkage in bands of coordinates, sparing the ones that stand out."""
    small = size * mean**2 < _SIGNIFICANT**2
    result, start = mean.copy(), 0
    for stop in _block_sizes(len(mean)):
        band = start + np.flatnonzero(small[start:stop])
        noise = (len(band) + np.sqrt(2 * len(band))) / size
        result[band] *= max(0, 1 - noise / max(mean[band] @ mean[band], 1e-300))
        start = stop
    return result
