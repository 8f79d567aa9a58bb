"""Fit the mixture to the pool, and surround it with guards that bound the weights."""

from typing import NamedTuple

import numpy as np

from ..._blocks import Context
from ..._fitting.modes import group_into_modes
from ..._mixture import Components, Gaussian
from ..._weights import logsumexp, normalised
from .clustering import recluster
from .linearise import Linearisation, linearise
from .moments import corrected
from .pool import Pool
from .target import Target

# One Gaussian this efficient leaves too little for a second to gain.
_GOOD_ENOUGH = 0.8
_PRIOR_SHARE = 0.005
_WIDE_SHARES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
EXPLORING_SHARE = 0.2


class Fitted(NamedTuple):
    """`components` has the boosted weights; `boosts` says by how much each was raised."""

    components: Components
    boosts: np.ndarray

    @property
    def unboosted(self) -> Components:
        weights = self.components.weights / self.boosts
        return self.components._replace(weights=weights / weights.sum())


class Refit:
    """One refit. With `incremental`, it corrects the previous Gaussians instead of starting anew."""

    def __init__(
        self, pool: Pool, target: Target, context: Context, incremental: bool = False
    ) -> None:
        self._heads, self._repeats = pool.rows.heads, pool.repeats
        self._residuals = None if incremental else pool.rows.residuals[pool.branch]
        self._log_density = pool.log_density
        self._target, self._context, self._incremental = target, context, incremental
        self.linearisations: list[Linearisation | None] = []

    def __call__(self, previous: Components) -> Fitted:
        responsibilities = normalised(self._context.log_terms(previous, self._heads)).T
        fitted = self._estimate(responsibilities, previous)
        if (
            len(fitted.weights) > 1
            or self.efficiency(guarded(fitted, _WIDE_SHARES[0])) < _GOOD_ENOUGH
        ):
            responsibilities = normalised(self._context.log_terms(fitted, self._heads)).T
            found = recluster(
                fitted,
                self._heads,
                self._target.weights,
                self._repeats,
                responsibilities,
                self._context.generator(),
            )
            if len(found) > 1 or len(fitted.weights) > 1:
                fitted = self._estimate(found, fitted)
        for _ in range(2 if self._target.temperature == 1 else 0):
            fitted = self._polish(fitted)
        fitted = fitted._replace(modes=group_into_modes(fitted.gaussians))
        shares = self._shares(normalised(self._context.log_terms(fitted, self._heads)).T)
        true_mass = np.bincount(fitted.modes, shares @ (1 / self._target.boost))
        boosts = (np.bincount(fitted.modes, shares.sum(axis=1)) + 1e-300) / (true_mass + 1e-300)
        return Fitted(fitted, (boosts / boosts.min())[fitted.modes])

    def efficiency(self, proposal: Components) -> float:
        """The effective share of draws from `proposal`, as far as the pool can tell."""
        own = normalised(
            logsumexp(self._context.log_terms(proposal, self._heads)) - self._log_density
        )
        return float(1 / np.sum(self._target.weights**2 / np.maximum(own, 1e-300)))

    def best_wide_share(self, fitted: Components) -> float:
        return max(_WIDE_SHARES, key=lambda share: self.efficiency(guarded(fitted, share)))

    def _shares(self, responsibilities: np.ndarray) -> np.ndarray:
        return responsibilities * self._target.weights

    def _estimate(self, responsibilities: np.ndarray, previous: Components) -> Components:
        shares = self._shares(responsibilities)
        shares = shares[shares.sum(axis=1) > 1e-4]
        head = self._heads.shape[1]
        bases = [Gaussian.prior(head)] * len(shares)
        if self._incremental:
            overlap = shares @ normalised(self._context.log_terms(previous, self._heads))
            bases = [previous.gaussians[j] for j in overlap.argmax(axis=1)]
        elif self._residuals is not None:
            self.linearisations = [
                linearise(self._heads, self._residuals, share) for share in shares
            ]
            bases = [
                base if linear is None else linear.gaussian(self._target.temperature, head)
                for base, linear in zip(bases, self.linearisations, strict=True)
            ]
        gaussians = tuple(
            corrected(base, self._heads, share / share.sum(), self._repeats)
            for base, share in zip(bases, shares, strict=True)
        )
        return Components(shares.sum(axis=1) / shares.sum(), gaussians, np.zeros(len(shares), int))

    def _polish(self, fitted: Components) -> Components:
        """An EM step in all directions, with each component as its own control variate."""
        terms = self._context.log_terms(fitted, self._heads)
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


def informed_count(gaussian: Gaussian) -> float:
    """The number of directions that the data pin down, counting the weak ones in part."""
    return float(np.sum(np.maximum(1 - gaussian.stds**2, 0) ** 2))
