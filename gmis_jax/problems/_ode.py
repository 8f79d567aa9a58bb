import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._likelihoods.gaussian_noise import GaussianLikelihood
from .._priors.gaussian import GaussianPrior
from ..kernels import Exponential
from ._problem import Problem, mesh, truth_and_data

_OBSERVATIONS = 20


def ode(n: int = 100) -> Problem:
    """Build the problem of finding the rate of a decay from 20 readings (Feng and Li, 2018).

    The rate u in x' = −u(t) x, x(0) = 1, is found from x at t = 0.05, 0.10, …, 1, with noise sd
    0.05.

    Args:
        n: The number of mesh points on [0, 1].

    Returns:
        The problem.
    """
    points = mesh(n)
    truth, data = truth_and_data("ode", points)
    prior = GaussianPrior.from_kernel(Exponential(2.0), points)
    return Problem(prior, GaussianLikelihood(decay, data, noise_std=0.05), points, truth, data)


@jax.jit
def decay(rate: jax.Array) -> jax.Array:
    """Return x at the observation times, for a rate that is piecewise linear on [0, 1].

    The equation is solved as dx = −x dU with U = ∫u, so a step is as accurate on a rough rate
    as on a smooth one. Time counts observations, and each takes one step.
    """
    increments = jnp.matmul(_integration_weights(len(rate)), rate, precision="highest")
    control = diffrax.LinearInterpolation(
        jnp.arange(_OBSERVATIONS + 1.0), jnp.append(0, jnp.cumsum(increments))
    )
    solution = diffrax.diffeqsolve(
        diffrax.ControlTerm(lambda t, x, _: -x, control),
        diffrax.Tsit5(),
        t0=0,
        t1=_OBSERVATIONS,
        dt0=1,
        y0=jnp.ones((), rate.dtype),
        saveat=diffrax.SaveAt(steps=True),
        max_steps=_OBSERVATIONS,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)


def _integration_weights(n: int) -> np.ndarray:
    """Return a matrix whose row i integrates a piecewise linear rate over time step i."""
    # The integral of a hat function up to each time, in cells from the hat's peak.
    cells = np.clip(np.linspace(0, n - 1, _OBSERVATIONS + 1)[:, None] - np.arange(n), -1, 1)
    return np.diff(cells - cells * np.abs(cells) / 2, axis=0) / (n - 1)
