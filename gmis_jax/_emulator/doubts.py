"""Other posteriors that the same solves would justify. How far they differ measures the error."""

from collections.abc import Iterator

import numpy as np

from .._base.random import key_words
from . import chains
from .chains import CHAINS
from .fitting import Fit, Problem, Solves, fitted
from .laplace import peaks_from
from .rounds import Belief

_DRAWS = 16 * CHAINS


def posteriors(
    problem: Problem, solves: Solves, belief: Belief, earlier: Fit, key: np.ndarray
) -> Iterator[tuple[Fit, np.ndarray, float]]:
    """Each emulator, with draws and the log evidence. The first is that of `belief` itself.

    Each of the others sees faults to which the rest are blind. All but the last share their random
    numbers, so that chance differences mostly cancel. The last round of `solves` is the check.
    """
    known = solves.take(solves.rounds < solves.rounds.max())
    options = (belief.metric, belief.fit.settings)
    for fit, number in (
        (belief.fit, 0),
        # Whether the rounds have settled. A fit to fewer solves would still have today's metric.
        (earlier, 0),
        # Whether the emulator's error hides what the data say.
        (fitted(problem, known, *options, may_tune=False, counts_error=False), 0),
        # Whether the check has shown something new.
        (fitted(problem, solves, *options, may_tune=False), 0),
        # Whether the chains agree with themselves.
        (belief.fit, 1),
    ):
        yield fit, *_sampled(fit, belief, key_words(key, number))


def _sampled(fit: Fit, belief: Belief, key: np.ndarray) -> tuple[np.ndarray, float]:
    likelihood, (_, starts, leaps) = fit.likelihood, belief.population
    population = chains.burnt_in(likelihood, peaks_from(likelihood, starts), leaps, key)
    population, evidence = chains.weighed(likelihood, population, key_words(key, 0))
    record = chains.drawn(likelihood, population, _DRAWS, key_words(key, 1))
    return np.vstack(record.fields), evidence.log_evidence
