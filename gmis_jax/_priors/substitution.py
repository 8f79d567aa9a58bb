"""u = A u + B ξ, solved block by block: a sparse factor in a form that fills a device.

Each block of points is a linear function of earlier points, plus noise of its own. The blocks of a
step do not depend on each other, so they are one batched product.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array, matmul
from .maps import Map


class Block(NamedTuple):
    """One block of equations, u[targets] = weights @ u[sources] + root @ ξ[targets]."""

    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    root: np.ndarray


class Stage(NamedTuple):
    """Steps of one shape. Their targets take consecutive slots, and padding holds zeros."""

    sources: Int[Array, "step block source"]
    weights: Float[Array, "step block target source"]
    roots: Float[Array, "step block target target"]


class SubstitutionMap(Map):
    stages: tuple[Stage, ...]
    point_of_slot: Int[Array, " slot"]
    slot_of_point: Int[Array, " point"]
    unit: Float[Array, " point"]

    def __call__(self, coefficients: Float[Array, "row point"]) -> Float[Array, "row point"]:
        # With the rows last, each gather reads memory in one piece.
        noise, rows = coefficients.T[self.point_of_slot], len(coefficients)
        parts = [
            matmul(stage.roots, noise[start:stop].reshape(*stage.roots.shape[:3], rows))
            for stage, start, stop in self._spans()
        ]
        right = jnp.concatenate([part.reshape(-1, rows) for part in parts])
        # JAX's own transpose of the loop would copy the whole field at every step.
        field = jax.lax.custom_linear_solve(
            self._residual, right, lambda _, b: self._solved(b), lambda _, b: self._solved(b, True)
        )
        return field[self.slot_of_point].T * self.unit

    def normalised(self) -> tuple["SubstitutionMap", np.ndarray]:
        parts = (self.stages, self.point_of_slot, self.slot_of_point, np.ones(len(self.unit)))
        return SubstitutionMap(*parts), np.asarray(self.unit)

    def on_host(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the map in NumPy and float64."""
        field = coefficients.T[self.point_of_slot].astype(float)
        for slots, (sources, weights, roots) in self._steps():
            here = field[slots].reshape(*roots.shape[:2], -1)
            here[:] = roots @ here + weights @ field[sources]
        return field[self.slot_of_point].T * self.unit

    def transposed_on_host(self, fields: np.ndarray) -> np.ndarray:
        field = np.zeros((len(self.point_of_slot), len(fields)))
        field[self.slot_of_point] = (fields * self.unit).T
        for slots, (sources, weights, roots) in self._steps()[::-1]:
            here = field[slots].reshape(*roots.shape[:2], -1)
            pushed, here[:] = weights.mT @ here, roots.mT @ here
            # Only the padding repeats a source within a block.
            for slots_read, part, is_used in zip(sources, pushed, weights.any(axis=1), strict=True):
                field[slots_read[is_used]] += part[is_used]
        return field[self.slot_of_point].T

    def _steps(self) -> list[tuple[slice, Any]]:
        """Return the slots of each step's targets, and its part of a `Stage`."""
        steps = [step for stage in self.stages for step in zip(*stage, strict=True)]
        edges = np.cumsum([0, *(np.prod(roots.shape[:2]) for *_, roots in steps)])
        return list(zip(map(slice, edges, edges[1:]), steps, strict=True))

    def _spans(self) -> list[tuple[Stage, int, int]]:
        edges = np.cumsum([0, *(np.prod(stage.roots.shape[:3]) for stage in self.stages)]).tolist()
        return list(zip(self.stages, edges, edges[1:], strict=False))

    def _residual(self, field: jax.Array) -> jax.Array:
        parts = [matmul(stage.weights, field[stage.sources]) for stage in self.stages]
        return field - jnp.concatenate([part.reshape(-1, field.shape[1]) for part in parts])

    def _solved(self, field: jax.Array, is_transposed: bool = False) -> jax.Array:
        def step(field: jax.Array, inputs: Any) -> tuple[jax.Array, None]:
            start, sources, weights = inputs
            blocks, targets, _ = weights.shape
            here = jax.lax.dynamic_slice_in_dim(field, start, blocks * targets)
            if is_transposed:
                pushed = matmul(weights.mT, here.reshape(blocks, targets, -1))
                return field.at[sources].add(pushed), None
            here += matmul(weights, field[sources]).reshape(here.shape)
            return jax.lax.dynamic_update_slice_in_dim(field, here, start, 0), None

        for stage, start, stop in self._spans()[:: -1 if is_transposed else 1]:
            starts = np.arange(start, stop, (stop - start) // len(stage.roots))
            field, _ = jax.lax.scan(step, field, (starts, *stage[:2]), reverse=is_transposed)
        return field


def substitution(stages: Sequence[Sequence[Sequence[Block]]], unit: np.ndarray) -> SubstitutionMap:
    """Pack the blocks of each step of each stage, given in the order of solving, into a map."""
    slot_of_point, points, packed = np.zeros(len(unit), np.int32), [], []
    dtype, start = jnp.result_type(float), 0
    for steps in stages:
        blocks = [(i, j, block) for i, step in enumerate(steps) for j, block in enumerate(step)]
        size = max(len(block.targets) for *_, block in blocks)
        reach = max(1, *(len(block.sources) for *_, block in blocks))
        shape = (len(steps), max(map(len, steps)))
        targets, sources = np.zeros((*shape, size), np.int32), np.zeros((*shape, reach), np.int32)
        weights, roots = (np.zeros((*shape, size, width), dtype) for width in (reach, size))
        for i, j, block in blocks:
            count, before = len(block.targets), len(block.sources)
            targets[i, j, :count], sources[i, j, :before] = (
                block.targets,
                slot_of_point[block.sources],
            )
            weights[i, j, :count, :before], roots[i, j, :count, :count] = block.weights, block.root
            slot_of_point[block.targets] = start + (i * shape[1] + j) * size + np.arange(count)
        start += targets.size
        points.append(targets.ravel())
        packed.append(Stage(sources, weights, roots))
    return SubstitutionMap(tuple(packed), np.concatenate(points), slot_of_point, unit)
