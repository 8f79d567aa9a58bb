"""Correct a Gaussian by a weighted sample, only as far as the sample's noise allows.

This is what finds the informed directions. Their number depends on the data, so it is done with
NumPy on the host, where a new size costs no compilation.
"""

from typing import NamedTuple

import numpy as np

from .._mixture.components import Gaussian

MAX_RANK = 512
# The coordinates searched for new directions, besides those that the Gaussian already has.
_SEARCHED = 128
# In standard errors. Noise seldom passes it in any of a few hundred coordinates.
_SIGNIFICANT = 3.7
# A direction whose log sd is smaller changes the log weights by under 0.01.
_NEGLIGIBLE = 0.007


class _Noise(NamedTuple):
    """The sampling error of a mean with weights w: `size` is 1/Σw², and `typical` Σ|w|³/Σw²."""

    size: float
    typical: float
    largest: float
    is_signed: bool

    @classmethod
    def of(cls, weights: np.ndarray, repeats: np.ndarray, at_most: float = np.inf) -> "_Noise":
        variance = max(weights**2 @ repeats, 1 / at_most)
        scaled = np.abs(weights) * repeats
        return cls(
            1 / variance,
            scaled @ (weights**2 * repeats) / variance,
            scaled.max(),
            bool(weights.min() < 0),
        )

    def edges(self, dimension: int) -> tuple[float, float]:
        """The range of the eigenvalues of a sample covariance whose true value is the identity.

        With equal weights it is Marchenko and Pastur's. A heavy row stands out beyond that.
        """
        room = (np.sqrt(dimension) + 1) ** 2
        ratio, heavy = room / self.size, room * self.largest
        above = 2 * np.sqrt(ratio) + room * self.typical
        if heavy**2 > ratio:
            above = max(above, heavy + ratio / heavy + ratio)
        return 1 / (1 + above) if self.is_signed else (1 - np.sqrt(ratio)) ** 2, 1 + above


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
    noise = _Noise.of(weights, repeats)
    size = noise.size
    if own_weights is not None:
        # However close the two are, the control's own covariance must be well estimated.
        noise = _Noise.of(weights - own_weights, repeats, at_most=100 * size)
        if noise.size < size or size < 30:
            return base
    rows = (weights if own_weights is None else weights + own_weights) > 1e-3 / size
    centred = heads[rows] - base.mean
    basis = _working_basis(base, centred, weights[rows], size)
    stds = np.append(base.stds, np.ones(len(basis) - len(base.stds)))
    whitened = centred @ (basis.T / stds)
    mean, covariance = _moments(whitened, weights[rows])
    if own_weights is not None:
        own_mean, own_covariance = _moments(whitened, own_weights[rows])
        values, vectors = np.linalg.eigh(own_covariance)
        # Relative to the control's own spread, so that the result stays positive definite.
        undo = (vectors / np.sqrt(np.maximum(values, 0) + len(basis) / size / 2)) @ vectors.T
        covariance = np.eye(len(basis)) + undo @ (covariance - own_covariance) @ undo
        mean = mean - own_mean
    root = _denoised_root(covariance, noise)
    mean = root @ _denoised_mean(np.linalg.solve(root, mean), noise.size)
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


def _denoised_root(covariance: np.ndarray, noise: _Noise) -> np.ndarray:
    """R such that R Rᵀ keeps the real differences between `covariance` and the identity.

    Noise grows with the dimension, so small leading blocks go first, where weak effects show.
    """
    size, variances = noise.size, np.maximum(np.diag(covariance), 1e-12)
    stands_out = (size - 2) * (variances - 1 - np.log(variances)) > 1.3 * _SIGNIFICANT**2
    scales = np.where(stands_out & (size > 4), np.sqrt(variances), 1)
    root, covariance = np.diag(scales), covariance / np.outer(scales, scales)
    for block in _block_sizes(len(covariance)):
        if (np.sqrt(block) + 1) ** 2 > 0.7 * size:
            break
        values, vectors = np.linalg.eigh(covariance[:block, :block])
        stds = np.sqrt(_shrunk(np.maximum(values, 1e-12), noise))
        root[:, :block] = root[:, :block] @ (vectors * stds) @ vectors.T
        undo = (vectors / stds) @ vectors.T
        covariance[:block] = undo @ covariance[:block]
        covariance[:, :block] = covariance[:, :block] @ undo
    return root


def _shrunk(values: np.ndarray, noise: _Noise) -> np.ndarray:
    """The true variance along each sample eigenvector.

    Outside the noise's bulk the spiked covariance model gives it. Inside, the eigenvalues are
    shrunk by the share of their spread that noise explains.
    """
    count, (low, high) = len(values), noise.edges(len(values))
    outside = (values < low) | (values > high)
    ratio, bulk = count / noise.size, values[~outside] - 1
    signal = 1 - (1.2 * count + 6) / noise.size * len(bulk) / max(bulk @ bulk, 1e-300)
    result = 1 + max(signal, 0) * (values - 1)
    half = (values[outside] + 1 - ratio) / 2
    spike = half + np.sign(values[outside] - 1) * np.sqrt(np.maximum(half**2 - values[outside], 0))
    alignment = (1 - ratio / (spike - 1) ** 2) / (1 + ratio / (spike - 1))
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
