"""Translate between the tracks of `Auto`'s warm-up and a `Handover`."""

import operator

import jax
import numpy as np

from .._base.weights import normalised
from .._mixture.components import Components
from .._mixture.modes import group_into_modes
from . import population, rounds
from .clustering import MAX_CLUSTERS
from .context import Context
from .freeze import Learned
from .guidance import Lesson
from .handover import Fit, Handover, Round
from .refit import Fitted
from .target import Targets
from .track import Population, Rounds, Track
from .weighted_pool import Draws, Pool, Snapshots


def fit_of_learned(part: Learned) -> Fit:
    fit = Fit(part.branch, part.fitted, part.temperature, part.log_evidence)
    if part.steps is None:
        return fit
    return fit._replace(
        chains=part.states, step_size=part.steps.size, surrogate=part.steps.surrogate
    )


def fit_of_track(track: Track) -> Fit:
    fit, engine = Fit(track.pool.branch, track.fitted.unboosted, track.temperature), track.engine
    if isinstance(engine, Rounds):
        return fit
    fit = fit._replace(chains=engine.chains, step_size=engine.step_size, surrogate=engine.guide)
    if engine.lessons:
        visited, residuals = map(np.concatenate, zip(*engine.lessons, strict=True))
        fit = fit._replace(visited=visited, residuals=residuals)
    return fit._replace(steps=engine.earlier_steps + engine.steps)


def rounds_of(track: Track) -> list[Round]:
    """Those after the exploration."""
    pool, found = track.pool, []
    for source, size, end in zip(pool.rounds, pool.sizes, np.cumsum(pool.sizes), strict=True):
        solves = jax.tree.map(operator.itemgetter(slice(end - size, end)), pool.rows)
        if isinstance(source, Snapshots):
            found.append(Round(solves))
        elif source.first_block:
            found.append(Round(solves, source.components))
    return found + [Round(solves) for solves in track.pending]


def resumed_track(handover: Handover, pool: Pool, context: Context) -> Track:
    """The track that goes on from the fits of the pool's branch."""
    fits = [fit for fit in handover.fits if fit.branch == pool.branch]
    shares = normalised(np.array([fit.log_evidence for fit in fits])) + 1e-300
    components = Components.join([fit.components for fit in fits], shares.tolist())
    components = components.heaviest(MAX_CLUSTERS)
    fitted = Fitted.of(components._replace(modes=group_into_modes(components.gaussians)))
    # A pool must be able to give whole states, and cannot draw another warm-up's batches again.
    if context.capacity.head == context.evaluator.unknowns.dimension:
        for solves, proposal in handover.rounds[1:]:
            if proposal is not None:
                pool = pool.with_round(Draws(proposal, -1), solves, context)
    main = fits[0]
    track = Track(pool, fitted, main.temperature, Rounds(main.temperature, rounds.ROUND))
    if main.chains is None:
        return track
    chains = main.chains.take(np.arange(population.size(context)) % len(main.chains.branches))
    target = Targets(pool, fitted.components, context).at(main.temperature)
    track = population.start(track, target, context, chains)
    assert isinstance(track.engine, Population)
    engine = track.engine._replace(step_size=main.step_size or 0.5, guide=main.surrogate)
    if main.visited is not None and main.residuals is not None:
        engine = engine._replace(lessons=(Lesson(main.visited, main.residuals),))
    return track._replace(engine=engine)
