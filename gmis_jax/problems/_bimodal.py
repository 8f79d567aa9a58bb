import jax
import jax.numpy as jnp
import numpy as np

from .._base.conversion import real_array
from .._priors.gaussian import GaussianPrior
from .._priors.spectrum import default_weights
from ..kernels import Exponential
from ._problem import Problem, mesh


def bimodal(n: int = 100, amplitude: float = 1) -> Problem:
    """Build a problem whose posterior has two modes, near ± s (Feng and Li, 2018).

    L(u) = exp(−50‖u − s‖²) + exp(−50‖u + s‖²) in L²(0, 1), with s = amplitude · sin 2πt. The
    likelihood is a plain function, so nothing tells a sampler that there are two modes.

    Args:
        n: The number of mesh points on [0, 1].
        amplitude: The amplitude of s, which sets how far apart the modes are.

    Returns:
        The problem, which has no `truth` or `data`.
    """
    points = mesh(n)
    weights = default_weights(points)
    signal = real_array("amplitude", amplitude).item() * np.sin(2 * np.pi * points)

    def log_likelihood(u: jax.Array) -> jax.Array:
        near, far = (jnp.sum(weights * (u - centre) ** 2) for centre in (signal, -signal))
        return jnp.logaddexp(-50 * near, -50 * far)

    return Problem(GaussianPrior.from_kernel(Exponential(2.0), points), log_likelihood, points)
