"""Random problems with several modes, as physics gives them. The truth is drawn from the prior.

Each model is linear in a field once one or two standard normal numbers are given. So a grid over
those gives the answer, and it is refined wherever there may be mass until that has converged.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks.problems.judging import Problem, Quantity
from benchmarks.problems.linear_problems import correlate_roughly

POINTS = np.linspace(0, 1, 40)
LENGTH = 0.2

_ECHO_TIMES = np.linspace(0, 2, 120)
_CYCLES = 12

_PLUME_TIMES = np.linspace(0.075, 1.5, 20)
# The first two cannot tell a source from its mirror image, and the third barely can.
_SENSORS = np.array([[-0.5, 0.0], [0.5, 0.0], [0.0, 0.5]])
_GAINS = np.array([1, 1, 1 / 50])
# The plume crosses the distance between the sensors while they record.
_DIFFUSIVITY = 0.25
# A release starts as wide as diffusion makes it in this time, so it is finite at a sensor.
_INITIAL_AGE = 0.05

# In prior sd, to either side.
_REACH = 6.0
# Cells whose log density cannot come this near to the highest are dropped.
_NEGLIGIBLE = 14.0
# The most that a last halving may move the log evidence, or a number's mean or sd in its sd.
_TOLERANCE = 0.005
# Cells are then 4,096 times narrower than at first, and far below any posterior sd.
_MOST_HALVINGS = 12
# The matrices of so many cells stay in the processor's cache.
_CHUNK = 256
# A mode with less than this share gets too few of 2,000 draws to show its part in the sd.
_RARE_SHARE = 0.01


class Physics(NamedTuple):
    """A model whose predictions are `build_matrices(numbers) @ field`.

    Attributes:
        build_matrices: From numbers, (row, number), to matrices, (row, datum, point).
        first_cells: Along each axis of the first grid, which must show a slope towards each mode.
    """

    field_name: str
    field_std: float
    numbers_name: str
    numbers_shape: tuple[int, ...]
    noise: float
    build_matrices: Callable[[np.ndarray], np.ndarray]
    first_cells: int


def _build_echo_matrices(numbers: np.ndarray) -> np.ndarray:
    since = _ECHO_TIMES - (0.5 + 0.15 * numbers)
    wave = np.where((since > 0) & (since < 1), np.sin(2 * np.pi * _CYCLES * since), 0)
    hats = np.maximum(1 - np.abs(since[..., None] - POINTS) / POINTS[1], 0)
    return wave[..., None] * hats


def _build_plume_matrices(numbers: np.ndarray) -> np.ndarray:
    squares = np.sum((0.6 * numbers[:, None] - _SENSORS) ** 2, axis=-1)[..., None, None]
    since = _PLUME_TIMES[:, None] - POINTS
    ages = np.maximum(since, 0) + _INITIAL_AGE
    trapezoid = POINTS[1] * np.r_[0.5, np.ones(len(POINTS) - 2), 0.5]
    strengths = _GAINS[:, None, None] * np.where(since > 0, trapezoid / ages, 0)
    responses = strengths * np.exp(squares / (-4 * _DIFFUSIVITY * ages))
    return responses.reshape(len(numbers), -1, len(POINTS))


ECHO = Physics("envelope", 0.3, "delay", (), 0.15, _build_echo_matrices, first_cells=512)
PLUME = Physics("release", 0.4, "source", (2,), 0.03, _build_plume_matrices, first_cells=32)


def build_echo(number: int) -> Problem:
    """Build a delayed wave whose envelope is the field. Delays a cycle apart are local peaks."""
    return build_physical_problem(ECHO, np.random.default_rng([17, number]))


def build_plume(number: int) -> Problem:
    """Build diffusion from a source at an unknown place, whose release history is the field."""
    return build_physical_problem(PLUME, np.random.default_rng([18, number]))


def build_physical_problem(physics: Physics, generator: np.random.Generator) -> Problem:
    """Simulate data from one draw of the prior, and find their answer."""
    root = physics.field_std * np.linalg.cholesky(correlate_roughly(POINTS, LENGTH))

    def predict(unknowns: dict[str, np.ndarray]) -> np.ndarray:
        (matrix,) = physics.build_matrices(np.reshape(unknowns[physics.numbers_name], (1, -1)))
        return matrix @ unknowns[physics.field_name]

    data = predict(
        {
            physics.field_name: 1 + root @ generator.standard_normal(len(POINTS)),
            physics.numbers_name: generator.standard_normal(physics.numbers_shape),
        }
    )
    data += physics.noise * generator.standard_normal(len(data))
    nodes, weights, log_evidence = _refine_grid(
        functools.partial(_compute_log_density, physics, root, data), physics
    )
    kernel = gm.kernels.Exponential(LENGTH, variance=physics.field_std**2)
    prior = {
        physics.field_name: gm.GaussianPrior.from_kernel(kernel, POINTS, mean=1),
        physics.numbers_name: gm.GaussianPrior.independent(np.zeros(physics.numbers_shape), 1.0),
    }
    unknowns = {
        physics.field_name: _describe_field(physics, root, data, nodes, weights),
        physics.numbers_name: _describe_numbers(nodes, weights),
    }
    likelihood = gm.GaussianLikelihood(gm.BlackBox(predict), data, physics.noise)
    return Problem(prior, likelihood, log_evidence, unknowns)


def _condition_field(
    physics: Physics, root: np.ndarray, data: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three things at each node, for the field's whitened coefficients.

    They are the Cholesky factor L of the posterior precision, Lᵀ times the posterior mean, and the
    root of the least misfit. One factorisation gives all, with the residual as a last column.
    """
    matrices = physics.build_matrices(nodes)
    residuals = data - matrices.sum(axis=-1)
    columns = np.concatenate([matrices @ root, residuals[..., None]], axis=-1) / physics.noise
    factors = np.linalg.cholesky(
        columns.swapaxes(1, 2) @ columns + np.diag(np.r_[np.ones(len(root)), 0])
    )
    return factors[:, :-1, :-1], factors[:, -1, :-1], factors[:, -1, -1]


def _compute_log_density(
    physics: Physics, root: np.ndarray, data: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Return the log of the joint density of the data and the numbers, at each node."""
    parts = []
    for start in range(0, len(nodes), _CHUNK):
        factors, _, misfits = _condition_field(physics, root, data, nodes[start : start + _CHUNK])
        parts.append(-0.5 * misfits**2 - np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1))
    log_prior = -0.5 * np.sum(nodes**2 + np.log(2 * np.pi), axis=1)
    return np.concatenate(parts) + log_prior - len(data) / 2 * np.log(2 * np.pi * physics.noise**2)


def _refine_grid(
    log_density: Callable[[np.ndarray], np.ndarray], physics: Physics
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the centres of the cells that hold the mass, their weights, and the log evidence."""
    axes, side = int(np.prod(physics.numbers_shape)), physics.first_cells
    cells = np.array(list(itertools.product(range(side), repeat=axes)))
    corners = np.array(list(itertools.product(range(2), repeat=axes)))
    last_moments, last_evidence = np.inf, np.inf
    for _ in range(_MOST_HALVINGS):
        width = 2 * _REACH / side
        nodes = width * (cells + 0.5) - _REACH
        heights = log_density(nodes)
        weights, log_evidence = softmax(heights), logsumexp(heights) + axes * np.log(width)
        moments = _compute_moments(nodes, weights)
        has_settled = np.all(np.abs(moments - last_moments) < _TOLERANCE * moments[1])
        if has_settled and abs(log_evidence - last_evidence) < _TOLERANCE:
            has_mass = heights > heights.max() - _NEGLIGIBLE
            return nodes[has_mass], softmax(heights[has_mass]), log_evidence
        last_moments, last_evidence = moments, log_evidence
        may_have_mass = heights + _bound_rises(cells, heights, side) > heights.max() - _NEGLIGIBLE
        cells, side = (2 * cells[may_have_mass, None] + corners).reshape(-1, axes), 2 * side
    raise RuntimeError(f"The grid over the {physics.numbers_name} has not converged.")


def _bound_rises(cells: np.ndarray, heights: np.ndarray, side: int) -> np.ndarray:
    """Bound how far the log density rises within each cell, from the steps to its neighbours.

    Along an axis, a parabola rises by at most half of the larger step. So a ridge that passes
    between the centres is kept, however thin it is.
    """
    # A spare column keeps the end of one row from being a neighbour of the next.
    strides = (side + 1) ** np.arange(cells.shape[1])
    keys = cells @ strides
    order, rises = np.argsort(keys), np.zeros(len(cells))
    for stride in strides:
        wanted = keys + np.array([[-stride], [stride]])
        found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        rises += np.where(keys[found] == wanted, np.abs(heights[found] - heights), 0).max(0) / 2
    return rises


def _describe_field(
    physics: Physics, root: np.ndarray, data: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> Quantity:
    means, variances = [], []
    for start in range(0, len(nodes), _CHUNK):
        factors, pulls, _ = _condition_field(physics, root, data, nodes[start : start + _CHUNK])
        for factor, pull in zip(factors, pulls, strict=True):
            spread = solve_triangular(factor, root.T, lower=True, check_finite=False)
            means.append(1 + pull @ spread)
            variances.append(np.sum(spread**2, axis=0))
    mean, between = _compute_moments(np.array(means), weights)
    return Quantity(mean, np.sqrt(between**2 + weights @ np.array(variances)))


def _describe_numbers(nodes: np.ndarray, weights: np.ndarray) -> Quantity:
    """Describe the numbers with far values clipped, or a rare mode would decide their sd.

    The limits lie beyond the central 98% by its own width, which is 7 sd for a normal posterior.
    """
    order = np.argsort(nodes, axis=0)
    ranked, below = np.take_along_axis(nodes, order, 0), np.cumsum(weights[order], axis=0)
    low, high = (
        ranked[np.argmax(below > level, axis=0), np.arange(nodes.shape[1])]
        for level in (_RARE_SHARE, 1 - _RARE_SHARE)
    )

    def clip(values: np.ndarray) -> np.ndarray:
        return np.clip(values, 2 * low - high, 2 * high - low)

    return Quantity(*_compute_moments(clip(nodes), weights), scale=clip)


def _compute_moments(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean and the sd, (2, column)."""
    mean = weights @ rows
    return np.array([mean, np.sqrt(weights @ (rows - mean) ** 2)])
