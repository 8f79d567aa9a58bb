"""Fit the mixture to weighted rows. A fit that fails leaves the last good one."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.batching import padded
from ..._base.weights import normalised
from ..._geometry.curvature import score_matched
from ..._geometry.regression import Linear, gauss_newton, linearised, overlooked
from ..._mixture import updates
from ..._mixture.clusters import Sample
from ..._mixture.modes import group_into_modes
from ..._mixture.moments import outstanding
from ..._mixture.splitting import reclustered
from ..._mixture.stack import Stack, stacked, unstacked
from ..._mixture.subspace import CHUNK, extended
from ..._mixture.updates import Judged
from ..mixture_fit import LOWEST, PARTING, WHOLE_SPACE, Fit, terms_at
from ..peaks.laplace_fits import OMITTED_CURVATURE
from ..solve_store import POOL, pool_size
from .target import Rows, Target

# One Gaussian whose weights are this efficient leaves too little for a second to gain.
_GOOD_ENOUGH = 0.8
# The factor in temperature that makes it worth skipping ahead.
_WORTH_SKIPPING = 1.5
# A regression's error must fall by this factor before its new directions are believed.
_BELIEVED = 0.7
# The variance in log weights that weak directions may add if a fit for trajectories drops them.
# The gradient takes their place, and each leapfrog step is cheaper.
_OMITTED_BY_TRAJECTORIES = 0.3


def refit(
    previous: Fit,
    rows: Rows,
    target: Target,
    key: np.ndarray,
    may_split: bool = True,
    polish_only: bool = False,
    may_skip_ahead: bool = True,
) -> tuple[Fit, Fit | None]:
    """The new fit, and one for a higher temperature if the model is linear enough to skip there.

    Unless it `may_skip_ahead`, the second is the linear model's own fit at this temperature. Rows
    that are not independent can give moments, but cannot tell how good a fit is.
    """
    is_independent, temperature = bool((rows.repeats == 1).all()), float(target.temperature)
    # Slow directions set the repeats. The tight ones, which limit the step, mix much faster.
    sample = as_sample(rows.points, target.weights, np.sqrt(rows.repeats))
    length = len(sample.weights)
    log_density = _padded(rows.log_density - np.median(rows.log_density), np.inf, length)
    residuals = (
        None if rows.residuals is None else _padded(_bounded(rows.residuals), np.nan, length)
    )

    def judged(stack: Stack) -> Judged:
        """Measure how well `stack` fits the rows."""
        return updates.judged(stack, sample, log_density)

    def estimated(parents: Judged, shares: jax.Array) -> tuple[Judged, Linear | None]:
        """Estimate each cluster's Gaussian afresh, by a linear model if there are residuals."""
        base, models = updates.inherited(parents, sample, shares), None
        if residuals is not None:
            models = linearised(base, sample, residuals, shares)
            base = gauss_newton(base, models, temperature)
        return judged(
            updates.updated(base, sample, shares, np.zeros(shares.shape, shares.dtype))
        ), models

    start = stacked(previous.components)
    if 0 < previous.temperature < temperature:
        start = updates.sharpened(start, float(temperature / previous.temperature))
    parents = judged(start)
    fit, models = (parents, None) if polish_only else estimated(parents, parents.responsibilities)
    reach = _linear_reach(models)
    if is_independent:
        fit = updates.better(fit, parents, 1.0)
    is_single = len(previous.components.weights) == 1
    # A model that is linear so far ahead has one mode, and warm-up is about to skip ahead.
    is_simple = is_single and (
        (temperature < 1 and reach > 2 * temperature) or fit.quality.efficiency > _GOOD_ENOUGH
    )
    if not (is_simple or polish_only) and (may_split or not is_single):
        slow = sample._replace(repeats=sample.repeats**2)
        most = len(start.log_weights) if may_split else 1
        split, models = estimated(
            fit, reclustered(fit.stack, slow, fit.responsibilities, key, most)
        )
        fit, reach = updates.better(split, fit, 0.5 * is_independent), _linear_reach(models)
    for _ in range(is_independent * (3 if temperature == 1 else 1)):
        polished = judged(updates.updated(fit.stack, sample, fit.responsibilities, fit.controls))
        if not polished.quality.overlap > fit.quality.overlap:
            break
        fit = polished

    found, ahead = _as_fit(fit.stack, rows, target, previous), None
    aim = min(reach, 1.0) if may_skip_ahead else temperature
    is_far = reach > _WORTH_SKIPPING * temperature and temperature < 1
    if models is not None and (is_far or not may_skip_ahead):
        linear = unstacked(gauss_newton(fit.stack, models, float(aim)))
        if linear and len(linear.weights) == len(found.bias):
            components = found.components._replace(gaussians=linear.gaussians)
            ahead = found.holding(components, aim, found.bias)
    return found, ahead


def by_scores(previous: Fit, rows: Rows, target: Target, gradients: np.ndarray) -> Fit:
    """Refit from the log-likelihood's `gradients`, which give the shape before the chains mix."""
    sample = as_sample(rows.points, target.weights, rows.repeats)
    stack = score_matched(
        stacked(previous.components),
        sample,
        _padded(target.temperature * gradients, 0, len(sample.weights)),
    )
    fit = _as_fit(stack, rows, target, previous)
    gaussians = tuple(
        gaussian.trimmed(_OMITTED_BY_TRAJECTORIES) for gaussian in fit.components.gaussians
    )
    return fit._replace(components=fit.components._replace(gaussians=gaussians))


def _as_fit(stack: Stack, rows: Rows, target: Target, otherwise: Fit) -> Fit:
    """Group the components into modes, and find how far each mode's weight is biased."""
    components = unstacked(stack) or otherwise.components
    modes = group_into_modes(components.gaussians, PARTING)
    bias = np.ones(len(modes))
    if np.ptp(target.bias):
        shares = normalised(terms_at(components, rows.points)).T * target.weights + 1e-300
        bias = (
            np.bincount(modes, shares.sum(axis=1)) / np.bincount(modes, shares @ (1 / target.bias))
        )[modes]
    return otherwise.holding(
        components._replace(modes=modes), target.temperature, bias / bias.min()
    )


def as_sample(points: np.ndarray, weights: np.ndarray, repeats: np.ndarray) -> Sample:
    length = pool_size(points.shape[1])
    parts = zip((points, weights, repeats), (0, 0, 1), strict=True)
    return jax.device_put(Sample(*(_padded(part, fill, length) for part, fill in parts)))


def grown_basis(
    basis: np.ndarray, leading: np.ndarray, residuals: np.ndarray | None, weights: np.ndarray
) -> np.ndarray:
    """Extend `basis` by the directions that the solves show to be informed, without derivatives."""
    if residuals is None:
        surprise = np.array(outstanding(as_sample(leading, weights, np.ones(len(leading)))))
        surprise[np.sum(basis**2, axis=0) > 0.5] = 0
        order = np.argsort(-surprise)[:CHUNK]
        vectors = surprise[order, None] * (order[:, None] == np.arange(len(surprise)))
        return extended(basis, vectors.astype(basis.dtype))
    rows = np.argsort(-weights, kind="stable")[: POOL // 2]
    inputs, outputs = (
        _padded(part[rows], fill, POOL // 2)
        for part, fill in ((leading, 0), (_bounded(residuals), np.nan))
    )
    slopes, (without, within) = jax.device_get(
        overlooked(basis, inputs, outputs, np.isfinite(outputs).all(axis=1))
    )
    if within < _BELIEVED * without:
        for start in range(0, min(len(slopes), WHOLE_SPACE // 2), CHUNK):
            basis = extended(
                basis,
                padded(slopes[start : start + CHUNK], CHUNK),
                OMITTED_CURVATURE / CHUNK,
            )
    return basis


def _linear_reach(models: Linear | None) -> float:
    """The temperature up to which the model is linear to within its noise. No mode hides below."""
    return (
        0.0 if models is None else 1 / max(np.asarray(models.errors, float).sum(axis=1).max(), 1e-9)
    )


def _bounded(residuals: np.ndarray) -> np.ndarray:
    """Replace residuals that are too large to square by NaN."""
    return np.where(np.abs(residuals) < (-LOWEST) ** 0.5, residuals, np.nan)


def _padded(rows: np.ndarray, fill: float, length: int) -> np.ndarray:
    return padded(rows, length, fill, jnp.result_type(float))
