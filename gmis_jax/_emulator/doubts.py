"""Other posteriors that the same solves would justify. How far they differ measures the error."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from .._base.batching import padded
from .._base.random import key_words
from . import chains
from .chains import CHAINS
from .field_draws import FieldDraws, posterior_draws
from .fitting import EmulatorFit, fit_emulator
from .laplace import Peaks, evaluate_points, peaks_from
from .rounds import EmulatedPosterior, carry_chains, insert_candidates, locate_solves
from .solves import Problem, Slopes, Solves

_DRAWS = 16 * CHAINS
# A field matters if its density is this share of the highest peak's.
_LOWER = 0.01
# It is far from a mode if only this share of the mode's draws lie further out.
_FAR = 1e-6


def posteriors(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    belief: EmulatedPosterior,
    earlier: EmulatorFit,
    key: np.ndarray,
) -> Iterator[tuple[FieldDraws, float]]:
    """Yield each emulator's draws and log evidence. The first is that of `belief` itself.

    Each of the others sees faults to which the rest are blind. All but the last share their random
    numbers, so that chance differences mostly cancel. The last round of `solves` is the check.
    """

    def starts_in(fit: EmulatorFit) -> tuple[np.ndarray, np.ndarray]:
        return carry_chains(belief, fit), np.full(CHAINS, np.inf)

    def sample_fit(
        fit: EmulatorFit, peaks: Peaks | None = None, number: int = 0
    ) -> tuple[FieldDraws, float]:
        peaks = peaks or peaks_from(fit.likelihood, *starts_in(fit))
        return _sample_posterior(fit, peaks, belief.population.leaps, key_words(key, number))

    final_peaks = peaks_from(belief.fit.likelihood, *starts_in(belief.fit))
    yield sample_fit(belief.fit, final_peaks)
    # Whether the rounds have settled. A fit to fewer solves would still have today's metric.
    yield sample_fit(earlier)
    # Whether the emulator's error hides what the data say.
    yield sample_fit(belief.fit._replace(likelihood=belief.fit.without_error))
    # Whether the check has shown something new, such as a candidate that is a mode.
    checked = fit_emulator(problem, solves, slopes, belief.fit.tuning, belief.fit.subspace, False)
    with_new = insert_candidates(*starts_in(checked), belief, problem, solves, checked)
    yield sample_fit(checked, peaks_from(checked.likelihood, *with_new))
    # Whether the chains agree with themselves.
    yield sample_fit(belief.fit, final_peaks, 1)


def lacks_a_named_mode(problem: Problem, solves: Solves, belief: EmulatedPosterior) -> bool:
    """Whether one of the user's fields is about as high as the emulator's peaks, and far from all.

    A mode that is much narrower than the rest is smoothed over, however many solves lie in it.
    """
    if not len((named := solves.take_named()).fields):
        return False
    points, heights = locate_solves(problem, belief.fit, named)
    gaussians = belief.population.mixture.gaussians
    centres = np.array([gaussian.mean for gaussian in gaussians], points.dtype)
    values, _ = evaluate_points(belief.fit.likelihood.quadratic(), padded(centres, CHAINS))
    highest = np.max(np.asarray(values)[: len(centres)] - np.sum(centres**2, axis=1) / 2)
    is_lacked = heights > highest + np.log(_LOWER)
    for mean, directions, stds in gaussians:
        squares = np.sum(((points - mean) @ directions.T / stds) ** 2, axis=1)
        is_lacked &= chdtrc(max(len(stds), 1), squares) < _FAR
    return bool(is_lacked.any())


def _sample_posterior(
    fit: EmulatorFit, peaks: Peaks, leaps: int, key: np.ndarray
) -> tuple[FieldDraws, float]:
    likelihood = fit.likelihood
    population = chains.burn_in(likelihood, peaks, leaps, key)
    population, evidence = chains.reweight_modes(likelihood, population, key_words(key, 0))
    record = chains.draw_points(likelihood, population, _DRAWS, key_words(key, 1))
    draws = posterior_draws(fit, population.mixture, np.vstack(record.fields), key_words(key, 2))
    return draws, evidence.log_evidence + draws.log_factor
