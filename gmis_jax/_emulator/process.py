"""One Gaussian process for all outputs, with a constant, two linear and a Gaussian kernel.

The regression and its leave-one-out errors are the standard ones (Rasmussen and Williams, 2006).

One linear kernel sees every cell of the field. The other two see its bent inputs, the directions
that `Metric` chooses. The kernel matrix is too ill-conditioned for float32, so it is solved on the
host in float64. The predictions are a JAX function, arranged so that float32 is enough for them.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from .._base.arrays import Array, matmul
from .._base.batching import padded
from .offsets import Offsets

# Only a solve far outside the posterior gives a larger exponent, which would overflow.
_LARGEST_EXPONENT = 60.0


class Settings(NamedTuple):
    """The logs of the length, of the nugget, and of the weights of the two linear kernels.

    Distances are in units of the radius of the latest solves. With `has_slopes`, the model's own
    Jacobian is the linear part of the mean, and the Gaussian kernel has none.
    """

    length: float = 1.5
    linear: float = 0.0
    cells: float = -2.0
    nugget: float = -6.0
    has_slopes: bool = False


# Far from its solves the process falls back on its mean. With a shorter length it would do so
# within the posterior, and with a smaller nugget its weights would be mostly rounding.
_LEAST = Settings(0.6, -12.0, -12.0, -14.0)
_MOST = Settings(5.0, 8.0, 12.0, 3.0, True)
_STRIDES = Settings(0.4, 2.0, 2.0, 1.5)
# Where the kernel of the cells has too little weight to matter, no small step shows its worth.
_LEAP = 6.0
# A change of the settings must lower the log of the squared error by this much.
_WORTHWHILE = 0.01
# Each pattern of missing values costs the cube of its rows, and a map can have one for each cell.
# Beyond this sum, each learns from its latest rows alone.
_MOST_WORK = 8 * 4096**3
_FEWEST_ROWS = 400
# The latest solves whose spectrum is taken.
_SPECTRUM_SOLVES = 512


class Process(NamedTuple):
    """A fitted Gaussian process's mean, as a JAX function.

    Its inputs are the bent ones, and then each output's part that is linear in the cells.

    The Gaussian kernel is expanded about the inputs `centre`. The terms of order 0 and 1 are summed
    over the solves beforehand, since they are large and all but cancel.
    """

    centre: Float[Array, " input"]
    knots: Float[Array, "solve bent"]
    weights: Float[Array, "solve output"]
    values: Float[Array, "2 output"]
    slopes: Float[Array, "bent two_outputs"]

    def __call__(self, inputs: Float[Array, "row input"]) -> Float[Array, "row output"]:
        bent, linear = jnp.split(inputs - self.centre, [len(self.slopes)], axis=1)
        decay = jnp.expm1(-0.5 * jnp.sum(bent**2, axis=1, keepdims=True))
        products = jnp.minimum(matmul(bent, self.knots.T), _LARGEST_EXPONENT)
        curved = matmul(jnp.expm1(products) - products, self.weights)
        lasting, decaying = jnp.split(matmul(bent, self.slopes), 2, axis=1)
        lasting += self.values[0] + linear
        return lasting + curved + decay * (self.values[1] + decaying + curved)


class Design:
    """The solved fields as kernel matrices. The last `recent` of them lie where the posterior does.

    The last `judged` include those, and are the ones whose errors are measured. `bent` holds the
    covectors of the bent inputs.
    """

    def __init__(
        self, offsets: Offsets, recent: int, judged: int, bent: np.ndarray, wildness: np.ndarray
    ) -> None:
        self.offsets, self._recent, self.judged = offsets, recent, judged
        knots = offsets.project(bent)
        radius = np.sqrt(np.sum(knots[-recent:] ** 2) / recent) or 1.0
        self.bent, self.knots = bent / bent.dtype.type(radius), knots / radius
        self._products = self.knots @ self.knots.T
        self._squares = np.diag(self._products)
        # What the kernel cannot follow is of second order, so a far solve is trusted less.
        self.distrust = (np.maximum(self._squares, 1) * wildness) ** 2
        self._gaussian: tuple[Any, np.ndarray] = (None, self._products)
        self.cell_weights, self._cell_products = np.zeros(bent.shape[1]), np.zeros((1, 1))

    def with_cell_weights(self, cell_weights: np.ndarray) -> "Design":
        design, products = copy.copy(self), self.offsets.gram(cell_weights)
        squared_radius = np.diag(products)[-self._recent :].mean() or 1.0
        design.cell_weights = cell_weights / squared_radius
        design._cell_products = products / squared_radius
        return design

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
        matrix += np.exp(settings.cells) * self._cell_products
        matrix += self._gaussian[1]
        return matrix

    def regress(
        self, settings: Settings, outputs: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the solves, and the leave-one-out errors of the last `count`.

        Each column learns from the rows where it is finite, and has NaN errors elsewhere.
        """
        matrix = self.kernel(settings)
        matrix.flat[:: len(matrix) + 1] += np.exp(settings.nugget) * self.distrust
        weights, errors = np.zeros(outputs.shape), np.full(outputs.shape, np.nan)
        patterns = group_by_finite_rows(outputs)
        most = max(int((_MOST_WORK / max(len(patterns), 1)) ** (1 / 3)), _FEWEST_ROWS)
        for finite_rows, columns in patterns:
            rows = finite_rows[-most:]
            block = matrix.copy() if len(rows) == len(matrix) else matrix[np.ix_(rows, rows)]
            # It is symmetric, and LAPACK need not copy its transpose.
            root = linalg.cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)
            where = np.ix_(rows, columns)
            weights[where] = linalg.cho_solve((root, True), outputs[where], check_finite=False)
            # The last diagonal entries of the inverse need only the last block of the factor.
            last = np.count_nonzero(rows >= len(outputs) - count)
            if last:
                precisions = np.sum(linalg.lapack.dtrtri(root[-last:, -last:], 1)[0] ** 2, axis=0)
                where = np.ix_(rows[-last:], columns)
                errors[where] = weights[where] / precisions[:, None]
        return weights, errors[-count:]

    def tune(
        self, start: Settings, outputs: np.ndarray, groups: Sequence[slice]
    ) -> tuple[float, Settings]:
        """Step each setting in turn while the errors fall, and return their score and the best."""

        def score_settings(settings: Settings) -> float:
            if any(np.less(settings, _LEAST)) or any(np.greater(settings, _MOST)):
                return np.inf
            try:
                return _score(self.regress(settings, outputs, self.judged)[1], groups)
            except np.linalg.LinAlgError:
                return np.inf

        best = score_settings(start)
        while best == np.inf and start.nugget + _STRIDES.nugget <= _MOST.nugget:
            best = score_settings(start := start._replace(nugget=start.nugget + _STRIDES.nugget))
        leap = start._replace(cells=min(max(start.cells, 0) + _LEAP, _MOST.cells))
        if (found := score_settings(leap)) < best - _WORTHWHILE:
            start, best = leap, found
        for name in ("cells", "nugget", "length", "linear"):
            before = start
            for stride in getattr(_STRIDES, name) * np.array([-1, 1]):
                while (
                    start is before or (getattr(start, name) - getattr(before, name)) * stride > 0
                ):
                    trial = Settings(**start._asdict() | {name: getattr(start, name) + stride})
                    if not (found := score_settings(trial)) < best - _WORTHWHILE:
                        break
                    start, best = trial, found
        return best, start

    def estimate_missed_variance(self, settings: Settings) -> float:
        """Return the share of the field's variance that one blurred combination of data would fix.

        Only the part of the error that is linear in the field could fix any. That is the leverage
        of the linear kernels. It lies in modes that are too weak to have been learned.
        """
        count = self._recent
        bent_weight = np.exp(settings.linear) + np.exp(-2 * settings.length) * (
            not settings.has_slopes
        )
        linear = bent_weight * self._products[:, -count:]
        linear += np.exp(settings.cells) * self._cell_products[:, -count:]
        leverage = np.diag(self.regress(settings, linear, count)[0][-count:]).mean()
        latest = self._cell_products[-_SPECTRUM_SOLVES:, -_SPECTRUM_SOLVES:]
        weak_mode = np.median(np.linalg.eigvalsh(latest)) / len(latest)
        # With far more modes than solves, the solves' spectrum is flat whatever the field's is.
        typical_mode = np.mean(latest[np.triu_indices(len(latest), 1)] ** 2)
        return float(np.clip(leverage, 0, 1) * max(min(weak_mode, typical_mode), 0))

    def cell_slopes(self, settings: Settings, weights: np.ndarray) -> np.ndarray:
        """Return the covector (output, cell) that the kernel of the cells gives each output."""
        slopes = self.offsets.combine(weights.T)
        slopes *= np.exp(settings.cells) * self.cell_weights
        return slopes

    def build_process(
        self, settings: Sequence[Settings], weights: np.ndarray, slopes: np.ndarray, capacity: int
    ) -> tuple[Process, np.ndarray]:
        """Return the process and the covectors of its inputs, which end with the cells' `slopes`.

        Each output has its `settings`, all of one length. There is room for `capacity` solves, so
        that every round has the same compiled programs.
        """
        lengths, log_linear, _, _, has_slopes = np.array(settings).T
        scale = np.exp(-lengths[0])
        decayed = weights * np.exp(-(scale**2) * self._squares / 2)[:, None]
        value, slope = decayed.sum(axis=0), scale * self.knots.T @ decayed * (has_slopes == 0)
        linear = np.exp(log_linear) / scale * (self.knots.T @ weights)
        dtype = jnp.result_type(float)
        covectors = np.vstack([float(scale) * self.bent, slopes], dtype=dtype)
        parts = (
            Offsets.from_zero(covectors).project(self.offsets.centre[None])[:, 0],
            padded(scale * self.knots, capacity),
            padded(decayed, capacity),
            np.stack([value + weights.sum(axis=0), value]),
            np.hstack([slope + linear, slope]),
        )
        return Process(*(part.astype(dtype) for part in parts)), covectors


def _score(errors: np.ndarray, groups: Sequence[slice]) -> float:
    """Return the mean log of each solve's squared error, which a few wild solves do not rule."""
    squares = np.concatenate([np.sum(errors[:, group] ** 2, axis=1) for group in groups])
    logs = np.log(squares[np.isfinite(squares)] + 1e-12)
    return float(logs.mean()) if len(logs) else 0.0


def group_by_finite_rows(outputs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each set of rows with the columns that are finite in just those rows."""
    is_finite = np.isfinite(outputs)
    shared: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.packbits(is_finite, axis=0).T):
        shared.setdefault(pattern.tobytes(), []).append(column)
    groups = [(np.flatnonzero(is_finite[:, same[0]]), np.array(same)) for same in shared.values()]
    return [(rows, columns) for rows, columns in groups if len(rows)]
