"""Measure each local move's progress for each solve, tune its size, and choose among them."""

import math
from collections.abc import Sequence

import numpy as np

from .._geometry.surrogate import Surrogate
from .._moves.hamiltonian import SHORTEST_USUAL
from .._moves.transition import Steps
from .._moves.trial import Trace
from . import tuning
from .knowledge import Move

# The weight of the past in a moving average, for each step.
_MEMORY = 0.75
PATHS = ("gradient", "surrogate")


def new_move(name: str) -> Move:
    return Move(name, math.pi / 2, 0.5) if name in PATHS else Move(name, 0.5)


def leaps(move: Move) -> int:
    return int(np.clip(round(move.size / move.leap), 1, _most_leaps(move)))


def cost(move: Move, gradient_cost: int) -> int:
    return 1 + gradient_cost * leaps(move) * (move.name == "gradient")


def progress(move: Move) -> float:
    """In a step, among the slowest quarter of the directions. An independent draw makes 1."""
    return float(np.sort(move.jumps)[: math.ceil(len(move.jumps) / 4)].mean())


def rate(move: Move, gradient_cost: int) -> float:
    """The effective draws for each solve.

    A move that is blind to the slope is seldom accepted just where the weight is high, and the
    chain then stands still for long. Short trials miss that. For log-normal weights it costs a jump
    about the square of its acceptance rate, and a step as far as it is a jump.
    """
    made = min(progress(move), 1.5)
    if move.name not in PATHS:
        made *= 1 - min(made / max(move.acceptance, 1e-9), 1) * (1 - move.acceptance**2)
    return made / (2 - made) / cost(move, gradient_cost)


def best(moves: Sequence[Move], gradient_cost: int, is_final: bool) -> Move:
    paths = [move for move in moves if move.name in PATHS]
    if is_final and any(progress(move) > tuning.WORKING_PATHS for move in paths):
        moves = paths
    return max(moves, key=lambda move: rate(move, gradient_cost))


def on_trial(moves: Sequence[Move], gradient_cost: int, is_final: bool, chains: int) -> Move | None:
    """A move whose trial in this round is due, if it could win or the frozen kernel needs it.

    Jumps come first and are always tried, since they alone link the modes.
    """
    leader = best(moves, gradient_cost, is_final)
    steps = {"jump": 1, "gradient": 3, "surrogate": tuning.NEW_EXAMPLES / chains}
    for move in sorted(moves, key=lambda own: own.name != "jump"):
        could_win = 1 / cost(move, gradient_cost) > rate(leader, gradient_cost)
        is_wanted = could_win or move is leader or move.name == "jump"
        is_wanted |= is_final and (move.name == "pcn" or leader.name not in PATHS)
        if is_wanted and move.steps < steps.get(move.name, tuning.TRIAL):
            return move
    return None


def for_new_round(moves: Sequence[Move], is_final: bool) -> tuple[Move, ...]:
    """Every move is tried again, but on the way a step is excused while paths do far better."""
    surrogate = max((progress(move) for move in moves if move.name == "surrogate"), default=0)
    return tuple(
        move
        if move.name in ("pcn", "sweep") and not is_final and 10 * progress(move) < surrogate
        else move._replace(steps=0)
        for move in moves
    )


def steps_of(move: Move, surrogate: Surrogate | None) -> Steps:
    if move.name not in PATHS:
        return Steps(move.size, tuning.STEP_SPREAD, sweeps=move.name == "sweep")
    own = surrogate if move.name == "surrogate" else None
    return Steps(path_length=move.size, surrogate=own, leaps=leaps(move), uses_gradient=own is None)


def tuned(move: Move, trace: Trace, squares: np.ndarray) -> Move:
    """After steps whose proposals made these scaled square jumps, (step, chain, direction)."""
    steps, acceptance = len(trace.chance), float(trace.chance.mean())
    squares = np.where(trace.chance[:, :, None] > 0, squares, 0)
    jumps = np.minimum(np.mean(trace.chance[:, :, None] * squares, axis=(0, 1)), 2)
    past = _MEMORY**steps * (move.acceptance > 0)
    if move.steps and move.jumps.shape == jumps.shape:
        jumps = past * move.jumps + (1 - past) * jumps
    average = past * move.acceptance + (1 - past) * acceptance
    move = move._replace(jumps=jumps, acceptance=average, steps=move.steps + steps)
    gain = min(1.5, trace.chance.size / tuning.CHAINS)
    if move.name not in PATHS:
        size = move.size * math.exp(gain * (acceptance - tuning.STEP_ACCEPTANCE))
        return move._replace(size=min(size, tuning.LARGEST_STEP))
    ideal, margin = _accuracy(trace)
    leap = min(move.leap * math.exp(gain * max(margin, -0.5)), 1.0)
    growth = 0.2 * gain * _gain_by_length(move, trace, squares) if ideal > 0.5 else 0.0
    # A path that mirrors the state does nothing for variances and tails.
    is_mirroring = progress(move) > tuning.OVERSHOOT * move.acceptance
    # Unless a direction lags, as along a ridge. On longer paths the jitter blurs the mirror.
    is_mirroring &= move.jumps.min() > tuning.LAGGING * progress(move)
    # Shorter paths stay closer to what a surrogate has seen.
    is_in_doubt = acceptance < tuning.STEP_ACCEPTANCE * ideal and move.size > math.pi / 2
    if is_mirroring or is_in_doubt:
        growth = -0.1 * gain
    size = min(move.size * math.exp(growth), tuning.LONGEST_PATH, _most_leaps(move) * leap)
    return move._replace(size=max(size, leap), leap=leap)


def _accuracy(trace: Trace) -> tuple[float, float]:
    """The acceptance that the leaps' error leaves, and how far they could grow."""
    usual = trace.ideal[trace.jitter > SHORTEST_USUAL]
    has_failed = usual < tuning.FAILED
    if has_failed.sum() >= 0.9 * len(usual):
        return 0.0, -1.0
    # Paths that fail outright come from where the posterior is stiffest, and a chain would stick.
    # But if the rest are all but exact, they have hit a bound, and no shorter leap would help.
    ideal = float(usual[~has_failed].mean())
    by_failures = max(
        0.15 * (1 - has_failed.mean() / tuning.FAILING_PATHS), 5 * (ideal - tuning.EXACT)
    )
    return ideal, min(ideal - tuning.LEAP_ACCEPTANCE, by_failures)


def _gain_by_length(move: Move, trace: Trace, squares: np.ndarray) -> float:
    """The slope of the slowest directions' log effective draws against the log length of the paths,
    less that of their cost. A surrogate's paths cost no solves, but do cost time."""
    # A soft minimum, so that one slow direction outweighs hundreds of fast ones.
    slowness = ((move.jumps.min() + 1e-9) / (move.jumps + 1e-9)) ** 10
    lengths = np.log(np.ravel(trace.jitter))
    weights = (trace.chance.ravel() + 1e-9) * (lengths > math.log(SHORTEST_USUAL)) + 1e-12
    jumps = (squares @ slowness).ravel() / slowness.sum()
    (_, slope), (_, spread) = np.cov(jumps, lengths, aweights=weights, ddof=0)
    elasticity = slope / spread / (np.average(jumps, weights=weights) + 1e-9)
    price = 1.0 if move.name == "gradient" else 0.5
    return float(np.clip(elasticity * 2 / (2 - min(move.jumps.min(), 1)) - price, -1, 1))


def _most_leaps(move: Move) -> int:
    return tuning.MOST_LEAPS if move.name == "gradient" else tuning.MOST_FREE_LEAPS
