"""Measure each local move's progress for each solve, tune its size, and choose among them."""

import math
from collections.abc import Sequence

import numpy as np

from ..._geometry.surrogate import Surrogate
from ..._moves.hamiltonian import SHORTEST_USUAL
from ..._moves.transition import Steps
from ..._moves.trial import Trace
from ..branch_state import Move
from .mixing import CHAINS

# The moves that follow trajectories, named by where their gradient comes from.
HAMILTONIAN = ("gradient", "surrogate")
# A move's steps in its trial.
TRIAL = 4
# Some pCN steps must stay short, for they are what frees a chain from a thin tail. So their sizes
# spread over this factor.
STEP_SPREAD = 2.0
# The largest size that a step is tuned to.
_LARGEST_STEP = 0.8
# The best acceptance rate of a random walk. A network's trajectories aim at it too, since the
# rejected ones still teach it.
_STEP_ACCEPTANCE = 0.25
# The best acceptance rate of leapfrog.
_LEAPFROG_ACCEPTANCE = 0.8
# A trajectory has failed outright if its chance is below this.
_FAILED = 0.01
# The share that may do so. About as much of the posterior lies in necks that are too thin for the
# leapfrog step.
_FAILING_SHARE = 0.01
# If the other trajectories accept more, the failures are not the leapfrog's doing.
_EXACT = 0.98
# Trajectories that make this much progress are preferred at temperature 1, since no other move
# enters a neck, and progress cannot show what is never visited.
_WORKING = 0.1
# A trajectory's square jump at most, against an independent draw's. Its squares then correlate by
# 0.1.
_OVERSHOOT = 1.3
# Against the slowest quarter of the directions: one that is slower is so by more than noise.
_LAGGING = 0.7
# A trajectory's length in sd, at most.
_LONGEST = 16.0
# Its steps with the model's gradient, at most.
_MOST_STEPS = 256
# Its steps with a network's gradient, at most.
_MOST_FREE_STEPS = 48
# The weight of the past in a moving average, for each step.
_MEMORY = 0.75


def new_move(name: str) -> Move:
    return Move(name, math.pi / 2, 0.5) if name in HAMILTONIAN else Move(name, 0.5)


def leapfrog_steps(move: Move) -> int:
    return int(np.clip(round(move.size / move.leapfrog_step), 1, _most_steps(move)))


def cost(move: Move, gradient_cost: int) -> int:
    return 1 + gradient_cost * leapfrog_steps(move) * (move.name == "gradient")


def progress(move: Move) -> float:
    """The mean square jump in the slowest quarter of the directions. An independent draw's is 1."""
    return float(np.sort(move.square_jumps)[: math.ceil(len(move.square_jumps) / 4)].mean())


def rate(move: Move, gradient_cost: int) -> float:
    """The effective draws for each solve.

    A move that is blind to the slope is seldom accepted just where the weight is high, and the
    chain then stands still for long. Short trials miss that. For log-normal weights it costs an
    independence proposal about the square of its acceptance rate, and a long step nearly as much.
    A network is blind to its own error, which counts against it if the model has a gradient.
    """
    made = min(progress(move), 1.5)
    if move.name not in HAMILTONIAN or (move.name == "surrogate" and gradient_cost):
        made *= 1 - min(made / max(move.acceptance, 1e-9), 1) * (1 - move.acceptance**2)
    return made / (2 - made) / cost(move, gradient_cost)


def best(moves: Sequence[Move], gradient_cost: int, is_final: bool) -> Move:
    """Return the move that gains most for each solve. Working trajectories win if `is_final`."""
    hamiltonian = [move for move in moves if move.name in HAMILTONIAN]
    if is_final and any(progress(move) > _WORKING for move in hamiltonian):
        moves = hamiltonian
    return max(moves, key=lambda move: rate(move, gradient_cost))


def on_trial(
    moves: Sequence[Move], gradient_cost: int, is_final: bool, example_steps: float
) -> Move | None:
    """A move whose trial in this round is due, if it could win or the frozen kernel needs it.

    Independence proposals come first and are always tried, since they alone link the modes. A
    network's trajectories take `example_steps`, which give it new solves to learn from.
    """
    leader = best(moves, gradient_cost, is_final)
    steps = {"independence": 1, "gradient": 3, "surrogate": example_steps}
    for move in sorted(moves, key=lambda candidate: candidate.name != "independence"):
        could_win = 1 / cost(move, gradient_cost) > rate(leader, gradient_cost)
        is_wanted = could_win or move is leader or move.name == "independence"
        is_wanted |= is_final and (move.name == "pcn" or leader.name not in HAMILTONIAN)
        if is_wanted and move.steps < steps.get(move.name, TRIAL):
            return move
    return None


def for_new_round(moves: Sequence[Move], is_final: bool) -> tuple[Move, ...]:
    """Every move is tried again, but on the way a step is excused if a network does far better."""
    surrogate = max((progress(move) for move in moves if move.name == "surrogate"), default=0)
    return tuple(
        move
        if move.name in ("pcn", "sweep") and not is_final and 10 * progress(move) < surrogate
        else move._replace(steps=0)
        for move in moves
    )


def steps_of(move: Move, surrogate: Surrogate | None) -> Steps:
    if move.name not in HAMILTONIAN:
        return Steps(move.size, STEP_SPREAD, sweeps=move.name == "sweep")
    guide = surrogate if move.name == "surrogate" else None
    return Steps(
        path_length=move.size,
        surrogate=guide,
        leaps=leapfrog_steps(move),
        uses_gradient=guide is None,
    )


def tuned(move: Move, trace: Trace, squares: np.ndarray) -> Move:
    """Tune a move's size, after proposals that made these `squares`, (step, chain, direction)."""
    steps, acceptance = len(trace.chance), float(trace.chance.mean())
    squares = np.where(trace.chance[:, :, None] > 0, squares, 0)
    jumps = np.minimum(np.mean(trace.chance[:, :, None] * squares, axis=(0, 1)), 2)
    past = _MEMORY**steps * (move.acceptance > 0)
    if move.steps and move.square_jumps.shape == jumps.shape:
        jumps = past * move.square_jumps + (1 - past) * jumps
    average = past * move.acceptance + (1 - past) * acceptance
    move = move._replace(square_jumps=jumps, acceptance=average, steps=move.steps + steps)
    gain = min(1.5, trace.chance.size / CHAINS)
    if move.name not in HAMILTONIAN:
        size = move.size * math.exp(gain * (acceptance - _STEP_ACCEPTANCE))
        return move._replace(size=min(size, _LARGEST_STEP))
    ideal, margin = _accuracy(trace)
    step = min(move.leapfrog_step * math.exp(gain * max(margin, -0.5)), 1.0)
    growth = 0.2 * gain * _gain_by_length(move, trace, squares) if ideal > 0.5 else 0.0
    # A trajectory that mirrors the state does nothing for variances and tails.
    is_mirroring = progress(move) > _OVERSHOOT * move.acceptance
    # Unless a direction lags, as along a ridge. On longer ones the jitter blurs the mirror.
    is_mirroring &= move.square_jumps.min() > _LAGGING * progress(move)
    # Shorter trajectories stay closer to what a surrogate has seen.
    is_in_doubt = acceptance < _STEP_ACCEPTANCE * ideal and move.size > math.pi / 2
    if is_mirroring or is_in_doubt:
        growth = -0.1 * gain
    size = min(move.size * math.exp(growth), _LONGEST, _most_steps(move) * step)
    return move._replace(size=max(size, step), leapfrog_step=step)


def _accuracy(trace: Trace) -> tuple[float, float]:
    """The acceptance that the leapfrog's error leaves, and how far its step could grow."""
    usual = trace.ideal[trace.jitter > SHORTEST_USUAL]
    has_failed = usual < _FAILED
    if has_failed.sum() >= 0.9 * len(usual):
        return 0.0, -1.0
    # Those that fail outright come from where the posterior is stiffest, and a chain would stick.
    # But if the rest are all but exact, they have hit a bound, and no shorter step would help.
    ideal = float(usual[~has_failed].mean())
    by_failures = max(0.15 * (1 - has_failed.mean() / _FAILING_SHARE), 5 * (ideal - _EXACT))
    return ideal, min(ideal - _LEAPFROG_ACCEPTANCE, by_failures)


def _gain_by_length(move: Move, trace: Trace, squares: np.ndarray) -> float:
    """How much the slowest directions gain from longer trajectories, less what those cost.

    Both are slopes against the log length. A network's trajectories cost no solves, but cost time.
    """
    # A soft minimum, so that one slow direction outweighs hundreds of fast ones.
    slowness = ((move.square_jumps.min() + 1e-9) / (move.square_jumps + 1e-9)) ** 10
    lengths = np.log(np.ravel(trace.jitter))
    weights = (trace.chance.ravel() + 1e-9) * (lengths > math.log(SHORTEST_USUAL)) + 1e-12
    jumps = (squares @ slowness).ravel() / slowness.sum()
    (_, slope), (_, spread) = np.cov(jumps, lengths, aweights=weights, ddof=0)
    elasticity = slope / spread / (np.average(jumps, weights=weights) + 1e-9)
    price = 1.0 if move.name == "gradient" else 0.5
    return float(np.clip(elasticity * 2 / (2 - min(move.square_jumps.min(), 1)) - price, -1, 1))


def _most_steps(move: Move) -> int:
    return _MOST_STEPS if move.name == "gradient" else _MOST_FREE_STEPS
