"""Draws, solves and densities, as the phases need them."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.arrays import Array
from .._base.batching import in_batches, lengthened
from .._base.random import key_words
from .._base.weights import usable
from .._evaluation.evaluator import Evaluations, Evaluator
from .._evaluation.states import States
from .._mixture.components import Components
from .._mixture.density import Capacity, log_terms, pack
from .._moves.jump import propose_batch
from . import tuning
from .handover import Solves

_DENSITY_ROWS = 2048


def capacity(head: int) -> Capacity:
    """Room for any likely mixture, so that none compiles anew, unless that takes much memory."""
    rows = 1 << int(np.log2(max(tuning.PADDING_VALUES / head, 4)))
    return Capacity(components=min(rows, 64), directions=min(max(rows, 16), 2048))


def pool_size(dimension: int) -> int:
    return tuning.POOL * (1 + (dimension <= tuning.SMALL_SPACE))


def proposed(evaluator: Evaluator, proposal: Components, key: np.ndarray, batch: int) -> jax.Array:
    mixture = pack(proposal, capacity(proposal.head))
    return propose_batch(mixture, key_words(key, 0), batch, evaluator.unknowns.dimension)[0]


def drawn(
    evaluator: Evaluator, proposal: Components, key: np.ndarray, batch: int, batches: int = 1
) -> Iterator[tuple[jax.Array, Evaluations]]:
    mixture = pack(proposal, capacity(proposal.head))
    for number in range(batches):
        own = key_words(key, number)
        coefficients, _ = propose_batch(mixture, own, batch, evaluator.unknowns.dimension)
        yield coefficients, evaluator(coefficients)


def solves_of(coefficients: Array, solved: Evaluations) -> Solves:
    is_long = coefficients.shape[1] > tuning.HEAD
    heads = coefficients[:, : tuning.HEAD] if is_long else coefficients
    return Solves(heads, solved.branches, solved.residuals)


def latest(parts: tuple[Any, ...], sizes: list[int], room: int) -> tuple[Any, ...]:
    """As many of the last parts as fit in `room`."""
    return parts[-max(int(np.sum(np.cumsum(sizes[::-1]) <= room)), 1) :]


def values_of(log_likelihoods: Array) -> np.ndarray:
    values = usable(np.asarray(log_likelihoods))
    return np.where(values > -np.inf, np.clip(values, tuning.LOWEST, -tuning.LOWEST), values)


def solved_at(evaluator: Evaluator, points: np.ndarray, batch: int) -> States:
    """Any number of fields, from their leading coefficients."""
    points = lengthened(points, evaluator.unknowns.dimension, evaluator.unknowns.dtype)
    return evaluator.states_at(points, batch)


def completed(heads: np.ndarray, length: int, generator: np.random.Generator) -> np.ndarray:
    """With new draws from the prior for the coefficients that were not kept."""
    tails = generator.standard_normal((len(heads), length - heads.shape[1]), heads.dtype)
    return np.hstack([heads, tails])


def terms_at(components: Components, points: np.ndarray) -> np.ndarray:
    """log w_j dμ_j/dμ0, (row, component)."""
    function = functools.partial(log_terms, pack(components, capacity(components.head)))
    return in_batches(function, points, _DENSITY_ROWS)[:, : len(components.weights)].astype(float)
