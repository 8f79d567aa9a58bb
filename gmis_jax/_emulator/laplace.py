"""Find the modes of the emulator's posterior, and give each a Gaussian. It costs no solve.

The Gaussians and their weights come from Laplace's method (Tierney and Kadane, 1986).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.weights import normalised
from .._geometry import optimiser
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity, pack
from .likelihood import EmulatedLikelihood

MOST_MODES = 8
# The rows of Jacobians behind one Gaussian.
_JACOBIAN_ROWS = 1024
# The most points that those rows come from.
_JACOBIANS = 16
# A direction with less curvature than this is left to the prior.
_FLAT = 0.01
# In prior sd: the step over which the gradient of an exact term is differenced.
_PROBE = 0.01
# The optimiser's iterations between checks.
_STRIDE = 8
# Its iterations at most.
_MOST_ITERATIONS = 120
# The gain in log density under which they end.
_STALLED = 0.05
# In sd: closer ends are one peak.
_SAME_PEAK = 3.0
# In log density: a lower peak is given up.
_NEGLIGIBLE = 12.0
# Two ends lie on one ridge if the way between them never sinks this far below the higher.
_VALLEY = 2.0
# The shares of that way at which its height is measured.
_STOPS = np.linspace(0, 1, 9)[:, None]


class Peaks(NamedTuple):
    """Optimising from start i ended at `ends[i]`, in mode `labels[i]`, or −1 if it is in none.

    `candidates` are peaks that would matter, but for which no solve speaks yet.
    """

    mixture: Components
    ends: np.ndarray
    labels: np.ndarray
    candidates: np.ndarray


evaluate_points = jax.jit(EmulatedLikelihood.__call__)


def capacity(likelihood: EmulatedLikelihood) -> Capacity:
    inputs, outputs = len(likelihood.to_inputs), likelihood.process.weights.shape[1]
    return Capacity(MOST_MODES, MOST_MODES * (inputs if likelihood.exact else min(inputs, outputs)))


def curvature(likelihood: EmulatedLikelihood, points: np.ndarray) -> Gaussian:
    """Return the Gaussian about 0 with the mean Gauss–Newton matrix of the first few `points`."""
    outputs = likelihood.process.weights.shape[1]
    some = points[: int(np.clip(_JACOBIAN_ROWS // outputs, 1, _JACOBIANS))]
    rows = np.vstack([_jacobian(likelihood, point) for point in some], dtype=float)
    rows = np.nan_to_num(rows, posinf=0, neginf=0) / np.sqrt(len(some))
    if likelihood.exact:
        rows = np.vstack([rows, _root_of_exact_curvature(likelihood, points[0])])
    if len(rows) < rows.shape[1]:
        values, vectors = np.linalg.eigh(rows @ rows.T)
        vectors = rows.T @ vectors / np.sqrt(np.maximum(values, _FLAT))
    else:
        values, vectors = np.linalg.eigh(rows.T @ rows)
    is_kept = values > max(_FLAT, 1e-12 * values[-1])
    return Gaussian(np.zeros(rows.shape[1]), vectors.T[is_kept], (1 + values[is_kept]) ** -0.5)


@jax.jit
def _jacobian(likelihood: EmulatedLikelihood, point: jax.Array) -> jax.Array:
    return jax.jacrev(likelihood.residuals)(point)


def _root_of_exact_curvature(likelihood: EmulatedLikelihood, point: np.ndarray) -> np.ndarray:
    """Return a root of the exact terms' curvature at a `point`.

    It is found by differences of the gradient, since an exact term need show no residuals.
    """
    probes = np.vstack([point, point + _PROBE * np.eye(len(point))], dtype=point.dtype)
    slopes = np.asarray(_exact_slopes(likelihood, probes), float)
    bends = np.nan_to_num(slopes[0] - slopes[1:], posinf=0, neginf=0) / _PROBE
    values, vectors = np.linalg.eigh(bends / 2 + bends.T / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))).T[values > _FLAT]


@jax.jit
def _exact_slopes(likelihood: EmulatedLikelihood, points: jax.Array) -> jax.Array:
    """Return the exact terms' gradients, with the branches in their shares at the first point."""
    assert likelihood.exact is not None
    values, pull_back = jax.vjp(likelihood.exact, points)
    return pull_back(jnp.broadcast_to(likelihood.shares(points[:1]), values.shape))[0]


def peaks_from(
    likelihood: EmulatedLikelihood, starts: np.ndarray, known: np.ndarray | float = np.inf
) -> Peaks:
    """Optimise from each start, and sort the ends into modes, which Laplace's method weighs.

    Far from its solves an emulator invents peaks. So a peak is believed only if it is little higher
    than the log density that is `known` at one of its starts. That is +∞ for a chain.
    """
    likelihood = likelihood.quadratic()
    ends, heights = _optimise(likelihood, starts)
    labels, is_open = np.full(len(ends), -1), np.isfinite(heights)
    is_vouched = is_open & (heights < known + _NEGLIGIBLE)
    is_vouched = is_vouched if is_vouched.any() else is_open.copy()
    gaussians: list[Gaussian] = []
    masses: list[float] = []
    doubted: dict[int, float] = {}
    while is_open.any() and len(gaussians) < MOST_MODES:
        top = np.flatnonzero(is_open)[heights[is_open].argmax()]
        # Not even the prior's width would give a lower one any weight.
        if heights[top] < (least := max(masses, default=-np.inf) - _NEGLIGIBLE):
            break
        gaussian = curvature(likelihood, ends[top][None])._replace(mean=ends[top].astype(float))
        is_member = is_open & (gaussian.distance(ends) < _SAME_PEAK)
        if (is_open & ~is_member).any():
            is_member |= is_open & _shares_a_ridge(likelihood, ends, ends[top])
        is_open &= ~is_member
        mass = heights[top] + np.log(gaussian.stds).sum()
        if not is_vouched[is_member].any():
            doubted[top] = mass
        elif mass > least:
            labels[is_member] = len(gaussians)
            gaussians.append(gaussian)
            masses.append(mass)
    weights = normalised(np.array(masses))
    candidates = [row for row, mass in doubted.items() if mass > max(masses) - _NEGLIGIBLE]
    mixture = Components(weights, tuple(gaussians), np.arange(len(weights)))
    return Peaks(mixture, ends, labels, ends[candidates[:MOST_MODES]])


def _optimise(likelihood: EmulatedLikelihood, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    metric = pack(Components.of(curvature(likelihood, starts)), capacity(likelihood))
    gradient = functools.partial(evaluate_points, likelihood)
    strides = [_STRIDE] * (_MOST_ITERATIONS // _STRIDE)
    iterate, _ = optimiser.optimised(
        starts, gradient, metric, strides, lambda _, gains: gains.max() <= _STALLED, is_brief=False
    )
    return np.asarray(optimiser.position(iterate.best, metric)), np.asarray(iterate.heights, float)


def _shares_a_ridge(
    likelihood: EmulatedLikelihood, ends: np.ndarray, top: np.ndarray
) -> np.ndarray:
    """Mark the `ends` that lie on one ridge with the `top`.

    A lower shoulder does not, since chains from there could not reach the top's Gaussian.
    """
    ways = (ends + _STOPS[:, :, None] * (top - ends)).astype(ends.dtype)
    heights = (
        np.array([evaluate_points(likelihood, stop)[0] for stop in ways])
        - np.sum(ways**2, axis=2) / 2
    )
    return heights.min(axis=0) > heights[-1] - _VALLEY
