"""Learn where a model is sensitive, as a weight for each cell in a linear kernel.

The weights follow MacKay's fixed point for the evidence, shared among the outputs (Wipf and Rao,
2007). Whole priors are weighed first, and then single cells. With more cells than solves such steps
end up fitting noise, so a step counts only if it predicts solves that it has not seen.
"""

from typing import NamedTuple

import numpy as np

from .offsets import Offsets
from .process import group_by_finite_rows

# The solves that the weights are learned from at most, since each step costs their square.
_MOST_SOLVES = 640
# With fewer unseen solves, a gain cannot be told from chance.
_FEWEST_HELD_OUT = 6
# More outputs are mixed at random into so many.
_MOST_OUTPUTS = 256
# With more patterns of missing values, those are filled with the mean instead.
_MOST_PATTERNS = 4
_MOST_STEPS = 10
# A step must lower the log of the squared error by this much, and by so many standard errors.
_WORTHWHILE = 0.05
_SIGNIFICANT = 2.0
# A first step can lose, and still lead to a gain.
_PATIENCE = 2
# In the outputs' units, which are those of their noise: a smaller squared error gains nothing.
_NEGLIGIBLE = 1e-4
_NUGGETS = 10.0 ** np.arange(-7, 2)
# The share of its first weight that every cell keeps.
_FLOOR = 1e-8


class Ridge(NamedTuple):
    """A ridge regression. `scores` are the log squared leave-one-out errors of held-out solves."""

    cell_weights: np.ndarray
    kernel: np.ndarray
    scores: np.ndarray


def learn_cell_weights(
    offsets: Offsets,
    outputs: np.ndarray,
    held_out: int,
    distrust: np.ndarray,
    first_weights: np.ndarray,
    group_sizes: list[int],
) -> np.ndarray:
    """Return weights that sum to 1, for `outputs` (solve, output) with NaN where unknown.

    The last `held_out` solves only judge them. The variance of a solve's error is in proportion to
    its `distrust`. `group_sizes` counts the cells of each prior.
    """
    patterns = group_by_finite_rows(outputs)
    if len(patterns) > _MOST_PATTERNS:
        known = np.ma.masked_invalid(outputs)
        outputs = np.ma.filled(known - known.mean(axis=0), 0)
        patterns = group_by_finite_rows(outputs)
    total = np.zeros(len(first_weights))
    for rows, columns in patterns:
        learning, judging = np.split(rows, [np.searchsorted(rows, len(outputs) - held_out)])
        # The earliest solves vary most in the cells that the data pin down.
        learning = learning[
            np.unique(np.linspace(0, len(learning) - 1, _MOST_SOLVES).astype(int))[: len(learning)]
        ]
        rows, weights = np.append(learning, judging), first_weights
        values = _select_varying(outputs[np.ix_(rows, columns)])
        if min(len(learning), len(judging)) >= _FEWEST_HELD_OUT and values.size:
            search = _Search(offsets.take(rows), values, len(judging), distrust[rows])
            weights = search.run(first_weights, group_sizes)
        total += len(columns) * weights
    return total / total.sum() if total.any() else first_weights


def _select_varying(outputs: np.ndarray) -> np.ndarray:
    outputs = outputs[:, outputs.var(axis=0) > _NEGLIGIBLE]
    if (count := outputs.shape[1]) > _MOST_OUTPUTS:
        mixing = np.random.default_rng(0).standard_normal((count, _MOST_OUTPUTS))
        outputs = outputs @ mixing / np.sqrt(count)
    return outputs - np.median(outputs, axis=0)


class _Search(NamedTuple):
    offsets: Offsets
    outputs: np.ndarray
    held_out: int
    distrust: np.ndarray

    def run(self, first_weights: np.ndarray, group_sizes: list[int]) -> np.ndarray:
        best = self._regress(first_weights)
        for sizes in (group_sizes, [1] * len(first_weights)):
            trial, misses, edges = best, 0, np.cumsum([0, *sizes[:-1]])
            for _ in range(_MOST_STEPS if len(sizes) > 1 else 0):
                found, expected = (
                    np.add.reduceat(trial.cell_weights * part, edges)
                    for part in self._slopes(trial)
                )
                ratios = np.divide(found, expected, np.ones(len(sizes)), where=expected > 0)
                weights = trial.cell_weights * np.repeat(ratios, sizes)
                if not weights.any():
                    break
                trial = self._regress(weights / weights.sum() + _FLOOR * first_weights)
                gains = best.scores - trial.scores
                if gains.mean() > max(_WORTHWHILE, _SIGNIFICANT * gains.std() / len(gains) ** 0.5):
                    best, misses = trial, 0
                elif (misses := misses + 1) == _PATIENCE:
                    break
        return best.cell_weights

    def _regress(self, cell_weights: np.ndarray) -> Ridge:
        """Fit a ridge regression, with the nugget that predicts best."""
        products, scales = self.offsets.gram(cell_weights), self.distrust[:, None] ** -0.5
        kernel = products / (np.median(np.diag(products)) + 1e-300) + 1
        values, vectors = np.linalg.eigh(scales * kernel * scales.T)
        rotated, last = vectors.T @ (scales * self.outputs), vectors[-self.held_out :]
        scores = []
        for nugget in _NUGGETS:
            scaled = last / (np.maximum(values, 0) + nugget)
            precisions = np.sum(scaled * last, axis=1, keepdims=True) * scales[-self.held_out :]
            scores.append(np.log((scaled @ rotated / precisions) ** 2 + _NEGLIGIBLE).mean(axis=1))
        best = np.mean(scores, axis=1).argmin()
        return Ridge(cell_weights, kernel + np.diag(_NUGGETS[best] * self.distrust), scores[best])

    def _slopes(self, ridge: Ridge) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's squared slope, and what the present weights expect of it."""
        seen = slice(-self.held_out)
        precision = np.linalg.inv(ridge.kernel[seen, seen])
        weights = precision @ self.outputs[seen]
        weights /= np.sqrt(np.abs(np.mean(weights * self.outputs[seen], axis=0)) + 1e-300)
        found, expected = np.empty((2, len(ridge.cell_weights)))
        for columns, chunk in self.offsets.take(seen).chunks():
            found[columns] = np.mean((weights.T @ chunk) ** 2, axis=0)
            expected[columns] = np.einsum("ij,ij->j", precision @ chunk, chunk)
        return found, expected
