"""A fit: the Gaussian mixture that warm-up learns, and the defensive components around it."""

import functools
from typing import NamedTuple

import numpy as np

from .._base import hardware
from .._base.batching import in_batches
from .._mixture.components import Components
from .._mixture.density import Capacity, log_terms, pack
from .._mixture.modes import SEPARATION, group_into_modes
from .._mixture.subspace import lifted, projected

# Log-likelihoods are raised to this, so that no temperature underflows and no square overflows.
LOWEST = -1e30
# The log of a mode's share of the posterior that does not matter.
NEGLIGIBLE = -9.2
# A share that matters little.
MINOR = 1e-3
# In prior sd: a narrower direction counts as informed.
INFORMED = 0.9
# Among so few informed directions, moments alone give a good fit.
FEW = 4
# Among so many, slow chains look like clusters, and no draw of a Gaussian reaches a curved tail.
MANY = 16
# Up to this many coefficients, the informed subspace is all of them.
WHOLE_SPACE = 192
# Components count as different modes from the time that they begin to part, at this many sd.
PARTING = 3.3
# Each mode's weight is raised to this part of an equal share, so that tempering loses none.
LEAST_SHARE = 0.5
# The weight of the components' wide copies while adapting.
WIDE_SHARE = 0.2
# The weight of the prior.
PRIOR_SHARE = 0.005
# The weight of each kind of defensive component that an audit adds.
DEFENSIVE_SHARE = 0.04
# The values that a mixture's padding may hold.
PADDING_VALUES = 2**21
# The values that a scale mixture may hold.
_SCALE_VALUES = 2**24


class Fit(NamedTuple):
    """An approximation of the posterior whose likelihood is raised to the power `temperature`.

    Its `components` are in the coordinates of the informed subspace, which the rows of `basis`
    span. The weights of small modes are raised by the factors `bias`.

    The rest bounds the importance weights of the frozen kernel. `wide_share` goes to a wider copy
    of each component. With an unknown noise level, `scale_weights` go to copies for other levels.
    `defensive` holds what the audits added, in coefficients and with its final weights.
    """

    basis: np.ndarray
    components: Components
    bias: np.ndarray
    temperature: float
    log_evidence: float = LOWEST
    wide_share: float = WIDE_SHARE
    scale_weights: np.ndarray = np.zeros(0)
    defensive: tuple[Components, ...] = ()

    @property
    def unbiased(self) -> Components:
        """The components with their true weights."""
        weights = self.components.weights / self.bias
        return self.components._replace(weights=weights / weights.sum())

    @property
    def informed(self) -> float:
        """The number of directions that the data inform, in the heaviest component."""
        return self.components.main.informed

    @property
    def has_modes(self) -> bool:
        return bool(self.components.modes.any())

    @property
    def far_modes(self) -> np.ndarray:
        """Each component's mode, if only those count as apart that no local move could link."""
        return group_into_modes(self.components.gaussians, 2 * SEPARATION)

    @property
    def has_far_modes(self) -> bool:
        return bool(self.far_modes.any())

    @property
    def is_in_subspace(self) -> bool:
        """Whether it leaves out coefficients that it could still take in."""
        return len(self.basis) < self.basis.shape[1]

    @property
    def scales(self) -> np.ndarray:
        """The scale weights, or none if so many copies would make every draw slow."""
        directions = sum(len(gaussian.stds) for gaussian in self.components.gaussians)
        values = len(self.scale_weights) * directions * self.basis.shape[1]
        return self.scale_weights if values <= _SCALE_VALUES else self.scale_weights[:0]

    def coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        return coordinates(self.basis, coefficients)

    def holding(
        self, components: Components, temperature: float, bias: np.ndarray | None = None
    ) -> "Fit":
        """Return the fit with these `components` at `temperature`, and with any `bias`."""
        bias = np.ones(len(components.weights)) if bias is None else bias
        return self._replace(components=components, bias=bias, temperature=temperature)

    def protecting(self, components: Components, temperature: float) -> "Fit":
        """Return the fit with these `components`, and with the weights of small modes raised."""
        modes = components.modes
        shares = np.bincount(modes, components.weights)[modes]
        bias = np.maximum(LEAST_SHARE / (modes.max() + 1) / shares, 1)
        weights = components.weights * bias
        return self.holding(components._replace(weights=weights / weights.sum()), temperature, bias)

    def as_prior(self) -> "Fit":
        return self.holding(Components.prior(len(self.basis)), 0.0)

    def defended_by(self, components: Components, share: float = DEFENSIVE_SHARE) -> "Fit":
        """Add more defensive `components`, which are in coefficients."""
        weights, modes = share * components.weights, np.full(len(components.weights), -1)
        added = components._replace(weights=weights, modes=modes)
        return self._replace(defensive=(*self.defensive, added))

    def carried(self, components: Components, basis: np.ndarray) -> Components:
        """Map `components` from this fit's coordinates to those of a larger subspace."""
        return projected(lifted(components, self.basis), basis)

    def carried_points(self, points: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Map `points` from this fit's coordinates to a larger subspace, whose new ones are 0."""
        return points @ (self.basis @ basis.T)

    def in_basis(self, basis: np.ndarray) -> "Fit":
        return self._replace(basis=basis, components=self.carried(self.components, basis))


def coordinates(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    count = min(basis.shape[1], coefficients.shape[1])
    return coefficients[:, :count] @ basis[:, :count].T


def capacity(coefficients: int) -> Capacity:
    """Room for any likely mixture, so that none compiles anew, unless that takes much memory."""
    rows = 1 << int(np.log2(max(PADDING_VALUES / coefficients, 4)))
    return Capacity(components=min(rows, 64), directions=min(max(rows, 16), 2048))


def terms_at(components: Components, points: np.ndarray) -> np.ndarray:
    """Return the log of each weight times its density against the prior, as (row, component)."""
    function = functools.partial(log_terms, pack(components, capacity(components.leading)))
    rows = hardware.usual_batch()
    return in_batches(function, points, rows)[:, : len(components.weights)].astype(float)
