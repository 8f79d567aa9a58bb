"""The best fit by Gauss–Newton, and draws of latent fields from the Laplace fit about it."""

from collections.abc import Callable

import numpy as np

from .least_squares import LeastSquares

_DRAWS, _MOST_ITERATIONS, _LEAST_ITERATIONS = 4000, 20, 4
# In prior sd. It is wide enough for a model that is solved in float32.
_DIFFERENCE = 0.01
_STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1])

Jacobian = Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_differences(
    problem: LeastSquares, budget: int, generator: np.random.Generator
) -> np.ndarray | None:
    """As PEST does. A small budget fits only the prior's leading modes, and the rest keep their
    prior."""
    count = min(len(problem.modes), (budget - 1) // _LEAST_ITERATIONS - len(_STEP_LENGTHS))

    def jacobian(latent: np.ndarray, residual: np.ndarray) -> np.ndarray:
        moved = problem.residuals(latent + _DIFFERENCE * problem.modes[:count])
        slopes = (moved - residual).T / _DIFFERENCE
        return np.pad(slopes, ((0, 0), (0, len(problem.modes) - count)))

    return _laplace_draws(problem, jacobian, count, budget, generator)


def by_adjoints(
    problem: LeastSquares, budget: int, generator: np.random.Generator
) -> np.ndarray | None:
    """The Jacobian costs an adjoint solve for each datum. None for a black box."""
    if (exact := problem.jacobian) is None:
        return None
    cost = len(exact(np.zeros(problem.modes.shape[1])))
    return _laplace_draws(
        problem, lambda latent, _: exact(latent) @ problem.modes.T, cost, budget, generator
    )


def _laplace_draws(
    problem: LeastSquares,
    jacobian: Jacobian,
    cost: int,
    budget: int,
    generator: np.random.Generator,
) -> np.ndarray | None:
    """None if the budget does not pay for one Jacobian, which takes `cost` solves."""
    iterations = min((budget - 1) // (cost + len(_STEP_LENGTHS)), _MOST_ITERATIONS)
    if not iterations:
        return None
    point = np.zeros(len(problem.modes))
    (residual,) = problem.residuals(point[None] @ problem.modes)
    for _ in range(iterations):
        slopes = jacobian(point @ problem.modes, residual)
        gain = np.linalg.solve(slopes @ slopes.T + np.eye(len(slopes)), slopes)
        trials = point + _STEP_LENGTHS[:, None] * ((slopes @ point - residual) @ gain - point)
        points = np.vstack([point, trials])
        residuals = np.vstack([residual, problem.residuals(trials @ problem.modes)])
        best = np.nanargmin(np.sum(points**2, axis=1) + np.sum(residuals**2, axis=1))
        point, residual = points[best], residuals[best]
        if best == 0:
            break
    prior, noise = (generator.standard_normal((_DRAWS, size)) for size in slopes.shape[::-1])
    return (point + prior - (prior @ slopes.T + noise) @ gain) @ problem.modes
