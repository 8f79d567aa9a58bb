"""Other posteriors that the same solves would justify. How far they differ measures the error."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.random import key_words
from . import chains
from .chains import CHAINS
from .fitting import Fit, fitted
from .laplace import Peaks, peaks_from
from .rounds import Belief, with_candidates
from .solves import Problem, Slopes, Solves

_DRAWS = 16 * CHAINS


def posteriors(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    belief: Belief,
    earlier: Fit,
    key: np.ndarray,
) -> Iterator[tuple[Fit, np.ndarray, float]]:
    """Each emulator, with draws and the log evidence. The first is that of `belief` itself.

    Each of the others sees faults to which the rest are blind. All but the last share their random
    numbers, so that chance differences mostly cancel. The last round of `solves` is the check.
    """
    starts = (belief.population.points, np.full(CHAINS, np.inf))
    checked = fitted(problem, solves, slopes, belief.metric, belief.fit.settings, may_tune=False)
    for fit, own, number in (
        (belief.fit, starts, 0),
        # Whether the rounds have settled. A fit to fewer solves would still have today's metric.
        (earlier, starts, 0),
        # Whether the emulator's error hides what the data say.
        (belief.fit._replace(likelihood=belief.fit.without_error), starts, 0),
        # Whether the check has shown something new, such as a candidate that is a mode.
        (checked, with_candidates(*starts, belief, problem, solves, checked), 0),
        # Whether the chains agree with themselves.
        (belief.fit, starts, 1),
    ):
        peaks = peaks_from(fit.likelihood, *own)
        yield fit, *_sampled(fit, peaks, belief.population.leaps, key_words(key, number))


def _sampled(fit: Fit, peaks: Peaks, leaps: int, key: np.ndarray) -> tuple[np.ndarray, float]:
    likelihood = fit.likelihood
    population = chains.burnt_in(likelihood, peaks, leaps, key)
    population, evidence = chains.weighed(likelihood, population, key_words(key, 0))
    record = chains.drawn(likelihood, population, _DRAWS, key_words(key, 1))
    return np.vstack(record.fields), evidence.log_evidence
