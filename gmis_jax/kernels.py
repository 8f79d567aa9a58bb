"""Covariance kernels. Any other function of two points serves as well."""

import abc
import dataclasses
from typing import Any

import numpy as np

from ._base.checks import positive_number

__all__ = ["Exponential", "Matern", "SquaredExponential"]


class _Isotropic(abc.ABC):
    """variance · correlation(r / length), where r is the Euclidean distance."""

    length: float
    variance: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, positive_number(name, value))

    @abc.abstractmethod
    def _correlation(self, scaled: np.ndarray) -> np.ndarray: ...

    def _at_distance(self, distance: np.ndarray) -> np.ndarray:
        return self.variance * self._correlation(distance / self.length)

    def __call__(self, x: Any, y: Any) -> float:
        distance = np.linalg.norm(np.subtract(np.asarray(x, float), np.asarray(y, float)))
        return float(self._at_distance(np.asarray(distance)))


@dataclasses.dataclass(frozen=True)
class Exponential(_Isotropic):
    """variance · exp(−r / length): continuous fields that are nowhere smooth."""

    length: float
    variance: float = 1.0

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        return np.exp(-scaled)


@dataclasses.dataclass(frozen=True)
class SquaredExponential(_Isotropic):
    """variance · exp(−r² / 2 length²): infinitely smooth fields."""

    length: float
    variance: float = 1.0

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * scaled**2)


@dataclasses.dataclass(frozen=True)
class Matern(_Isotropic):
    """variance · 2^(1−ν)/Γ(ν) · z^ν K_ν(z), with z = √(2ν) r / length and ν = `nu` ≤ 50."""

    nu: float
    length: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu > 50:
            raise ValueError(
                f"`nu` must be at most 50, but got {self.nu:g}. Use SquaredExponential, its limit."
            )

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        z = np.sqrt(2 * self.nu) * scaled
        polynomial = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(self.nu)
        if polynomial is not None:
            return np.polyval(polynomial, z) * np.exp(-z)
        from scipy.special import gammaln, kve

        with np.errstate(all="ignore"):
            log_value = self.nu * np.log(z / 2) + np.log(2 * kve(self.nu, z)) - z - gammaln(self.nu)
        # The Bessel function overflows near z = 0 and gives up for huge z.
        return np.where(np.isfinite(log_value), np.exp(np.minimum(log_value, 0)), z < 1)
