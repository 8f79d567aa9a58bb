"""Which basin each prior draw lies in, as far as is known, and what that rules out.

A draw is accounted for by an optimisation from it, or if the fit predicts its likelihood. Once the
first n are, a basin with over 3/n of the prior would have been found, at 95%. The even and the odd
draws are two independent searches.
"""

import math

import numpy as np
from scipy.special import chdtrc, gammaincinv

from ..._base.weights import logsumexp
from ..branch_state import BranchState
from ..mixture_fit import FEW, MINOR, terms_at
from ..peaks.batched_optimiser import STARTS
from ..solve_store import log_likelihoods
from ..start.explore import WIDENED_SHARE

# The share of the prior down to which the search rules basins out, if its allowance lasts.
_AIM = 0.01
# A mode that only one search has found is in dispute if it has this share of the evidence.
DISPUTABLE = 0.01
# A draw is unexplained if it closes this share of the gap from its prediction up to the peak.
_SURPRISE = 0.1
# Differences in log-likelihood of this size are ordinary within one mode.
_ORDINARY = 20.0
# How often equal basins may be taken for unequal ones.
_CHANCE = 0.001
# The explored draws that a basin must expect, to get one at 95%. Widened ones are not counted.
_EXPECTED = -math.log(0.05) / (1 - WIDENED_SHARE)


def basin_ruled_out(draws: float) -> float:
    return min(_EXPECTED / max(draws, 1), 1.0)


class BasinCount:
    """The prior's draws, and how far each one is accounted for."""

    def __init__(self, state: BranchState) -> None:
        search, fit, solves = state.search, state.fit.unbiased, state.solves.prior_draws
        self.leading = np.concatenate([part.leading for part in solves])
        self.values = log_likelihoods(
            np.concatenate([part.branches[:, state.branch] for part in solves])
        )
        self.parts = np.arange(len(self.values)) % 2
        self.has_residuals = solves[0].residuals[state.branch] is not None
        self._fit, self._peak = fit, state.peak_value
        self._terms = terms_at(fit, state.fit.coordinates(self.leading)) + state.fit.log_evidence
        self._is_open = np.isin(np.arange(len(self.values)), search.started[search.is_open])
        self._is_started = np.isin(np.arange(len(self.values)), search.started)
        # From afar, the more directions there are, the less two modes' predictions differ.
        self._tolerance = _SURPRISE * min(1, FEW / max(fit.main.informed, 1))
        self.is_explained = np.abs(self._surprise(self._terms)) < self._tolerance
        # Modes that lie close together look like one from afar, and only optimising parts them.
        self._is_excused = self.is_explained & (np.arange(len(self.values)) >= STARTS)

        # The component that each draw leads to, or −1 if that is unknown.
        self._leads_to = np.where(self.is_explained, self._terms.argmax(axis=1), -1)
        self._has_found = np.zeros((2, fit.modes.max() + 1), bool)
        self._note_found(np.flatnonzero(self.is_explained))
        if (matters := np.isfinite(search.ends).all(axis=1)).any():
            rows = search.started[matters]
            self._leads_to[rows] = terms_at(fit, search.ends[matters]).argmax(axis=1)
            self._note_found(rows)

    def _note_found(self, rows: np.ndarray) -> None:
        self._has_found[self.parts[rows], self._fit.modes[self._leads_to[rows]]] = True

    def _surprise(self, terms: np.ndarray) -> np.ndarray:
        """The share of the gap from its prediction up to the peak that each draw closes."""
        predicted = logsumexp(terms)
        return (self.values - predicted) / (np.maximum(self._peak - predicted, 0) + _ORDINARY)

    def _credits(self) -> np.ndarray:
        """An explained draw counts for half, since one at the very edge of a basin passes too."""
        is_certain = self._is_started | ~np.isfinite(self.values)
        return np.where(is_certain, 1, self._is_excused / 2) * ~self._is_open

    def smallest_basin(self) -> float:
        """The share of the prior above which a basin would have been found.

        Up to any row, each draw that is not accounted for may be in the basin. Those bounds are at
        99%, since the best of them is taken.
        """
        credits = self._credits()
        unknown, draws = np.cumsum(credits == 0), np.cumsum(np.where(credits > 0, credits, 1))
        expected = np.where(unknown, gammaincinv(unknown + 1, 0.99), -math.log(0.05))
        return basin_ruled_out(np.max(draws * -math.log(0.05) / expected))

    def unaccounted(self) -> np.ndarray:
        """Return the rows to optimise from, in order, to reach the search's aim."""
        credits = self._credits()
        counted = np.cumsum(np.where(credits > 0, credits, 1)) - 1
        return np.flatnonzero((credits == 0) & ~self._is_started & (counted < _EXPECTED / _AIM))

    def surprising(self) -> np.ndarray:
        """Rows far above what their own part's modes predict: the most so and the best, in turn."""
        is_found = self._has_found | ~self._has_found.any(axis=1, keepdims=True)
        terms = np.where(is_found[self.parts][:, self._fit.modes], self._terms, -np.inf)
        surprise = self._surprise(terms)
        rows = np.flatnonzero((surprise > self._tolerance) & ~self._is_started)
        ranks = [np.argsort(np.argsort(-merit[rows])) for merit in (surprise, self.values)]
        return rows[np.argsort(np.minimum(*ranks), kind="stable")]

    def disputed_share(self) -> float:
        """The share of the evidence in modes that only one search found, or 0 if it is small."""
        shares = np.bincount(self._fit.modes, self._fit.weights)
        is_disputed = (self._has_found.sum(axis=0) == 1) & self._has_found.any(axis=1).all()
        return float(shares[is_disputed & (shares > DISPUTABLE)].sum())

    def are_unequal(self, modes: np.ndarray) -> bool:
        """Whether the modes' basins differ in size beyond chance, as those of mirror images do not.

        `modes` gives each component's mode. Only the first draws are counted, since the search
        optimises from no later ones in turn.
        """
        components = self._leads_to[: round(_EXPECTED / _AIM)]
        counts = np.bincount(modes[components[components >= 0]], minlength=modes.max() + 1)
        counts = counts[np.bincount(modes, self._fit.weights) > MINOR]
        if len(counts) < 2 or not counts.any():
            return False
        return bool(chdtrc(len(counts) - 1, len(counts) * counts.var() / counts.mean()) < _CHANCE)
