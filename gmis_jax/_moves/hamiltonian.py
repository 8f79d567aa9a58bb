"""A Hamiltonian trajectory about one component, N(m, Σ), with one solve at its end.

The component's own flow is an exact rotation of (ξ − m, v). Only the rest of the log posterior
gives kicks, so the step does not shrink with the mesh, and a trajectory with no kick is pCN. The
map is reversible and keeps volume under any gradient: a wrong one costs acceptance, and nothing
else.

This is split Hamiltonian Monte Carlo (Beskos et al., 2011; Shahbaba et al., 2014).
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from .._geometry.gradients import Gradient
from .._mixture.density import choose, log_terms, stretched
from .._solves import devices
from .interface import Noise, Offer
from .particles import Particles, with_leading
from .transition import Kernel

# A trajectory has diverged if it implies a change in the tempered log-likelihood of this much, and
# 1 more for each informed direction. Its end is not shown to the model.
_DIVERGED = 50.0
# So often the component is chosen by its weight, which lets a chain leave the one that it is in.
_BY_WEIGHT = 0.25
# So often the steps are up to ten times shorter, which frees a chain from a funnel's neck.
_CAREFUL = 0.1
# The least factor on the length of the other trajectories.
SHORTEST_USUAL = 0.6


class Flight(NamedTuple):
    chosen: jax.Array
    centre: jax.Array
    step: jax.Array
    offset: jax.Array
    velocity: jax.Array


def propose(kernel: Kernel, chains: Particles, noise: Noise) -> Offer:
    return trajectory(kernel, chains, noise)[0]


def trajectory(kernel: Kernel, chains: Particles, noise: Noise) -> tuple[Offer, jax.Array]:
    """Follow a trajectory from each chain, and offer its end.

    Also returns the part of the log odds that is due to the choice of component.
    """

    bare = kernel._replace(gradient=None)

    def leapfrog(_: int, flight: Flight) -> Flight:
        flight = _rotated(flight)
        _, gradient = devices.shared(operator.call, kernel.gradient, flight.centre + flight.offset)
        return _kicked(bare, flight, gradient)

    flight = jax.lax.fori_loop(0, kernel.leaps, leapfrog, _launched(bare, chains, noise))
    return _landed(bare, chains, noise, flight)


def trajectory_on_host(
    kernel: Kernel, chains: Particles, noise: Noise, gradient: Gradient
) -> tuple[Offer, jax.Array]:
    """Do as `trajectory` does, with a `gradient` that JAX cannot trace."""
    flight = _launched(kernel, chains, noise)
    for _ in range(int(kernel.leaps)):
        flight = _rotated(flight)
        flight = _kicked(kernel, flight, gradient(flight.centre + flight.offset)[1])
    return _landed(kernel, chains, noise, flight)


def _scaled(kernel: Kernel, chosen: jax.Array, rows: jax.Array, power: int) -> jax.Array:
    """Multiply each row by the root of its `chosen` component's covariance, raised to `power`."""
    mixture = kernel.mixture._replace(stds=kernel.mixture.stds**power)
    return with_leading(stretched(mixture, chosen, rows[:, : mixture.means.shape[1]]), rows)


@jax.jit
def _launched(kernel: Kernel, chains: Particles, noise: Noise) -> Flight:
    """Choose each chain's component, step and initial velocity."""
    chosen = choose(_log_choices(kernel, chains.log_terms), noise.pick)
    centre = with_leading(kernel.mixture.means[chosen], jnp.zeros_like(chains.coefficients))
    step = (kernel.path_length * jitter(noise.size) / kernel.leaps)[:, None]
    velocity = _scaled(kernel, chosen, noise.normal, 1)
    return Flight(chosen, centre, step, chains.coefficients - centre, velocity)


@jax.jit
def _rotated(flight: Flight) -> Flight:
    """Follow the component's own flow for half a step."""
    *_, step, offset, velocity = flight
    cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)
    return flight._replace(
        offset=cos * offset + sin * velocity, velocity=cos * velocity - sin * offset
    )


@jax.jit
def _kicked(kernel: Kernel, flight: Flight, gradient: jax.Array) -> Flight:
    """Kick the velocity, and rotate on to the end of the leapfrog step."""
    chosen, centre, step, offset, velocity = flight
    slope = kernel.temperature * gradient - centre - offset
    # The root is applied twice, since 1 + (s² − 1) would round a small variance s² away.
    velocity += step * (_scaled(kernel, chosen, _scaled(kernel, chosen, slope, 1), 1) + offset)
    return _rotated(flight._replace(velocity=velocity))


@jax.jit
def _landed(
    kernel: Kernel, chains: Particles, noise: Noise, flight: Flight
) -> tuple[Offer, jax.Array]:
    """Offer the flight's end, or its start if it diverged. Returns what `trajectory` does."""
    mixture, leading, start = kernel.mixture, kernel.mixture.means.shape[1], chains.coefficients
    (chosen, centre, _, offset, velocity), before = flight, _log_choices(kernel, chains.log_terms)
    momentum = _scaled(kernel, chosen, velocity, -1)
    end = centre + offset
    energies = (noise.normal - momentum) * (noise.normal + momentum) + (start - end) * (start + end)
    released = 0.5 * jnp.sum(energies, axis=1)
    # The test is the same in both directions, so the move stays reversible.
    is_sound = jnp.abs(released) < _DIVERGED + jnp.sum(jnp.maximum(1 - mixture.stds**2, 0))
    end = jnp.where(is_sound[:, None], end, start)

    terms = log_terms(mixture, end[:, :leading])
    new, old = (logsumexp(t + kernel.log_bias, axis=-1) for t in (terms, chains.log_terms))
    choice = jnp.take_along_axis(_log_choices(kernel, terms) - before, chosen[:, None], 1)[:, 0]
    return Offer(end, jnp.where(is_sound, released + choice + (new - old), -jnp.inf)), choice


def jitter(uniform: jax.Array) -> jax.Array:
    """The factor on a trajectory's length, which keeps it from being in step with any period."""
    usual = SHORTEST_USUAL + 0.8 * (uniform - _CAREFUL) / (1 - _CAREFUL)
    return jnp.where(uniform > _CAREFUL, usual, SHORTEST_USUAL * 0.1 ** (1 - uniform / _CAREFUL))


def _log_choices(kernel: Kernel, terms: jax.Array) -> jax.Array:
    """The odds of each fitted component. A defensive one would be no guide to the step."""
    bias = jnp.where(kernel.modes >= 0, kernel.log_bias, -jnp.inf)
    local, overall = (jax.nn.softmax(odds + bias) for odds in (terms, kernel.mixture.log_weights))
    return jnp.log((1 - _BY_WEIGHT) * local + _BY_WEIGHT * overall)
