"""Look for modes that tempering passed by.

A narrow mode holds almost no mass until the last temperatures, so no fit follows it. Yet hot
draws that fell in its basin have a likelihood far above what the known modes predict. If the
likelihood dips between such a draw and the known modes, the basin is climbed on its own.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import padded
from .._base.weights import logsumexp, usable
from .._mixture.components import Components, Gaussian
from .context import Context

# Where the way from a suspect to the nearest known mode is sampled.
_STOPS = np.array([0, 0.03, 0.06, 0.12, 0.2, 0.32, 0.5, 0.75])
_MIN_SURPRISE = 0.1
# Differences in log-likelihood of this size are ordinary within one mode.
_ORDINARY = 50.0
_HIGHER = 5.0
_MAX_SUSPECTS = 256


class Known(NamedTuple):
    """The modes found so far, as a model of the log-likelihood. `peak` is its best value."""

    components: Components
    log_evidence: float
    peak: float
    threshold: float = _MIN_SURPRISE

    def surprise(
        self, heads: np.ndarray, log_likelihoods: np.ndarray, context: Context
    ) -> np.ndarray:
        """0 for a likelihood as predicted, and towards 1 for one as high as the peak."""
        predicted = self.log_evidence + logsumexp(context.log_terms(self.components, heads))
        return (log_likelihoods - predicted) / (np.maximum(self.peak - predicted, 0) + _ORDINARY)


class Suspects(NamedTuple):
    heads: np.ndarray
    log_likelihoods: np.ndarray


def first_suspects(explored: Suspects, later: Suspects, known: Known, context: Context) -> Suspects:
    """The suspects among the `explored` draws from the prior and the `later` ones."""
    rows = Suspects(*map(np.concatenate, zip(explored, later, strict=True)))
    solved = np.isfinite(explored.log_likelihoods)
    misses = np.abs(known.surprise(*explored, context))[solved]
    if np.median(misses) > _MIN_SURPRISE:
        # The known modes predict most draws badly, so only a higher peak is news.
        higher = rows.log_likelihoods > known.peak + _HIGHER
        rows = Suspects(rows.heads[higher], rows.log_likelihoods[higher])
    return suspects_among(rows, known, context)


def suspects_among(rows: Suspects, known: Known, context: Context) -> Suspects:
    """The rows that the known modes do not explain: the most surprising and the best, in turn."""
    if not len(rows.heads):
        return rows
    surprise = known.surprise(*rows, context)
    found = np.flatnonzero(surprise > _MIN_SURPRISE)
    found = found[np.unique(rows.heads[found, 0], return_index=True)[1]]
    ranks = [np.argsort(np.argsort(-merit[found])) for merit in (surprise, rows.log_likelihoods)]
    found = found[np.argsort(np.minimum(*ranks), kind="stable")[:_MAX_SUSPECTS]]
    return Suspects(rows.heads[found], rows.log_likelihoods[found])


def find_basin(
    suspects: Suspects, known: Known, branch: int, context: Context
) -> tuple[Suspects, tuple[Components, Known] | None]:
    """Spend one batch on the first suspects. Returns those still open, and any basin to climb:
    a proposal inside it, and `known` with the threshold that bounds it."""
    heads = suspects.heads[: context.batch // len(_STOPS)]
    nearest = [
        known.components.gaussians[j]
        for j in context.log_terms(known.components, heads).argmax(axis=1)
    ]
    ways = np.stack([_way_home(head, home) for head, home in zip(heads, nearest, strict=True)])
    stops = heads[:, None] + _STOPS[:, None] * ways[:, None]
    unknowns, count = context.evaluator.unknowns, len(heads) * len(_STOPS)
    coefficients = padded(
        padded(stops.reshape(count, -1).T, unknowns.dimension).T, context.batch, 0, unknowns.dtype
    )
    solved = context.evaluator(jax.device_put(coefficients), range(count))
    values = usable(np.asarray(solved.branches)[:count, branch]).reshape(len(heads), -1)

    values = np.maximum(values, -1e300)
    highest = np.maximum.accumulate(values, axis=1)
    dips = highest - values > 2 + 0.02 * np.abs(known.peak - highest)
    behind_a_dip = np.flatnonzero(dips.any(axis=1))
    if not len(behind_a_dip):
        return Suspects(heads[:0], values[:0, 0]), None
    first_dip = dips.argmax(axis=1)
    chosen = max(behind_a_dip, key=lambda i: highest[i, first_dip[i]])
    top = values[chosen, : first_dip[chosen]].argmax()
    seed, home = stops[chosen, top], nearest[chosen]
    surprise = known.surprise(seed[None], values[chosen, top][None], context)[0]
    reach = (_STOPS[first_dip[chosen]] - _STOPS[top]) * np.linalg.norm(
        home.directions @ ways[chosen] / home.stds
    )
    start = _around(seed, home, reach / np.sqrt(max(len(home.stds), 1)))
    others = behind_a_dip[behind_a_dip != chosen]
    remaining = Suspects(heads[others], suspects.log_likelihoods[others])
    return remaining, (
        start,
        known._replace(threshold=float(np.clip(surprise / 2, _MIN_SURPRISE, 0.5))),
    )


def _way_home(head: np.ndarray, home: Gaussian) -> np.ndarray:
    """To the mode's centre, in the directions that it constrains."""
    pull = np.maximum(1 - home.stds**2, 0)
    return (np.minimum(2 * pull, 1) * (home.directions @ (home.mean - head))) @ home.directions


def _around(seed: np.ndarray, home: Gaussian, scale: float) -> Components:
    """Gaussians at `seed` with the shape of `home`, at two scales."""
    centre = seed @ home.directions.T @ home.directions
    gaussians = tuple(
        Gaussian(centre, home.directions, np.minimum(home.stds * scale * factor, 1))
        for factor in (0.7, 2)
    )
    return Components(np.full(2, 0.5), gaussians, np.zeros(2, int))
