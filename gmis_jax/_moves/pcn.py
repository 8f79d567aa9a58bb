"""The preconditioned Crank–Nicolson (pCN) step (Cotter et al., 2013).

It is y' = √(1 − β²) y + β w, in the whitened coordinates y of one component.

The component is chosen by its responsibility for the state, which makes the step reversible for
the whole mixture.
"""

import jax
import jax.numpy as jnp

from .._mixture.density import choose, stretched
from .interface import Noise, Offer
from .particles import Particles, with_leading
from .transition import Kernel


def betas(kernel: Kernel, noise: Noise) -> jax.Array:
    return jnp.minimum(kernel.step_size * kernel.step_spread ** (2 * noise.size - 1), 1)[:, None]


def propose(
    kernel: Kernel, chains: Particles, noise: Noise, beta: jax.Array | None = None
) -> Offer:
    """Propose a pCN step. A given `beta` may differ between chains and between coordinates."""
    beta = betas(kernel, noise) if beta is None else beta
    mixture, leading = kernel.mixture, kernel.mixture.means.shape[1]
    chosen = choose(chains.log_terms + kernel.log_bias, noise.pick)
    offsets = chains.coefficients[:, :leading] - mixture.means[chosen]
    whitened = stretched(mixture._replace(stds=1 / mixture.stds), chosen, offsets)
    moved = (
        jnp.sqrt(1 - beta**2) * with_leading(whitened, chains.coefficients) + beta * noise.normal
    )
    moved_head = mixture.means[chosen] + stretched(mixture, chosen, moved[:, :leading])
    return Offer(with_leading(moved_head, moved), jnp.zeros_like(noise.pick))
