"""Linear maps from a batch of whitened coefficients ξ to flattened, centred fields."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from .._base.arrays import Array


class DenseMap(eqx.Module):
    modes: Float[Array, "coefficient point"]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        return jnp.matmul(coefficients, self.modes, precision="highest")


class DiagonalMap(eqx.Module):
    std: Float[Array, " point"]

    def __call__(self, coefficients: Float[Array, "row point"]) -> Float[Array, "row point"]:
        return coefficients * self.std


class FourierMap(eqx.Module):
    """A Hartley transform on a periodic grid, cropped to the field's own `shape`."""

    amplitudes: Float[Array, "*frequency"]
    coefficient_of_frequency: Int[Array, "*frequency"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        spectrum = self.amplitudes * coefficients.at[:, self.coefficient_of_frequency].get(
            mode="promise_in_bounds"
        )
        waves = jnp.fft.rfft(spectrum)[..., : self.shape[-1]]
        for axis, length in enumerate(self.shape[:-1], start=1):
            waves = jnp.fft.fft(waves, axis=axis)[(slice(None),) * axis + (slice(length),)]
        return (waves.real + waves.imag).reshape(len(coefficients), -1)


LinearMap = DenseMap | DiagonalMap | FourierMap
