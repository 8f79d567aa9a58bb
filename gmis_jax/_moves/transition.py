"""A Markov kernel: its settings on the host, and their form on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .._base.batching import padded
from .._geometry.gradients import Adjoint, Exact
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components
from .._mixture.density import Capacity, Mixture, pack
from .._mixture.watched import WATCHED


class Steps(NamedTuple):
    """Local moves. Each β is `size` times a random factor between 1 / `spread` and `spread`.

    Trajectories take `leaps` leapfrog steps, pushed by the model's gradient or by the `surrogate`
    of a `branch`. That is −1 if the surrogate predicts whitened residuals of no known branch.
    """

    size: float = 1.0
    spread: float = 1.0
    jump_probability: float = 0.0
    sweeps: bool = False
    path_length: float = 0.0
    surrogate: Surrogate | None = None
    leaps: int = 1
    uses_gradient: bool = False
    branch: int = -1


class Kernel(NamedTuple):
    """A Markov kernel for the prior times (Σ_b exp(branch_log_weights[b]) L_b)^temperature.

    `log_bias` multiplies the components' weights and the target alike, which lets warm-up dwell
    in small modes. It is 0 when draws are kept.
    """

    mixture: Mixture
    modes: Int[Array, " component"]
    log_bias: Float[Array, " component"]
    branch_log_weights: Float[Array, " branch"]
    temperature: Float[Array, ""]
    step_size: Float[Array, ""]
    step_spread: Float[Array, ""]
    jump_probability: Float[Array, ""]
    sweeps: Bool[Array, ""]
    path_length: Float[Array, ""]
    leaps: Int[Array, ""]
    watched: Float[Array, "watched leading"]
    gradient: Surrogate | Exact | Adjoint | None = None


def build_kernel(
    components: Components,
    capacity: Capacity,
    branch_log_weights: np.ndarray,
    *,
    temperature: float = 1.0,
    bias: np.ndarray | None = None,
    steps: Steps | None = None,
    watched: np.ndarray | None = None,
    gradient: Surrogate | Exact | Adjoint | None = None,
) -> Kernel:
    mixture, dtype = pack(components, capacity), jnp.result_type(float)
    slots, steps = len(mixture.log_weights), steps or Steps()
    log_bias = np.zeros(slots) if bias is None else padded(np.log(bias), slots)
    numbers = [
        np.asarray(x, dtype) for x in (log_bias, branch_log_weights, temperature, *steps[:3])
    ]
    trajectory = (np.asarray(steps.path_length, dtype), np.int32(steps.leaps))
    shape = (WATCHED, max(components.leading, WATCHED))
    watched = np.zeros(shape, dtype) if watched is None else watched.astype(dtype)
    modes = padded(components.modes, slots, -1, np.dtype(np.int32))
    parts = (modes, *numbers, np.bool_(steps.sweeps), *trajectory, watched, gradient)
    return Kernel(mixture, *jax.device_put(parts))
