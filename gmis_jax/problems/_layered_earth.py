"""The magnetotelluric response of a layered earth, by the impedance recursion (Wait, 1954)."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array

_MU_0 = 4e-7 * np.pi
# Twelve prior standard deviations each way. Within them, no contrast overflows float32.
_LOG_RESISTIVITY_RANGE = (-10.0, 14.0)
# A layer this many skin depths thick hides what lies below it, even in float64.
_OPAQUE = 20.0


@jax.jit
def response(log_resistivity: Array, thicknesses: Array, frequencies: Array) -> jax.Array:
    """Return ln(|Z|²/ωμ₀) at each frequency, then arg Z. The last layer is a half-space.

    Z ← z (Z + z t)/(z + Z t) upwards, with z = √(iωμ₀ρ) and t = tanh(h z/ρ). The recursion
    carries Z/z, which has no units and is 1 in a uniform earth.
    """
    ln_resistivity = np.log(10).item() * jnp.clip(log_resistivity, *_LOG_RESISTIVITY_RANGE)
    contrasts = jnp.exp(jnp.diff(ln_resistivity) / 2)
    skin_depths_at_1_hz = thicknesses * jnp.exp(-ln_resistivity[:-1] / 2) * (np.pi * _MU_0) ** 0.5
    root_frequencies = jnp.sqrt(frequencies)

    def climb(ratio: jax.Array, layer: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        contrast, skin_depths = layer
        below, t = contrast * ratio, _tanh_on_diagonal(skin_depths * root_frequencies)
        return (below + t) / (1 + below * t), None

    half_space = jnp.ones(len(frequencies), complex)
    ratio, _ = jax.lax.scan(climb, half_space, (contrasts, skin_depths_at_1_hz), reverse=True)
    return jnp.concatenate(
        [ln_resistivity[0] + 2 * jnp.log(jnp.abs(ratio)), np.pi / 4 + jnp.angle(ratio)]
    )


def _tanh_on_diagonal(x: jax.Array) -> jax.Array:
    """Return tanh((1 + i) x) for x ≥ 0, by the addition formula, with no growing exponential."""
    x = jnp.minimum(x, _OPAQUE)
    tanh, sin, cos = jnp.tanh(x), jnp.sin(x), jnp.cos(x)
    norm = cos**2 + (tanh * sin) ** 2
    return jax.lax.complex(tanh / norm, (1 - tanh**2) * sin * cos / norm)
