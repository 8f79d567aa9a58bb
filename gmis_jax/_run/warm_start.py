"""Let exact warm-up go on from an emulator's posterior, in place of tempering."""

import functools

import jax
import numpy as np

from .._base.batching import in_batches
from .._base.random import key_words
from .._emulator import rounds
from .._emulator.emulation import Outcome
from .._emulator.field_draws import draws_to_solve, mixture_in_coefficients
from .._emulator.likelihood import EmulatedLikelihood, quadratic_of
from .._geometry import training
from .._geometry.surrogate import Surrogate
from .._warmup.branch_state import Progress
from .._warmup.handover import HandedFit, Handover
from .._warmup.reports import Origin
from .._warmup.rounds.mixing import CHAINS
from .._warmup.solve_store import LEADING

# The emulator's draws on whose predictions the first surrogate is trained. They cost no solve.
_EXAMPLES = 16_384
# The passes of that training.
_PASSES = 4

_predict = jax.jit(EmulatedLikelihood.predict)


def from_emulator(progress: Progress, outcome: Outcome, key: np.ndarray) -> Progress:
    """Give warm-up the emulator's Gaussians, chains at its draws, and a surrogate of it."""
    model, _, belief, *_ = outcome
    evaluator, fit, mixture = model.evaluator, belief.fit, belief.population.mixture
    leading = min(evaluator.unknowns.dimension, LEADING)
    (link,) = evaluator.links
    # An error above the noise would mislead the trajectories, and plain steps then do better. With
    # an unknown length or variance, the emulator's inputs are not linear in the coefficients.
    is_accurate = fit.squared_error < model.sizes[0]
    is_guide = link and is_accurate and not (fit.likelihood.exact or belief.hyperposterior)
    points = rounds.fresh_points(belief, _EXAMPLES if is_guide else CHAINS, key_words(key, 0))
    generator = np.random.default_rng(key)
    coefficients = draws_to_solve(fit, mixture, belief.hyperposterior, points[:CHAINS], generator)
    states = evaluator.states_at(coefficients, min(model.prior.rows, CHAINS))
    if not (works := np.isfinite(states.branches[:, 0])).any():
        return progress
    surrogate = _mimic(outcome, points, leading, key) if is_guide else None
    mixture = mixture_in_coefficients(fit, mixture, leading)
    handed = HandedFit(0, mixture, 1.0, chains=states.take(works), surrogate=surrogate)
    return progress._replace(handed=Handover(fits=(handed,)), current=None, origin=Origin.EMULATOR)


def _mimic(outcome: Outcome, points: np.ndarray, leading: int, key: np.ndarray) -> Surrogate | None:
    """Train a surrogate of the emulator, in the directions that its inputs weigh most."""
    model, fit = outcome.model, outcome.belief.fit
    (link,), dtype = model.links, points.dtype
    outputs = in_batches(functools.partial(_predict, fit.likelihood), points, CHAINS)
    features = fit.features(outputs).astype(dtype)
    axes = np.linalg.svd(fit.subspace.to_inputs)[0].T[: training.MAX_INPUTS].astype(dtype)
    basis = axes @ fit.subspace.basis[:, :leading]
    scales = None if link.is_least_squares else quadratic_of(link, features).scales
    generator = np.random.default_rng(key_words(key, 1))
    return training.trained(None, basis, points @ axes.T, features, _PASSES, generator, scales)
