"""Ensemble smoothers. Each returns latent fields, from the largest ensemble that it can afford."""

import contextlib
import io

import numpy as np

from .least_squares import LeastSquares

ASSIMILATIONS = 4
# The iterative smoother's rounds, and the share of each Gauss–Newton step that it takes.
_ITERATIONS, _STEP_LENGTH = 6, 0.6
# The rise in χ² that a step may bring, since it also draws a member back to its prior draw.
_WORSE = 10.0


def es_mda(
    problem: LeastSquares, budget: int, generator: np.random.Generator, is_localised: bool = False
) -> np.ndarray:
    """Emerick and Reynolds's method, as `dageo` has it."""
    import dageo

    start = problem.prior_draws(budget // ASSIMILATIONS, generator)
    first = problem.residuals(start)
    with contextlib.redirect_stdout(io.StringIO()):
        return dageo.esmda(
            *(start, problem.residuals, np.zeros(first.shape[1]), 1.0, ASSIMILATIONS),
            data_prior=first,
            localization_matrix=_taper(start, first) if is_localised else None,
            return_post_data=False,
            random=generator,
        )


def _taper(fields: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Furrer and Bengtsson's, (point, datum). It shrinks each correlation by its sampling noise,
    and so needs no distances between points and data."""
    left, right = ((own - own.mean(axis=0)) / own.std(axis=0) for own in (fields, residuals))
    squares = (left.T @ right / len(fields)) ** 2
    return squares / (squares + (1 + squares) / len(fields))


def iterative_smoother(
    problem: LeastSquares, budget: int, generator: np.random.Generator
) -> np.ndarray:
    """Ensemble randomised maximum likelihood, the method of PESTPP-IES, in Gauss–Newton form.

    Each member seeks the best fit to its own noisy copy of the data, from its own prior draw. They
    share one Jacobian, which is the ensemble's regression.
    """
    start = problem.prior_draws(budget // _ITERATIONS, generator)
    # In the span of the first ensemble, and whitened by its spread, the prior is standard.
    left, stds, directions = np.linalg.svd(start - start.mean(axis=0), full_matrices=False)
    is_kept, scale = stds > 1e-8 * stds[0], np.sqrt(len(start) - 1)
    first, basis = scale * left[:, is_kept], (stds[:, None] * directions)[is_kept] / scale
    members, residuals = first, problem.residuals(start)
    noise = generator.standard_normal(residuals.shape)
    for iterations_left in reversed(range(_ITERATIONS)):
        centred = (own - own.mean(axis=0) for own in (members, residuals))
        slopes = np.linalg.lstsq(*centred, rcond=None)[0]
        innovations = (members - first) @ slopes - residuals - noise
        gain = np.linalg.solve(slopes.T @ slopes + np.eye(slopes.shape[1]), slopes.T)
        trial = members + _STEP_LENGTH * (first + innovations @ gain - members)
        if iterations_left:
            found = problem.residuals(start.mean(axis=0) + trial @ basis)
            # A member whose misfit leaps, or whose solve fails, stays where it was.
            is_better = np.sum((found + noise) ** 2 - (residuals + noise) ** 2, axis=1) < _WORSE
            residuals = np.where(is_better[:, None], found, residuals)
            trial = np.where(is_better[:, None], trial, members)
        members = trial
    return start.mean(axis=0) + members @ basis
