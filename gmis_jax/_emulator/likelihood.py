"""The emulator's log-likelihood, in which its own error counts as further noise.

That tempers the first rounds with no schedule, and errs on the wide side in the last.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._base.batching import padded
from .._likelihoods.link import Link
from .exact_terms import ExactTerms
from .process import Process

# The directions of the error that are kept at most, besides each datum's own variance.
_ERROR_RANK = 128
# A solve's size or error is wild if it is so many times the usual one.
WILD = 3.0
# The log odds of a branch that has never failed.
ALWAYS = 40.0


class Branch(NamedTuple):
    """One alternative of the likelihood, as a function of its predicted features.

    Near the posterior its value is about `level` − ½ |`scales` × features + `shifts`|². Those
    residuals are whitened against the noise and the emulator's error together. Any noise that is
    not Gaussian keeps the rest of its law in the share `trust`, which nears 1 as the error falls.
    Gaussian noise needs no `link`.
    """

    link: Link | None
    scales: Float[Array, " datum"]
    shifts: Float[Array, " datum"]
    dampings: Float[Array, " datum"]
    directions: Float[Array, "direction datum"]
    shrinkages: Float[Array, " direction"]
    level: Float[Array, ""]
    log_weight: Float[Array, ""]
    trust: Float[Array, ""]

    def residuals(self, features: Array) -> Array:
        return self.scales * features + self.shifts

    def whitened(self, residuals: Array) -> Array:
        product = np.matmul if isinstance(residuals, np.ndarray) else matmul
        damped = self.dampings * residuals
        return damped - product(
            product(damped, self.directions.T) * self.shrinkages, self.directions
        )

    def value(self, features: jax.Array) -> jax.Array:
        residuals = self.residuals(features)
        value = self.log_weight + self.level - 0.5 * jnp.sum(self.whitened(residuals) ** 2, axis=1)
        if self.link is None:
            return value
        quadratic = self.level - 0.5 * jnp.sum(residuals**2, axis=1)
        return value + self.trust * (jax.vmap(self.link)(features) - quadratic)

    @property
    def blurred(self) -> float:
        """The directions of the data in which the emulator's error outweighs the noise."""
        return float(np.sum(1 - self.dampings**2) + np.sum(1 - (1 - self.shrinkages) ** 2))


class Quadratic(NamedTuple):
    """A log-likelihood of about `level` − ½ |`scales` × features + `shifts`|²."""

    scales: np.ndarray
    shifts: np.ndarray
    level: float


def quadratic_of(link: Link, features: np.ndarray) -> Quadratic:
    """About the `features` of recent solves."""
    if link.is_least_squares:
        zeros = np.zeros(features.shape[1])
        return Quadratic(zeros + 1, zeros, link.values(zeros[None])[0])
    features, values = better_half(link, features)
    scales, shifts = link.quadratic(features, np.ones(len(features)))
    level = np.mean(values + 0.5 * np.sum((scales * features + shifts) ** 2, axis=1))
    return Quadratic(scales, shifts, level)


def better_half(link: Link, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their values. A law's curvature far from the posterior says little of it there."""
    values = link.values(features)
    is_better = values >= np.median(values)
    return features[is_better], values[is_better]


def branch_of(
    link: Link | None, quadratic: Quadratic, errors: np.ndarray, log_weight: float
) -> Branch:
    """With the emulator's `errors` on recent solves."""
    (scales, shifts, level), size = quadratic, errors.shape[1]
    # Few errors give a poor covariance among many data, so it is shrunk towards its diagonal.
    errors, shrinkage = (
        _tamed(scales * errors) / np.sqrt(len(errors)),
        size / (size + 4 * len(errors)),
    )
    variances = 1 + shrinkage * np.sum(errors**2, axis=0)
    _, singular, directions = np.linalg.svd(errors / np.sqrt(variances), full_matrices=False)
    rank = min(size, _ERROR_RANK)
    inflations = 1 + (1 - shrinkage) * padded(singular[:rank], rank) ** 2
    trust = 1 / (variances.max() * inflations.max()) if link else 0.0
    log_weight -= (np.log(variances).sum() + np.log(inflations).sum()) / 2
    whitening = (variances**-0.5, padded(directions[:rank], rank), 1 - inflations**-0.5)
    parts = (scales, shifts, *whitening, level, log_weight, trust)
    return Branch(link, *(np.asarray(part, jnp.result_type(float)) for part in parts))


def _tamed(errors: np.ndarray) -> np.ndarray:
    """Wild errors would keep the posterior wide, and so keep it where the errors are wild."""
    lengths = np.linalg.norm(errors, axis=1, keepdims=True)
    longest = max(WILD * np.median(lengths), 1)
    return errors * longest / np.maximum(lengths, longest)


class EmulatedLikelihood(NamedTuple):
    """The outputs of `process` are each branch's features, and then each one's log odds of being
    solvable. Calling it gives the log-likelihood and its gradient, as the moves need them."""

    process: Process
    branches: tuple[Branch, ...]
    exact: ExactTerms | None

    def __call__(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull_back = jax.vjp(self.value, points)
        return values, pull_back(jnp.ones_like(values))[0]

    def value(self, points: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.by_branch(points, self.process(points)), axis=1)

    def quadratic(self) -> "EmulatedLikelihood":
        """With Gaussian noise. An unknown level makes a funnel, whose peak is far from its mass."""
        return self._replace(
            branches=tuple(own._replace(trust=0 * own.trust) for own in self.branches)
        )

    def by_branch(self, points: jax.Array, outputs: jax.Array) -> jax.Array:
        features, log_odds = parted(outputs, [len(own.scales) for own in self.branches])
        values = [own.value(part) for own, part in zip(self.branches, features, strict=True)]
        emulated = jnp.stack(values, axis=1) + jax.nn.log_sigmoid(log_odds)
        return emulated if self.exact is None else emulated + self.exact(points)

    def shares(self, points: jax.Array) -> jax.Array:
        """Of each branch."""
        return jax.nn.softmax(self.by_branch(points, self.process(points)), axis=1)

    def at_solves(self, points: jax.Array, features: jax.Array) -> jax.Array:
        """Each branch's value, with the true `features` in place of the predicted ones."""
        log_odds = jnp.full((len(features), len(self.branches)), ALWAYS)
        return self.by_branch(points, jnp.hstack([features, log_odds]))

    def residuals(self, point: jax.Array) -> jax.Array:
        """Their Jacobian at one point is the root of the Gauss–Newton matrix."""
        outputs = self.process(point[None])
        features, log_odds = parted(outputs, [len(own.scales) for own in self.branches])
        shares = jax.lax.stop_gradient(jax.nn.softmax(self.by_branch(point[None], outputs)[0]))
        edges = jax.lax.stop_gradient(jax.nn.sigmoid(log_odds) * jax.nn.sigmoid(-log_odds))
        parts = [
            jnp.sqrt(share) * own.whitened(own.residuals(part))
            for share, own, part in zip(shares, self.branches, features, strict=True)
        ]
        return jnp.hstack([*parts, jnp.sqrt(shares * edges) * log_odds])[0]


def parted(outputs: Array, sizes: Sequence[int]) -> tuple[list[Array], Array]:
    """The features of each branch, and the log odds of all."""
    edges = np.cumsum([0, *sizes]).tolist()
    features = [outputs[:, start:stop] for start, stop in itertools.pairwise(edges)]
    return features, outputs[:, edges[-1] : edges[-1] + len(sizes)]
