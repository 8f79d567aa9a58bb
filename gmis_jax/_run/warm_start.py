"""Let exact warm-up go on from an emulator's posterior, in place of tempering."""

import jax
import numpy as np

from .._base.batching import joined
from .._base.random import key_words
from .._emulator import rounds
from .._emulator.likelihood import quadratic_of
from .._evaluation.states import States
from .._geometry import training
from .._geometry.surrogate import Surrogate
from .._warmup.branch_state import Progress
from .._warmup.handover import HandedFit, Handover
from .._warmup.reports import Origin
from .._warmup.rounds.mixing import CHAINS
from .._warmup.solve_store import LEADING
from .emulated_draws import Converter
from .emulation import Outcome

# The emulator's draws on whose predictions the first surrogate is trained. They cost no solve.
_EXAMPLES, _PASSES = 16_384, 4


def from_emulator(
    progress: Progress, outcome: Outcome, converter: Converter, key: np.ndarray
) -> Progress:
    """With the emulator's Gaussians, chains at its draws, and a surrogate that mimics it."""
    model, _, belief, *_ = outcome
    evaluator, reduction, chains = model.evaluator, model.reduction, []
    leading = min(evaluator.unknowns.dimension, LEADING)
    (link,) = evaluator.links
    # An error above the noise would mislead the trajectories, and plain steps then do better.
    is_guide = belief.fit.squared_error < model.sizes[0] and not belief.fit.likelihood.exact
    count = _EXAMPLES if link and is_guide else CHAINS
    points = rounds.fresh_points(belief, count, key_words(key, 0))
    for number, start in enumerate(range(0, CHAINS, reduction.batch)):
        rows = points[:CHAINS][start : start + reduction.batch]
        coefficients = reduction.coefficients(rows, key, number)
        chains.append(jax.device_get(evaluator(coefficients).at(coefficients)))
    states: States = joined(chains)
    if not (works := np.isfinite(states.branches[:, 0])).any():
        return progress
    mixture = reduction.in_coefficients(belief.population.mixture, leading)
    surrogate = _mimic(outcome, converter, points, leading, key) if link and is_guide else None
    fit = HandedFit(0, mixture, 1.0, chains=states.take(works), surrogate=surrogate)
    return progress._replace(handed=Handover(fits=(fit,)), current=None, origin=Origin.EMULATOR)


def _mimic(
    outcome: Outcome, converter: Converter, points: np.ndarray, leading: int, key: np.ndarray
) -> Surrogate | None:
    """Of the emulator, in the directions that its metric weighs most."""
    model, _, belief, *_ = outcome
    (link,), dtype = model.links, points.dtype
    features = converter.predictions(belief.fit, points).features(slice(None)).astype(dtype)
    axes = np.linalg.eigh(belief.metric)[1].T[::-1][: training.MAX_INPUTS].astype(dtype)
    basis = model.reduction.leading_coefficients(axes, leading).astype(dtype)
    scales = None if link.is_least_squares else quadratic_of(link, features).scales
    generator = np.random.default_rng(key_words(key, 1))
    return training.trained(None, basis, points @ axes.T, features, _PASSES, generator, scales)
