"""Problems of real size: fields on the unit square, with a Matérn 3/2 prior of mean 0.

Each truth is one prior draw. It and the data are simulated in NumPy, so that they depend neither
on gmis_jax nor on JAX's precision. The answers come from `large_reference.json`, and their `mean`
and `std` are flat, in the order of `field.ravel()`.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist
from scipy.special import gammaln

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax.problems._darcy import pressure

REFERENCE_FILE = Path(__file__).parent / "references/large_reference.json"


class SquareField(NamedTuple):
    axis: np.ndarray
    length: float
    variance: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axis), len(self.axis)

    def prior(self) -> gm.GaussianPrior:
        kernel = gm.kernels.Matern(1.5, self.length, self.variance)
        return gm.GaussianPrior.on_grid(kernel, (self.axis, self.axis))

    def cholesky(self) -> np.ndarray:
        """The lower factor of the flattened field's covariance."""
        points = np.stack(np.meshgrid(self.axis, self.axis, indexing="ij"), axis=-1).reshape(-1, 2)
        scaled = np.sqrt(3) * cdist(points, points) / self.length
        return np.linalg.cholesky(self.variance * (1 + scaled) * np.exp(-scaled))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return (self.cholesky() @ generator.standard_normal(self.axis.size**2)).reshape(self.shape)


def cell_centres(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


FIELDS = {
    "counts": SquareField(cell_centres(24), length=0.15, variance=1),
    "aquifer": SquareField(np.linspace(0, 1, 24), length=0.25, variance=1),
    "tomography": SquareField(cell_centres(32), length=0.2, variance=0.25),
}
NOISE_STD = {"aquifer": 0.005, "tomography": 0.01}


def counted() -> np.ndarray:
    generator = np.random.default_rng(0)
    return generator.poisson(2 * np.exp(FIELDS["counts"].draw(generator)))


def counts() -> cases.Case:
    """A Poisson count of mean 2 exp(u) in every cell."""
    field, data = FIELDS["counts"], counted()
    constants = data * np.log(2) - gammaln(data + 1)

    def log_likelihood(u: Any) -> Any:
        return jnp.sum(data * u - 2 * jnp.exp(u) + constants)

    return cases.Case(field.prior(), log_likelihood, stored_answer("counts"))


def aquifer() -> cases.Case:
    """The pressure in −∇·(eᵘ ∇p) = 10 at the wells (1/9, 2/9, …, 8/9)², with noise sd 0.005."""
    field, generator, noise = FIELDS["aquifer"], np.random.default_rng(0), NOISE_STD["aquifer"]
    wells = np.arange(1, 9) / 9
    to_wells = np.maximum(1 - np.abs(wells[:, None] - field.axis) / field.axis[1], 0)
    matrix = np.kron(to_wells, to_wells)
    exact = matrix @ sparse_pressure(field.draw(generator)).ravel()
    data = exact + noise * generator.standard_normal(len(exact))
    likelihood = gm.GaussianLikelihood(lambda u: _observe(matrix, pressure(u)), data, noise)
    return cases.Case(field.prior(), likelihood, stored_answer("aquifer"))


def tomography() -> cases.Case:
    """Travel times through the slowness exp(u) along 20 × 20 straight rays, with noise sd 0.01."""
    field, generator, noise = (
        FIELDS["tomography"],
        np.random.default_rng(0),
        NOISE_STD["tomography"],
    )
    ends, cells = cell_centres(20), len(field.axis)
    matrix = np.array([ray_lengths(source, end, cells).ravel() for source in ends for end in ends])
    exact = matrix @ np.exp(field.draw(generator)).ravel()
    data = exact + noise * generator.standard_normal(len(exact))
    likelihood = gm.GaussianLikelihood(lambda u: _observe(matrix, jnp.exp(u)), data, noise)
    return cases.Case(field.prior(), likelihood, stored_answer("tomography"))


LARGE: dict[str, Callable[[], cases.Case]] = {
    "counts": counts,
    "aquifer": aquifer,
    "tomography": tomography,
}


def stored_answer(name: str) -> cases.Answer:
    """NaN stands for whatever has no reference, so that no comparison with it can pass."""
    stored = json.loads(REFERENCE_FILE.read_text()) if REFERENCE_FILE.exists() else {}
    unknown = np.full(FIELDS[name].axis.size ** 2, np.nan)
    mean, std = (np.array(stored.get(name, {}).get(key, unknown)) for key in ("mean", "std"))
    return cases.Answer(mean, std, log_evidence=np.nan)


def sparse_pressure(log_permeability: np.ndarray) -> np.ndarray:
    """The five-point scheme of `pressure`, solved by SciPy in double precision."""
    nodes = len(log_permeability)
    identity = sparse.eye_array(nodes)
    difference = sparse.eye_array(nodes - 1, nodes, k=1) - sparse.eye_array(nodes - 1, nodes)
    edges = sparse.vstack([sparse.kron(difference, identity), sparse.kron(identity, difference)])
    conductances = np.exp(abs(edges) @ log_permeability.ravel() / 2)
    inside = np.pad(np.ones((nodes - 2, nodes - 2), bool), 1).ravel()
    edges = edges.tocsc()[:, inside]
    matrix = (edges.T @ sparse.diags_array(conductances) @ edges).tocsc()
    solution = spsolve(matrix, np.full(inside.sum(), 10 / (nodes - 1) ** 2))
    return np.pad(solution.reshape(nodes - 2, nodes - 2), 1)


def ray_lengths(source: float, receiver: float, cells: int) -> np.ndarray:
    """How far the ray from (0, source) to (1, receiver) runs in each cell."""
    lines, rise = np.linspace(0, 1, cells + 1), receiver - source
    crossings = np.clip((lines - source) / rise, 0, 1) if rise else []
    x = np.unique(np.concatenate([lines, crossings]))
    middles = (x[1:] + x[:-1]) / 2
    weights = np.diff(x) * np.hypot(1, rise)
    return np.histogram2d(middles, source + rise * middles, (lines, lines), weights=weights)[0]


def _observe(matrix: np.ndarray, field: Any) -> Any:
    # An accelerator's default precision would err by a visible share of the noise.
    return jnp.matmul(matrix, field.ravel(), precision="highest")
