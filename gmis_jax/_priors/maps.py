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
        """Return a map to values of order 1, which any precision holds, and their float64 unit."""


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


class TwoScaleMap(Map):
    """A Fourier map of the `short` waves, and a few long ones that are summed directly.

    `turns[a]` holds the cosines and sines of the long waves along axis a.
    """

    short: FourierMap
    amplitudes: Float[Array, "*long"]
    coefficient_of_frequency: Int[Array, "*long"]
    turns: tuple[Float[Array, "2 _ _"], ...]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        def summed(spectrum: jax.Array, basis: Array) -> jax.Array:
            # The axis that is done goes to the end, so after the last they are in order again.
            return jnp.tensordot(spectrum, basis, (1, 0), precision="highest")

        chosen = coefficients.at[:, self.coefficient_of_frequency].get(mode="promise_in_bounds")
        *others, (last_cos, last_sin) = self.turns
        real, imaginary = self.amplitudes * chosen, None
        for cos, sin in others:
            turned = summed(real, cos), summed(real, sin)
            if imaginary is not None:
                turned = turned[0] - summed(imaginary, sin), turned[1] + summed(imaginary, cos)
            real, imaginary = turned
        long = summed(real, last_cos + last_sin)
        if imaginary is not None:
            long += summed(imaginary, last_cos - last_sin)
        return long.reshape(len(coefficients), -1) + self.short(coefficients)

    def normalised(self) -> tuple[Map, np.ndarray]:
        def amplitudes(two_scale: TwoScaleMap) -> tuple[Array, Array]:
            return two_scale.amplitudes, two_scale.short.amplitudes

        unit = np.asarray(np.linalg.norm([np.linalg.norm(part) for part in amplitudes(self)]))
        return eqx.tree_at(amplitudes, self, replace_fn=lambda part: part / unit), unit


def waves(
    amplitudes: Array, coefficients: Array, index: Array, shape: tuple[int, ...]
) -> Float[Array, "row point"]:
    spectrum = amplitudes * coefficients.at[:, index].get(mode="promise_in_bounds")
    field = jnp.fft.rfft(spectrum)[..., : shape[-1]]
    if (found := field.shape[-1]) < shape[-1]:
        # Beyond half of the period, the transform of real numbers mirrors itself.
        mirrored = field[..., index.shape[-1] - shape[-1] + 1 : index.shape[-1] - found + 1]
        field = jnp.concatenate([field, mirrored[..., ::-1].conj()], axis=-1)
    for axis, length in enumerate(shape[:-1], start=1):
        field = jnp.fft.fft(field, axis=axis)[(slice(None),) * axis + (slice(length),)]
    return (field.real + field.imag).reshape(len(coefficients), -1)
