"""Redraw a few whitened coordinates of a component, and take them all in turn.

It is pCN with β = 1 for those coordinates and 0 for the rest, and beats a random walk when many
directions are informed.
"""

import jax.numpy as jnp

from .._base.arrays import Array
from . import pcn
from .interface import Noise, Offer
from .particles import Particles
from .transition import Kernel

# Multiples of this spread evenly over [0, 1), so a sweep takes coordinates from all scales.
_GOLDEN = 0.6180339887
# One step in so many is left to plain pCN, and does not advance the sweep.
PAUSE_EVERY = 8


def propose(kernel: Kernel, chains: Particles, noise: Noise, is_on: Array | bool = True) -> Offer:
    """Propose a step of the sweep if it `is_on`, and otherwise a plain pCN step.

    So the two share a program, and need no branch.
    """
    share, turn = kernel.step_size**2, noise.step - noise.step // PAUSE_EVERY
    is_due = (jnp.arange(noise.normal.shape[1]) * _GOLDEN + turn * share % 1) % 1 < share
    return pcn.propose(kernel, chains, noise, jnp.where(is_on, is_due, pcn.betas(kernel, noise)))
