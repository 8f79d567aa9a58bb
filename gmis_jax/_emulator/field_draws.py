"""From the points of an emulator's chains to the coefficients of whole fields."""

import functools
from typing import NamedTuple

import numpy as np

from .._base.batching import in_batches, joined
from .._base.weights import logsumexp, normalised, resample
from .._mixture.components import Components, Gaussian
from .chains import CHAINS, nearest_modes
from .fitting import EmulatorFit
from .hyperposterior import Hyperposterior
from .laplace import evaluate_points

# So many draws share one value of the hyperparameters, since each value costs products with the
# prior's covariance. A round of solves has at most so many values.
_DRAWS_FOR_EACH = 8
_VALUES_OF_A_ROUND = 12


class FieldDraws(NamedTuple):
    """Draws at `points`, which came from these `rows` of the chains' draws.

    With unknown lengths or variances each has its own `scores`, and freeing those has multiplied
    the evidence by the exponential of `log_factor`.
    """

    fit: EmulatorFit
    points: np.ndarray
    rows: np.ndarray
    hyperposterior: Hyperposterior | None = None
    scores: np.ndarray = np.zeros((0, 0))
    log_factor: float = 0.0
    log_factor_error: float = 0.0

    def coefficients(self, rows: slice, generator: np.random.Generator) -> np.ndarray:
        """Return the coefficients of some `rows`.

        The prior fills what the emulator does not see.
        """
        points, subspace = self.points[rows], self.fit.subspace
        draws = subspace.prior.draw(len(points), generator)
        if self.hyperposterior is None:
            return subspace.condition(points, draws)
        values, labels = np.unique(self.scores[rows], axis=0, return_inverse=True)
        for label, scores in enumerate(values):
            same = labels == label
            draws[same] = self.hyperposterior.condition(points[same], scores, draws[same])
        return draws


def fit_hyperposterior(fit: EmulatorFit, mixture: Components) -> Hyperposterior | None:
    return Hyperposterior(fit, mixture) if len(fit.subspace.scores) else None


def draws_to_solve(
    fit: EmulatorFit,
    mixture: Components,
    hyperposterior: Hyperposterior | None,
    points: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return the coefficients of draws at the `points`, for the next round.

    They go unweighted, since a repeated draw would teach nothing.
    """
    draws = FieldDraws(fit, points, np.arange(len(points)))
    if hyperposterior and len(points):
        count = min(len(points), _VALUES_OF_A_ROUND)
        draws, _ = _move(draws, mixture, hyperposterior, count, generator)
    return draws.coefficients(slice(None), generator)


def posterior_draws(
    fit: EmulatorFit, mixture: Components, points: np.ndarray, key: np.ndarray
) -> FieldDraws:
    """Return as many draws as there are `points` of the chains, in the same order."""
    draws, generator = FieldDraws(fit, points, np.arange(len(points))), np.random.default_rng(key)
    if not (hyperposterior := fit_hyperposterior(fit, mixture)):
        return draws
    count = -(-len(points) // _DRAWS_FOR_EACH)
    draws, log_weights = _move(draws, mixture, hyperposterior, count, generator)
    evaluate = functools.partial(evaluate_points, fit.likelihood)
    before, after = (in_batches(evaluate, rows, CHAINS)[0] for rows in (points, draws.points))
    log_weights = np.nan_to_num(log_weights + after - before, nan=-np.inf)
    weights = normalised(log_weights)
    rows = np.sort(resample(weights, len(points), generator))
    shares = np.array([part.sum() for part in np.array_split(weights, count)])
    return draws._replace(
        points=draws.points[rows],
        rows=rows,
        scores=draws.scores[rows],
        log_factor=float(logsumexp(log_weights) - np.log(len(points))),
        log_factor_error=float(np.linalg.norm(shares - 1 / count)),
    )


def _move(
    draws: FieldDraws,
    mixture: Components,
    hyperposterior: Hyperposterior,
    count: int,
    generator: np.random.Generator,
) -> tuple[FieldDraws, np.ndarray]:
    modes = nearest_modes(draws.fit.likelihood, mixture, draws.points)
    parts = hyperposterior.move(draws.points, modes, count, generator)
    moved = joined(
        [part._replace(scores=np.tile(part.scores, (len(part.rows), 1))) for part in parts]
    )
    points = moved.points.astype(draws.points.dtype)
    draws = draws._replace(points=points, hyperposterior=hyperposterior, scores=moved.scores)
    return draws, moved.log_weights


def mixture_in_coefficients(fit: EmulatorFit, mixture: Components, leading: int) -> Components:
    """Return a `mixture` of points as one of the `leading` coefficients."""
    subspace, positions = fit.subspace, fit.subspace.prior.unknowns.score_positions
    gaussians = []
    for mean, directions, stds in mixture.gaussians:
        (centre,), rows = subspace.lift(mean[None]), directions @ subspace.basis[:, :leading]
        if len(positions := positions[positions < leading]):
            # A change of the scores moves the informed coordinates too.
            gradients = subspace.prior.pull_back(subspace.to_covectors(directions), centre)
            rows[:, positions] = gradients[:, positions]
        # Cut short, the directions are no longer orthogonal.
        _, roots, directions = np.linalg.svd(np.sqrt(stds**-2 - 1)[:, None] * rows, False)
        gaussians.append(
            Gaussian(centre[:leading].astype(float), directions, (1 + roots**2) ** -0.5)
        )
    return mixture._replace(gaussians=tuple(gaussians))
