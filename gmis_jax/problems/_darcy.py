import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.ndimage import map_coordinates

from .._base.checks import whole_number
from .._likelihoods.gaussian_noise import GaussianLikelihood
from .._priors.gaussian import GaussianPrior
from ..kernels import Matern
from ._problem import Problem, mesh, stored

# A line's pressures are matrix @ (the next line's) + vector.
_Line = tuple[jax.Array, jax.Array]
_NOISE_STD = 0.02
_WELLS = np.linspace(0.2, 0.8, 4)


def darcy(n: int = 24) -> Problem:
    """Build the problem of finding a log-permeability u from 16 pressures p, with noise sd 0.02.

    −∇·(eᵘ ∇p) = 10 on the unit square, and p = 0 on its edge. The wells lie on the grid
    (0.2, 0.4, 0.6, 0.8)². The prior is Matérn with ν = 2.5, length 0.25 and variance 0.5. The
    data were simulated on a 201 × 201 grid.

    Args:
        n: The number of grid points along each side, at least 4.

    Returns:
        The problem, whose fields are n × n.
    """
    axis = mesh(whole_number("n", n, minimum=4))
    prior = GaussianPrior.on_grid(Matern(2.5, 0.25, 0.5), (axis, axis))
    data = stored("darcy", "data")
    likelihood = GaussianLikelihood(well_pressures, data, noise_std=_NOISE_STD)
    assert prior.points is not None
    return Problem(prior, likelihood, prior.points, _truth(axis), data)


def _truth(axis: np.ndarray) -> np.ndarray:
    """Return the true log-permeability: a permeable patch and a tight one."""

    def patch(x: float, y: float) -> np.ndarray:
        return np.exp(-np.add.outer((axis - x) ** 2, (axis - y) ** 2) / (2 * 0.2**2))

    return 1.2 * patch(0.25, 0.7) - patch(0.75, 0.3)


@jax.jit
def well_pressures(log_permeability: jax.Array) -> jax.Array:
    places = np.meshgrid(_WELLS, _WELLS, indexing="ij")
    scale = len(log_permeability) - 1
    return map_coordinates(pressure(log_permeability), [scale * p.ravel() for p in places], order=1)


def pressure(log_permeability: jax.Array) -> jax.Array:
    """Solve for the pressure by five-point differences, eliminating one grid line at a time."""
    u, inner = log_permeability, len(log_permeability) - 2
    between_lines = jnp.exp((u[1:, 1:-1] + u[:-1, 1:-1]) / 2)
    along_lines = jnp.exp((u[1:-1, 1:] + u[1:-1, :-1]) / 2)
    source = jnp.full(inner, 10 / (inner + 1) ** 2, u.dtype)

    def eliminate(last: _Line, line: tuple[jax.Array, ...]) -> tuple[_Line, _Line]:
        before, after, along = line
        matrix = jnp.diag(before + after + along[1:] + along[:-1])
        matrix -= jnp.diag(along[1:-1], 1) + jnp.diag(along[1:-1], -1) + before[:, None] * last[0]
        solved = cho_solve(
            cho_factor(matrix), jnp.column_stack([jnp.diag(after), source + before * last[1]])
        )
        return (solved[:, :-1], solved[:, -1]), (solved[:, :-1], solved[:, -1])

    def substitute(following: jax.Array, line: _Line) -> tuple[jax.Array, jax.Array]:
        values = line[1] + jnp.matmul(line[0], following, precision="highest")
        return values, values

    nothing = (jnp.zeros((inner, inner), u.dtype), jnp.zeros(inner, u.dtype))
    _, lines = jax.lax.scan(
        eliminate, nothing, (between_lines[:-1], between_lines[1:], along_lines)
    )
    return jnp.pad(jax.lax.scan(substitute, nothing[1], lines, reverse=True)[1], 1)
