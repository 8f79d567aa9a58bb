"""A Gauss–Newton approximation without derivatives: regress the residuals on the coefficients."""

from typing import NamedTuple

import numpy as np

from .._base.weights import effective_size
from .._mixture.components import Gaussian
from .moments import strongest

# A squared error, summed over the data in units of their noise, that no longer matters.
_NEGLIGIBLE_ERROR = 0.01
_ALWAYS_TRIED = 256


class Linearisation(NamedTuple):
    """residuals ≈ intercept + ξ[:len(slopes)] @ slopes, with squared prediction `errors`."""

    intercept: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray

    def gaussian(self, temperature: float, head: int) -> Gaussian:
        """The linear model's tempered posterior, with its errors counted as further noise."""
        root_precision = np.sqrt(temperature / (1 + temperature * self.errors))
        left, gains, right = np.linalg.svd(self.slopes * root_precision, full_matrices=False)
        directions = np.zeros((len(gains), head))
        directions[:, : len(left)] = left.T
        along = -gains / (1 + gains**2) * (right @ (root_precision * self.intercept))
        return strongest(along @ directions, directions, (1 + gains**2) ** -0.5)


def linearise(
    heads: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> Linearisation | None:
    """Fit on the rows of most weight, with as many leading coefficients as predict best."""
    rows = np.flatnonzero(np.isfinite(residuals).all(axis=1))
    rows = rows[np.argsort(-weights[rows], kind="stable")]
    largest = min(heads.shape[1], int(len(rows) / 1.3) - 4)
    if largest < 1:
        return None
    local = max(int(2 * effective_size(weights)), 32)
    best, is_promising = None, True
    for size in sorted({min(size, largest) for size in (16, 48, _ALWAYS_TRIED, 768, largest)}):
        if size > _ALWAYS_TRIED and not is_promising:
            break
        chosen = rows[: max(local, 4 * size)]
        outputs = residuals[chosen].astype(float)
        fit = _regress(heads[chosen, :size].astype(float), outputs)
        if best is None or fit.errors.sum() < 0.9 * best.errors.sum():
            best = fit
        # Near the posterior the residuals hardly vary, so a fit that explains little looks good.
        is_promising = best is fit or fit.errors.sum() > 0.2 * outputs.var(axis=0).sum()
        if fit.errors.sum() < _NEGLIGIBLE_ERROR:
            break
    return best


def _regress(inputs: np.ndarray, outputs: np.ndarray) -> Linearisation:
    count, size = inputs.shape
    input_mean, output_mean = inputs.mean(axis=0), outputs.mean(axis=0)
    inputs, outputs = inputs - input_mean, outputs - output_mean
    gram = inputs.T @ inputs
    gram[np.diag_indices(size)] += 1e-13 * np.trace(gram) + 1e-300
    slopes = np.linalg.solve(gram, inputs.T @ outputs)
    # Generalised cross-validation: the error on new rows, from the error on these.
    errors = np.sum((outputs - inputs @ slopes) ** 2, axis=0) * count / (count - size - 1) ** 2
    return Linearisation(output_mean - input_mean @ slopes, slopes, errors)
