"""Fit the mixture to the pool, and surround it with guards that bound the weights."""

from typing import NamedTuple

import numpy as np

from .._base.weights import logsumexp, normalised
from .._mixture.components import Components, Gaussian
from .._mixture.modes import group_into_modes
from .clustering import recluster
from .context import Context
from .linearise import Linearisation, linearise
from .moments import corrected
from .target import Target
from .weighted_pool import Pool

# One Gaussian this efficient leaves too little for a second to gain.
_GOOD_ENOUGH = 0.8
_PRIOR_SHARE = 0.005
_WIDE_SHARES = (0.02, 0.25)
# The effective points below which a cluster takes its shape from its parent.
_FEW = 30
# Modes are protected from the time they begin to part, at this many sd.
_PARTING = 3.3
EXPLORING_SHARE = 0.2


class Fitted(NamedTuple):
    """`components` has the boosted weights; `boosts` says by how much each was raised."""

    components: Components
    boosts: np.ndarray

    @classmethod
    def of(cls, components: Components) -> "Fitted":
        return cls(components, np.ones(len(components.weights)))

    @property
    def unboosted(self) -> Components:
        weights = self.components.weights / self.boosts
        return self.components._replace(weights=weights / weights.sum())


class Refit:
    """One refit. If `incremental`, it corrects the previous Gaussians and does not start anew."""

    def __init__(
        self, pool: Pool, target: Target, context: Context, incremental: bool = False
    ) -> None:
        self._heads = pool.rows.heads
        # Slow directions set the repeats. The tight ones, which limit the step, mix much faster.
        self._repeats, self._slow_repeats = np.sqrt(pool.repeats), pool.repeats
        self._residuals = None if incremental else pool.rows.residuals[pool.branch]
        self._log_density = pool.log_density
        self._target, self._context, self._incremental = target, context, incremental
        self._overlap = 0.0
        self._last: tuple[tuple[Gaussian, ...], np.ndarray] | None = None
        self.linearisations: list[Linearisation | None] = []

    def __call__(self, previous: Components, may_split: bool = True) -> Fitted:
        responsibilities = normalised(self._log_terms(previous)).T
        previous_overlap = self._overlap_with(previous)
        fitted = self._estimate(responsibilities, previous)
        if (may_split or len(fitted.weights) > 1) and not self._is_simple(fitted):
            responsibilities = normalised(self._log_terms(fitted)).T
            found = recluster(
                (fitted, previous),
                self._heads,
                self._target.weights,
                self._slow_repeats,
                responsibilities,
                self._context.generator(),
                may_split,
            )
            if len(found) > 1 or len(fitted.weights) > 1:
                fitted = self._estimate(found, fitted)
        self._overlap = self._overlap_with(fitted)
        if self._overlap < previous_overlap / 2:
            fitted, self._overlap, self.linearisations = previous, previous_overlap, []
        for _ in range(4 if self._target.temperature == 1 else 2):
            polished = self._polish(fitted)
            gain = self._overlap_with(polished) - self._overlap
            if gain > 0:
                fitted, self._overlap = polished, self._overlap + gain
            if gain < (0.003 if self._target.temperature == 1 else 0.05):
                break
        fitted = fitted._replace(modes=group_into_modes(fitted.gaussians, _PARTING))
        shares = self._shares(normalised(self._log_terms(fitted)).T)
        true_mass = np.bincount(fitted.modes, shares @ (1 / self._target.boost))
        boosts = (np.bincount(fitted.modes, shares.sum(axis=1)) + 1e-300) / (true_mass + 1e-300)
        return Fitted(fitted, (boosts / boosts.min())[fitted.modes])

    @property
    def wide_share(self) -> float:
        """The worse the fit, the more it needs its guards."""
        return float(np.clip(1 - self._overlap, *_WIDE_SHARES))

    def _log_terms(self, components: Components) -> np.ndarray:
        """On the pool's rows. Most steps ask about the mixture that the step before did."""
        if self._last is None or self._last[0] is not components.gaussians:
            self._last = (components.gaussians, self._context.log_terms(components, self._heads))
        return self._last[1]

    def _is_simple(self, fitted: Components) -> bool:
        """Whether one Gaussian will do, so that a search for clusters can be spared."""
        if len(fitted.weights) > 1:
            return False
        linear, temperature = self.linearisations[0], self._target.temperature
        if linear is not None and temperature < 1 and temperature * linear.errors.sum() < 0.5:
            # Warm-up is about to leap, and a linear model has a single mode.
            return True
        return self._efficiency(fitted) > _GOOD_ENOUGH

    def _overlap_with(self, fitted: Components) -> float:
        return float(np.minimum(self._own_weights(fitted), self._target.weights).sum())

    def _efficiency(self, fitted: Components) -> float:
        """The effective share of draws from `fitted`, as far as the pool can tell."""
        return float(1 / np.sum(self._target.weights**2 / (self._own_weights(fitted) + 1e-200)))

    def _own_weights(self, fitted: Components) -> np.ndarray:
        terms = self._log_terms(fitted)
        return normalised(logsumexp(terms) - self._log_density)

    def _shares(self, responsibilities: np.ndarray) -> np.ndarray:
        return responsibilities * self._target.weights

    def _estimate(self, responsibilities: np.ndarray, previous: Components) -> Components:
        shares = self._shares(responsibilities)
        shares = shares[shares.sum(axis=1) > 1e-4]
        overlap = shares @ normalised(self._log_terms(previous))
        parents = [previous.gaussians[j] for j in overlap.argmax(axis=1)]
        self.linearisations = [
            None if self._residuals is None else linearise(self._heads, self._residuals, share)
            for share in shares
        ]
        weights = shares / shares.sum(axis=1, keepdims=True)
        gaussians = tuple(map(self._gaussian, weights, parents, self.linearisations))
        return Components(shares.sum(axis=1) / shares.sum(), gaussians, np.zeros(len(shares), int))

    def _gaussian(
        self, weights: np.ndarray, parent: Gaussian, linear: Linearisation | None
    ) -> Gaussian:
        base = parent if self._incremental else Gaussian.prior(len(parent.mean))
        if linear is not None:
            base = linear.gaussian(self._target.temperature, len(parent.mean))
        elif 1 / (weights**2 @ self._repeats) < _FEW + 4 * informed_count(parent):
            # Too few points to give a shape, but they may be all that is known of a mode.
            shift = parent.directions @ (weights @ self._heads - parent.mean)
            base = parent._replace(mean=parent.mean + shift @ parent.directions)
        return corrected(base, self._heads, weights, self._repeats)

    def _polish(self, fitted: Components) -> Components:
        """An EM step in all directions, with each component as its own control variate."""
        terms = self._log_terms(fitted)
        shares = self._shares(normalised(terms).T) + 1e-300
        own_weights = normalised(terms.T - self._log_density)
        gaussians = tuple(
            corrected(gaussian, self._heads, share / share.sum(), self._repeats, own)
            for gaussian, share, own in zip(fitted.gaussians, shares, own_weights, strict=True)
        )
        return Components(shares.sum(axis=1), gaussians, fitted.modes)


def guarded(fitted: Components, wide_share: float) -> Components:
    """Add a wider copy of each component, and the prior, which bounds every weight."""
    wide = tuple(g.widened(1 + 5 / np.sqrt(max(informed_count(g), 1))) for g in fitted.gaussians)
    copies = Components(fitted.weights, wide, np.full(len(wide), -1))
    prior = Components.prior(len(wide[0].mean))._replace(modes=np.array([-1]))
    return Components.join(
        [fitted, copies, prior], [1 - wide_share - _PRIOR_SHARE, wide_share, _PRIOR_SHARE]
    )


def wide_share_of(mixture: Components) -> float:
    """The share with which `mixture` was guarded."""
    return float(np.clip(mixture.weights[mixture.modes < 0].sum() - _PRIOR_SHARE, *_WIDE_SHARES))


def informed_count(gaussian: Gaussian) -> float:
    """The number of directions that the data pin down, counting the weak ones in part."""
    return float(np.sum(np.maximum(1 - gaussian.stds**2, 0) ** 2))
