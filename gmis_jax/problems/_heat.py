import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._likelihoods.alternatives import MixtureLikelihood
from .._likelihoods.gaussian_noise import GaussianLikelihood
from .._priors.gaussian import GaussianPrior
from ..kernels import SquaredExponential
from ._problem import Problem, mesh, truth_and_data
from ._tridiagonal import Bands, TridiagonalRosenbrock

# The time of the last reading.
DURATION = 2.0
# The number of readings, evenly spaced in time.
OBSERVATIONS = 50
# The sensor's place along the rod, whose length is 1.
SENSOR = 0.9


def heat(n: int = 100, strong: bool = False) -> Problem:
    """Build the problem of finding the heat flux into a nonlinear rod (Feng and Li, 2018).

    The flux q in ∂T/∂t = ∂/∂x[(1 + T²) ∂T/∂x], ∂T/∂x(0, t) = q(t), is found from T(0.9, t). At x =
    1 the rod is insulated with probability 0.8, and otherwise ∂T/∂x = −T. There are 50 readings up
    to t = 2, with noise sd 0.1.

    Args:
        n: The number of mesh points in time, on [0, 2].
        strong: Whether the data come from a strong flux, which separates the two modes.

    Returns:
        The problem, whose likelihood is a mixture of the two conditions at x = 1.
    """
    points = mesh(n, DURATION)
    truth, data = truth_and_data("heat_strong" if strong else "heat", points)
    branches = [
        GaussianLikelihood(functools.partial(sensor_history, leak=leak), data, noise_std=0.1)
        for leak in (0.0, 1.0)
    ]
    prior = GaussianPrior.from_kernel(SquaredExponential(0.3), points)
    return Problem(prior, MixtureLikelihood(branches, [0.8, 0.2]), points, truth, data)


@functools.partial(jax.jit, static_argnames=("nodes", "substeps"))
def sensor_history(flux: jax.Array, leak: float, nodes: int = 21, substeps: int = 4) -> jax.Array:
    """Return T at the sensor with ∂T/∂x(1) = −leak · T, or inf if the temperature blows up."""
    steps = OBSERVATIONS * substeps
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(heating),
        TridiagonalRosenbrock(mass(nodes), _jacobian),
        t0=0.0,
        t1=DURATION,
        dt0=DURATION / steps,
        y0=jnp.zeros(nodes, flux.dtype),
        args=(flux, leak),
        saveat=diffrax.SaveAt(steps=substeps, fn=lambda t, y, _: y[round(SENSOR * (nodes - 1))]),
        max_steps=steps,
        throw=False,
    )
    solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(solution.ys).all()
    return jnp.where(solved, solution.ys, jnp.inf)


def mass(nodes: int) -> Bands:
    """Return the compact scheme's mass matrix: fourth order inside, and third at the ends."""
    below, on, above = np.full(nodes, 1 / 12), np.full(nodes, 10 / 12), np.full(nodes, 1 / 12)
    below[0] = above[-1] = 0
    on[[0, -1]] = 1 / 3
    above[0] = below[-1] = 1 / 6
    return below, on, above


def heating(t: Any, temperature: jax.Array, args: tuple[jax.Array, float]) -> jax.Array:
    """Return the net flow into each node. Inside, the flow is the slope of T + T³/3."""
    cells = len(temperature) - 1
    slopes = _end_slopes(t, temperature, args)
    ends = (1 + temperature[::cells] ** 2) * slopes
    inside = cells * jnp.diff(temperature + temperature**3 / 3)
    return cells * jnp.diff(jnp.concatenate([ends[:1], inside, ends[1:]]))


def _end_slopes(t: Any, temperature: jax.Array, args: tuple[jax.Array, float]) -> jax.Array:
    flux, leak = args
    position = t / DURATION * (len(flux) - 1)
    cell = jnp.clip(jnp.floor(position).astype(int), 0, len(flux) - 2)
    now = flux[cell] + (position - cell) * (flux[cell + 1] - flux[cell])
    return jnp.stack([now, -leak * temperature[-1]])


def _jacobian(t: Any, temperature: jax.Array, args: tuple[jax.Array, float]) -> Bands:
    cells, leak = len(temperature) - 1, args[1]
    conductance = cells**2 * (1 + temperature**2)
    left, right = 2 * temperature[::cells] * _end_slopes(t, temperature, args)
    first = -conductance[:1] - cells * left
    last = -conductance[-1:] + cells * (right - leak * (1 + temperature[-1] ** 2))
    on = jnp.concatenate([first, -2 * conductance[1:-1], last])
    return jnp.pad(conductance[:-1], (1, 0)), on, jnp.pad(conductance[1:], (0, 1))
