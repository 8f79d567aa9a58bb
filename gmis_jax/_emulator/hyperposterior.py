"""Give an emulator's draws their unknown lengths and variances.

The chains run with those held at one value, since together with the field they would form a thin,
curved ridge. About each mode the likelihood is nearly Gaussian, and a Gaussian one gives the
marginal posterior of the hyperparameters in closed form. So each draw gets values from a fit to
that, and is moved as a Gaussian posterior would move with them. Importance weights then correct
for the fit and for the rest of the likelihood.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._base.weights import logsumexp
from .._mixture.components import Components, Gaussian
from .fitting import EmulatorFit
from .offsets import Offsets
from .seen_directions import find_subspace

# In normal scores: the step of a difference, the longest of Fisher scoring, and its furthest reach.
_PROBE = 0.02
_LONGEST_STEP = 1.5
_FURTHEST = 6.0
_MOST_ITERATIONS = 12
# In posterior sd: the step at which the scoring has arrived.
_ARRIVED = 0.3
# The proposal mixes Gaussians that each keep a share of the data's precision. The wide one covers
# the long tail that a variance has.
_PRECISION_SHARES = np.array([0.8, 0.2])
_PROPOSAL_WEIGHTS = np.array([0.75, 0.25])


class Conditional(NamedTuple):
    """One mode's Gaussian posterior at some scores, and its log evidence up to a constant."""

    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float


class LinearModel(NamedTuple):
    """The log-likelihood `pull` @ y − ½ y @ `precision` @ y of the informed coordinates y.

    Where their prior is standard normal, the posterior has this `mean`, and `whitening` and its
    inverse `root` are roots of its precision and covariance.
    """

    precision: np.ndarray
    pull: np.ndarray
    mean: np.ndarray
    whitening: np.ndarray
    root: np.ndarray

    @classmethod
    def of_gaussian(cls, gaussian: Gaussian, directions: np.ndarray) -> "LinearModel":
        axes, mean = gaussian.directions @ directions.T, directions @ gaussian.mean
        precision = axes.T * (gaussian.stds**-2 - 1) @ axes
        total = np.eye(len(mean)) + precision
        return cls(precision, total @ mean, mean, *_powers(total, 0.5, -0.5))

    def values(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.pull - 0.5 * np.sum(rows @ self.precision * rows, axis=1)

    def condition(self, prior_root: np.ndarray) -> Conditional:
        """Return the posterior under a prior with covariance `prior_root`.T @ `prior_root`."""
        total = np.eye(len(prior_root)) + prior_root @ self.precision @ prior_root.T
        covariance = prior_root.T @ np.linalg.solve(total, prior_root)
        mean = covariance @ self.pull
        log_evidence = (self.pull @ (mean - self.mean) - np.linalg.slogdet(total)[1]) / 2
        return Conditional(mean, covariance, log_evidence + np.linalg.slogdet(self.whitening)[1])

    def transport(self, rows: np.ndarray, target: Conditional) -> np.ndarray:
        """Move posterior draws under the standard prior to the `target`, by the shortest way."""
        (stretch,) = _powers(self.whitening @ target.covariance @ self.whitening, 0.5)
        return target.mean + (rows - self.mean) @ self.whitening @ stretch @ self.root


class Moved(NamedTuple):
    """Draws that have been moved to share some `scores`.

    It holds their `rows` among all, their new `points`, and the log of their weights less the
    change in their log-likelihood.
    """

    scores: np.ndarray
    rows: np.ndarray
    points: np.ndarray
    log_weights: np.ndarray


class Hyperposterior:
    """The posterior of the unknown lengths and variances, whose peak is at `scores`.

    It belongs to a `fit` whose posterior has the modes of `mixture`.
    """

    def __init__(self, fit: EmulatorFit, mixture: Components) -> None:
        self._prior = fit.subspace.prior
        self._directions = _informed_directions(fit, mixture)
        self._covectors = fit.subspace.to_covectors(self._directions)
        self._models = [LinearModel.of_gaussian(g, self._directions) for g in mixture.gaussians]
        main = self._models[mixture.weights.argmax()]
        self.scores, self._information = _maximise(main, self._covariance, fit.subspace.scores)

    def move(
        self, points: np.ndarray, modes: np.ndarray, count: int, generator: np.random.Generator
    ) -> Iterator[Moved]:
        """Share the `points` of these `modes` among `count` values of the scores, in order."""
        shares = np.array_split(np.arange(len(points)), count)
        for rows, scores, log_ratio in zip(shares, *self._propose(count, generator), strict=True):
            before, log_weights = points[rows] @ self._directions.T, np.full(len(rows), log_ratio)
            after, (prior_root,) = before.copy(), _powers(self._covariance(scores), 0.5)
            for mode in np.unique(modes[rows]):
                model, is_in = self._models[mode], modes[rows] == mode
                target = model.condition(prior_root)
                after[is_in] = model.transport(before[is_in], target)
                gains = model.values(after[is_in]) - model.values(before[is_in])
                log_weights[is_in] += target.log_evidence - gains
            yield Moved(
                scores, rows, points[rows] + (after - before) @ self._directions, log_weights
            )

    def condition(self, points: np.ndarray, scores: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return prior `draws` at the `scores`, given the informed part of the `points`."""
        subspace = find_subspace(self._prior, self._covectors, scores)
        informed = points @ self._directions.T
        return subspace.condition(informed @ np.linalg.pinv(subspace.to_inputs), draws)

    def _covariance(self, scores: np.ndarray) -> np.ndarray:
        """Return the prior covariance of the informed coordinates at these `scores`."""
        pulled = self._prior.pull_back(self._covectors, self._prior.origin(scores))
        return Offsets.from_zero(pulled).gram()

    def _propose(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spread scores, and the log of their prior's density over the proposal's."""
        from scipy.stats import multivariate_normal, qmc

        size = len(self.scores)
        uniform = qmc.Halton(size + 1, rng=generator).random(count)
        parts = [np.linalg.inv(np.eye(size) + s * self._information) for s in _PRECISION_SHARES]
        roots = np.linalg.cholesky(parts)[(uniform[:, -1] > _PROPOSAL_WEIGHTS[0]).astype(int)]
        scores = self.scores + np.einsum("nij,nj->ni", roots, ndtri(uniform[:, :-1]))
        terms = np.column_stack([multivariate_normal.logpdf(scores, self.scores, c) for c in parts])
        of_prior = multivariate_normal.logpdf(scores, np.zeros(size))
        return scores, of_prior - logsumexp(terms + np.log(_PROPOSAL_WEIGHTS))


def _informed_directions(fit: EmulatorFit, mixture: Components) -> np.ndarray:
    """Return orthonormal rows that span those of every mode.

    An exact term can rule out fields where it has no curvature, so then all directions count.
    """
    rows = np.vstack([gaussian.directions for gaussian in mixture.gaussians])
    if fit.likelihood.exact or not len(rows):
        basis = fit.subspace.basis
        rows = basis.astype(float) @ basis.T
    _, gains, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[gains > 1e-3]


def _maximise(
    model: LinearModel, covariance_at: Callable[[np.ndarray], np.ndarray], scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores' marginal peak and the data's Fisher information, by Fisher scoring."""
    identity, (gain,) = np.eye(len(scores)), _powers(model.precision, 0.5)
    best, step, information = -np.inf, 0 * scores, 0 * identity
    for _ in range(_MOST_ITERATIONS):
        trial = np.clip(scores + step, -_FURTHEST, _FURTHEST)
        covariance = covariance_at(trial)
        found = model.condition(*_powers(covariance, 0.5))
        if (height := found.log_evidence - trial @ trial / 2) > best:
            best, scores = height, trial
            changes = np.array([covariance_at(scores + _PROBE * e) - covariance for e in identity])
            changes /= _PROBE
            total = np.eye(len(gain)) + gain @ covariance @ gain
            relative = gain @ np.linalg.solve(total, gain) @ changes
            pull = model.pull - model.precision @ found.mean
            slope = (changes @ pull @ pull - np.trace(relative, axis1=1, axis2=2)) / 2 - scores
            information = np.einsum("aij,bji->ab", relative, relative) / 2
            step = np.linalg.solve(identity + information, slope)
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        else:
            step /= 2
        if step @ (identity + information) @ step < _ARRIVED**2:
            return np.clip(scores + step, -_FURTHEST, _FURTHEST), information
    return scores, information


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Return powers of a symmetric matrix that is positive semidefinite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return [vectors * np.maximum(values, 0) ** exponent @ vectors.T for exponent in exponents]
