"""Linear maps from a batch of whitened coefficients ξ to flattened, centred fields."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array, matmul


class Map(eqx.Module):
    @abc.abstractmethod
    def __call__(
        self, coefficients: Float[Array, "row coefficient"]
    ) -> Float[Array, "row point"]: ...

    @abc.abstractmethod
    def normalised(self) -> tuple["Map", np.ndarray]:
        """A map to values of order 1, which any precision can hold, and their float64 unit."""


apply_map = jax.jit(lambda field_map, coefficients: field_map(coefficients))


class DenseMap(Map):
    modes: Float[Array, "coefficient point"]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        return matmul(coefficients, self.modes)

    def normalised(self) -> tuple[Map, np.ndarray]:
        unit = np.sqrt(np.einsum("ij,ij->j", self.modes, self.modes))
        modes = np.empty(self.modes.shape, jnp.result_type(float))
        return DenseMap(np.divide(self.modes, np.where(unit > 0, unit, 1), modes)), unit


class DiagonalMap(Map):
    std: Float[Array, " point"]

    def __call__(self, coefficients: Float[Array, "row point"]) -> Float[Array, "row point"]:
        return coefficients * self.std

    def normalised(self) -> tuple[Map, np.ndarray]:
        return DiagonalMap(np.ones(len(self.std))), np.asarray(self.std)


class FourierMap(Map):
    """A Hartley transform on a periodic grid, cropped to the field's own `shape`."""

    amplitudes: Float[Array, "*frequency"]
    coefficient_of_frequency: Int[Array, "*frequency"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        return waves(self.amplitudes, coefficients, self.coefficient_of_frequency, self.shape)

    def normalised(self) -> tuple[Map, np.ndarray]:
        unit = np.asarray(np.linalg.norm(self.amplitudes))
        return FourierMap(self.amplitudes / unit, self.coefficient_of_frequency, self.shape), unit


def waves(
    amplitudes: Array, coefficients: Array, index: Array, shape: tuple[int, ...]
) -> Float[Array, "row point"]:
    spectrum = amplitudes * coefficients.at[:, index].get(mode="promise_in_bounds")
    field = jnp.fft.rfft(spectrum)[..., : shape[-1]]
    for axis, length in enumerate(shape[:-1], start=1):
        field = jnp.fft.fft(field, axis=axis)[(slice(None),) * axis + (slice(length),)]
    return (field.real + field.imag).reshape(len(coefficients), -1)
