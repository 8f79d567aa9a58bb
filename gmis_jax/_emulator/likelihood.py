"""The emulator's log-likelihood, in which its own error counts as further noise.

That tempers the first rounds with no schedule, and errs on the wide side in the last.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, matmul
from .._likelihoods.link import Link
from .exact_terms import ExactTerms
from .process import Process

# A solve's size or error is wild if it is so many times the usual one.
WILD = 3.0
# The log odds of a branch that has never failed.
ALWAYS = 40.0


class NoiseLaw(NamedTuple):
    """Noise that is not Gaussian. Compressed outputs give the features `rest` + them @ `axes`."""

    link: Link
    axes: Float[Array, "output datum"] | None = None
    rest: Float[Array, " datum"] | None = None

    def __call__(self, outputs: jax.Array) -> jax.Array:
        if self.axes is not None and self.rest is not None:
            outputs = self.rest + matmul(outputs, self.axes)
        return jax.vmap(self.link)(outputs)


class Branch(NamedTuple):
    """One alternative of the likelihood, as a function of its predicted features.

    Near the posterior its value is about `level` − ½ |`scales` × features + `shifts`|². The
    `whitening` of those residuals takes in the emulator's error too, whose root is `error_root`.
    Residuals @ `gain` is the part of the features that this error would explain.

    Noise that is not Gaussian keeps the rest of its `law`. Where the error outweighs the noise, the
    law is shown the `typical` residuals, since the predicted ones then say nothing of the noise.
    """

    law: NoiseLaw | None
    scales: Float[Array, " datum"]
    shifts: Float[Array, " datum"]
    typical: Float[Array, " datum"]
    whitening: Float[Array, "datum datum"]
    error_root: Float[Array, "datum datum"]
    gain: Float[Array, "datum datum"]
    level: Float[Array, ""]
    log_weight: Float[Array, ""]
    uses_law: Bool[Array, ""]

    def residuals(self, features: Array) -> Array:
        return self.scales * features + self.shifts

    def whitened_residuals(self, features: jax.Array) -> jax.Array:
        return matmul(self.residuals(features), self.whitening)

    def value(self, features: jax.Array) -> jax.Array:
        value = self.log_weight - 0.5 * jnp.sum(self.whitened_residuals(features) ** 2, axis=1)
        if (law := self.law) is None:
            return value + self.level

        def by_law() -> jax.Array:
            shown = features - matmul(self.residuals(features) - self.typical, self.gain)
            return law(shown) + 0.5 * jnp.sum(self.residuals(shown) ** 2, axis=1)

        return value + jax.lax.cond(self.uses_law, by_law, lambda: 0 * value + self.level)

    def draw_true_features(
        self, features: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Add a draw of the emulator's error, given the data, by Matheron's rule."""
        errors, noise = generator.standard_normal((2, *features.shape))
        features = features + errors @ np.asarray(self.error_root)
        residuals = np.asarray(self.scales) * features + np.asarray(self.shifts)
        return features - (residuals + noise) @ np.asarray(self.gain)

    @property
    def blurred(self) -> float:
        """The directions of the data in which the emulator's error outweighs the noise."""
        return float(len(self.scales) - np.sum(np.asarray(self.whitening, float) ** 2))


class Quadratic(NamedTuple):
    """A log-likelihood of about `level` − ½ |`scales` × features + `shifts`|²."""

    scales: np.ndarray
    shifts: np.ndarray
    level: float


def quadratic_of(link: Link, features: np.ndarray) -> Quadratic:
    """Approximate a log-likelihood by a quadratic, about the `features` of recent solves."""
    if link.is_least_squares:
        zeros = np.zeros(features.shape[1])
        return Quadratic(zeros + 1, zeros, link.values(zeros[None])[0])
    features, values = better_half(link, features)
    scales, shifts = link.quadratic(features, np.ones(len(features)))
    level = np.mean(values + 0.5 * np.sum((scales * features + shifts) ** 2, axis=1))
    return Quadratic(scales, shifts, level)


def better_half(link: Link, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likelier half of the `features`, with their log-likelihoods.

    A law's curvature far from the posterior says little of it there.
    """
    values = link.values(features)
    is_better = values >= np.median(values)
    return features[is_better], values[is_better]


def build_branch(
    law: NoiseLaw | None,
    quadratic: Quadratic,
    features: np.ndarray,
    errors: np.ndarray,
    log_weight: float,
) -> Branch:
    """Build a branch from the `features` of recent solves, and the emulator's `errors` on them."""
    (scales, shifts, level), (count, size) = quadratic, errors.shape
    residuals = scales * features + shifts
    typical = residuals[np.argsort(np.sum(residuals**2, axis=1))[len(residuals) // 4]]
    # Few errors give a poor covariance among many data, so it is shrunk towards its diagonal.
    errors, shrinkage = _clip_wild_errors(scales * errors), size / (size + 4 * count)
    covariance = errors.T @ errors / count
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 0)
    whitening = axes * (1 + variances) ** -0.5 @ axes.T
    # Both end with the covariance itself, whose columns are as small as their scales.
    error_root = axes * (variances + 1e-12) ** -0.5 @ axes.T @ covariance / scales
    gain = whitening @ whitening @ covariance / scales
    log_weight -= np.log1p(variances).sum() / 2
    parts = (scales, shifts, typical, whitening, error_root, gain, level, log_weight)
    return Branch._make([law, *(np.asarray(x, jnp.result_type(float)) for x in parts), np.True_])


def _clip_wild_errors(errors: np.ndarray) -> np.ndarray:
    """Shorten the wild errors.

    Wild errors would keep the posterior wide, and so keep it where the errors are wild.
    """
    lengths = np.linalg.norm(errors, axis=1, keepdims=True)
    longest = max(WILD * np.median(lengths), 1)
    return errors * longest / np.maximum(lengths, longest)


class EmulatedLikelihood(NamedTuple):
    """The emulator's log-likelihood, as a function of points.

    The outputs of `process` are each branch's features, and then each one's log odds of being
    solvable. Its inputs are points @ `to_inputs`. Calling it gives the log-likelihood of some
    points and its gradient, as the moves need them.
    """

    process: Process
    to_inputs: Float[Array, "direction input"]
    branches: tuple[Branch, ...]
    exact: ExactTerms | None

    def __call__(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull_back = jax.vjp(self.value, points)
        return values, pull_back(jnp.ones_like(values))[0]

    def predict(self, points: jax.Array) -> jax.Array:
        return self.process(matmul(points, self.to_inputs))

    def value(self, points: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.by_branch(points, self.predict(points)), axis=1)

    def quadratic(self) -> "EmulatedLikelihood":
        """Return this likelihood with Gaussian noise.

        An unknown level makes a funnel, whose peak is far from its mass.
        """
        return self._replace(
            branches=tuple(branch._replace(uses_law=np.False_) for branch in self.branches)
        )

    def by_branch(self, points: jax.Array, outputs: jax.Array) -> jax.Array:
        features, log_odds = split_outputs(
            outputs, [len(branch.scales) for branch in self.branches]
        )
        values = [branch.value(part) for branch, part in zip(self.branches, features, strict=True)]
        emulated = jnp.stack(values, axis=1) + jax.nn.log_sigmoid(log_odds)
        return emulated if self.exact is None else emulated + self.exact(points)

    def shares(self, points: jax.Array) -> jax.Array:
        """Return each branch's share of the likelihood at each point."""
        return jax.nn.softmax(self.by_branch(points, self.predict(points)), axis=1)

    def at_solves(self, points: jax.Array, features: jax.Array) -> jax.Array:
        """Return each branch's value, with the true `features` in place of the predicted ones."""
        log_odds = jnp.full((len(features), len(self.branches)), ALWAYS)
        return self.by_branch(points, jnp.hstack([features, log_odds]))

    def residuals(self, point: jax.Array) -> jax.Array:
        """Return residuals whose Jacobian at the `point` is the root of the Gauss–Newton matrix."""
        outputs = self.predict(point[None])
        features, log_odds = split_outputs(
            outputs, [len(branch.scales) for branch in self.branches]
        )
        shares = jax.lax.stop_gradient(jax.nn.softmax(self.by_branch(point[None], outputs)[0]))
        edges = jax.lax.stop_gradient(jax.nn.sigmoid(log_odds) * jax.nn.sigmoid(-log_odds))
        parts = [
            jnp.sqrt(share) * branch.whitened_residuals(part)
            for share, branch, part in zip(shares, self.branches, features, strict=True)
        ]
        return jnp.hstack([*parts, jnp.sqrt(shares * edges) * log_odds])[0]


def split_outputs(outputs: Array, sizes: Sequence[int]) -> tuple[list[Array], Array]:
    """Return the features of each branch, and the log odds of all."""
    edges = np.cumsum([0, *sizes]).tolist()
    features = [outputs[:, start:stop] for start, stop in itertools.pairwise(edges)]
    return features, outputs[:, edges[-1] : edges[-1] + len(sizes)]
