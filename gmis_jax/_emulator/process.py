"""One Gaussian process for all outputs, with a constant, a linear and a Gaussian kernel.

Its kernel matrix is too ill-conditioned for float32, so it is solved on the host in float64. Its
predictions are a JAX function, arranged so that float32 is enough for them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from .._base.arrays import Array, matmul
from .._base.batching import padded

# Only a solve far outside the posterior gives a larger exponent, which would overflow.
_LARGEST_EXPONENT = 60.0


class Settings(NamedTuple):
    """The logs of the length, of the linear kernel's weight and of the nugget.

    Distances are in units of the radius of the latest solves. With `has_slopes`, the model's own
    Jacobian is the linear part of the mean, and the Gaussian kernel has none.
    """

    length: float = 1.5
    linear: float = 0.0
    nugget: float = -6.0
    has_slopes: bool = False


# Far from its solves the process falls back on its mean. With a shorter length it would do so
# within the posterior, and with a smaller nugget its weights would be mostly rounding.
_LEAST = Settings(0.6, -12.0, -14.0)
_MOST = Settings(5.0, 8.0, 3.0, True)
_STRIDES = Settings(0.4, 2.0, 1.5)
# A change of the settings must lower the log of the squared error by this much.
_WORTHWHILE = 0.01


class Process(NamedTuple):
    """Its Gaussian kernel is expanded about `centre`. The terms of order 0 and 1 are summed over
    the solves beforehand, since they are large and all but cancel."""

    centre: Float[Array, " input"]
    metric: Float[Array, "input input"]
    knots: Float[Array, "solve input"]
    weights: Float[Array, "solve output"]
    values: Float[Array, "2 output"]
    slopes: Float[Array, "input two_outputs"]

    def __call__(self, points: Float[Array, "row input"]) -> Float[Array, "row output"]:
        offsets = points - self.centre
        decay = jnp.expm1(-0.5 * jnp.sum(matmul(offsets, self.metric) * offsets, 1, keepdims=True))
        products = jnp.minimum(matmul(offsets, self.knots.T), _LARGEST_EXPONENT)
        curved = matmul(jnp.expm1(products) - products, self.weights)
        lasting, decaying = jnp.split(matmul(offsets, self.slopes), 2, axis=1)
        return self.values[0] + lasting + curved + decay * (self.values[1] + decaying + curved)

    def beside(self, other: "Process") -> "Process":
        """With the outputs of an `other` that has the same solves and length."""
        halves = zip(np.hsplit(self.slopes, 2), np.hsplit(other.slopes, 2), strict=True)
        return self._replace(
            weights=np.hstack([self.weights, other.weights]),
            values=np.hstack([self.values, other.values]),
            slopes=np.hstack([part for half in halves for part in half]),
        )


class Design:
    """The solved `points` in a metric. The last `recent` of them lie where the posterior does.

    The last `judged` include those, and are the ones whose errors are measured.
    """

    def __init__(
        self, points: np.ndarray, recent: int, judged: int, metric: np.ndarray, wildness: np.ndarray
    ) -> None:
        self._judged, self.centre = judged, points[-recent:].mean(axis=0, dtype=float)
        offsets = points - self.centre
        knots = offsets @ metric
        radius_squared = np.mean(np.sum(knots * offsets, axis=1)[-recent:])
        self._metric, self._knots = metric / radius_squared, knots / radius_squared
        self._products = self._knots @ offsets.T
        self._squares = np.diag(self._products)
        # What the kernel cannot follow is of second order, so a far solve is trusted less.
        self._distrust = (np.maximum(self._squares, 1) * wildness) ** 2
        self._gaussian: tuple[Any, np.ndarray] = (None, self._products)

    def kernel(self, settings: Settings) -> np.ndarray:
        # Most of the settings that tuning tries have the length of the last.
        if self._gaussian[0] != (shape := (settings.length, settings.has_slopes)):
            scale = np.exp(-2 * settings.length)
            halves, products = scale * self._squares / 2, scale * self._products
            matrix = np.exp(products - halves - halves[:, None])
            if settings.has_slopes:
                matrix -= products * np.exp(-halves) * np.exp(-halves)[:, None]
            self._gaussian = (shape, matrix + 1)
        matrix = np.exp(settings.linear) * self._products
        matrix += self._gaussian[1]
        return matrix

    def regression(
        self, settings: Settings, outputs: np.ndarray, groups: Sequence[slice]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the solves, and the leave-one-out errors of the judged ones.

        Each group of columns learns from the rows where it is finite, and has NaN errors elsewhere.
        """
        matrix = self.kernel(settings)
        matrix.flat[:: len(matrix) + 1] += np.exp(settings.nugget) * self._distrust
        weights, errors = np.zeros(outputs.shape), np.full(outputs.shape, np.nan)
        for rows, columns in _by_finite_rows(outputs, groups):
            own = matrix.copy() if len(rows) == len(matrix) else matrix[np.ix_(rows, rows)]
            # It is symmetric, and LAPACK need not copy its transpose.
            own, where = own.T, np.ix_(rows, columns)
            root = linalg.cholesky(own, lower=True, overwrite_a=True, check_finite=False)
            weights[where] = linalg.cho_solve((root, True), outputs[where], check_finite=False)
            # The last diagonal entries of the inverse need only the last block of the factor.
            last = np.count_nonzero(rows >= len(outputs) - self._judged)
            if last:
                precisions = np.sum(linalg.lapack.dtrtri(root[-last:, -last:], 1)[0] ** 2, axis=0)
                where = np.ix_(rows[-last:], columns)
                errors[where] = weights[where] / precisions[:, None]
        return weights, errors[-self._judged :]

    def tuned(
        self,
        start: Settings,
        outputs: np.ndarray,
        groups: Sequence[slice],
    ) -> tuple[float, Settings]:
        """Step each setting in turn, for as long as the score of the errors falls. Also returns
        that score, first."""

        def tried(settings: Settings) -> float:
            if any(np.less(settings, _LEAST)) or any(np.greater(settings, _MOST)):
                return np.inf
            try:
                return _score(self.regression(settings, outputs, groups)[1], groups)
            except np.linalg.LinAlgError:
                return np.inf

        best = tried(start)
        while best == np.inf and start.nugget + _STRIDES.nugget <= _MOST.nugget:
            best = tried(start := start._replace(nugget=start.nugget + _STRIDES.nugget))
        for name in ("nugget", "length", "linear"):
            before = start
            for stride in getattr(_STRIDES, name) * np.array([-1, 1]):
                while (
                    start is before or (getattr(start, name) - getattr(before, name)) * stride > 0
                ):
                    trial = Settings(**start._asdict() | {name: getattr(start, name) + stride})
                    if not (found := tried(trial)) < best - _WORTHWHILE:
                        break
                    start, best = trial, found
        return best, start

    def process(self, settings: Settings, weights: np.ndarray, capacity: int) -> Process:
        """With room for `capacity` solves, so that every round has the same compiled programs."""
        scale = np.exp(-2 * settings.length)
        decayed = weights * np.exp(-scale * self._squares / 2)[:, None]
        value, slope = decayed.sum(axis=0), scale * self._knots.T @ decayed
        slope *= not settings.has_slopes
        linear = np.exp(settings.linear) * self._knots.T @ weights
        parts = (
            self.centre,
            scale * self._metric,
            padded(scale * self._knots, capacity),
            padded(decayed, capacity),
            np.stack([value + weights.sum(axis=0), value]),
            np.hstack([slope + linear, slope]),
        )
        return Process(*(part.astype(jnp.result_type(float)) for part in parts))


def _score(errors: np.ndarray, groups: Sequence[slice]) -> float:
    """The mean log of each solve's squared error, which a few wild solves do not rule."""
    squares = np.concatenate([np.sum(errors[:, own] ** 2, axis=1) for own in groups])
    logs = np.log(squares[np.isfinite(squares)] + 1e-12)
    return float(logs.mean()) if len(logs) else 0.0


def _by_finite_rows(
    outputs: np.ndarray, groups: Sequence[slice]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups that are finite in the same rows share one factorisation."""
    shared: dict[bytes, list[np.ndarray]] = {}
    for group in groups:
        is_finite = np.isfinite(outputs[:, group]).all(axis=1)
        if is_finite.any():
            shared.setdefault(is_finite.tobytes(), []).append(np.arange(outputs.shape[1])[group])
    return [
        (np.flatnonzero(np.frombuffer(rows, bool)), np.concatenate(columns))
        for rows, columns in shared.items()
    ]
