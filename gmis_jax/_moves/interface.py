"""What a move is: a pure function `propose(kernel, chains, noise)` that returns an `Offer`."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from .._base.arrays import Array
from .particles import Particles
from .transition import Kernel


class Noise(NamedTuple):
    """The random numbers of step number `step`. `pick` and `size` are uniform."""

    normal: Float[Array, "row coefficient"]
    pick: Float[Array, " row"]
    size: Float[Array, " row"]
    step: Int[Array, ""]


class Offer(NamedTuple):
    """`log_odds` is log μ(ξ') q(ξ | ξ') − log μ(ξ) q(ξ' | ξ), for the mixture μ."""

    coefficients: Float[Array, "row coefficient"]
    log_odds: Float[Array, " row"]


Move = Callable[[Kernel, Particles, Noise], Offer]
