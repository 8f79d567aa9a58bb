"""The adaptive independence sampler (Feng and Li, 2018)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, final

import jax
import numpy as np

from .._base.batching import padded
from .._base.checks import positive_number, whole_number
from .._base.conversion import real_array
from .._base.random import key_words
from .._mixture.clusters import Sample
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity, pack
from .._mixture.em import em
from .._mixture.kmeans import kmeans_by_bic
from .._mixture.modes import group_into_modes
from .._mixture.proposal import Proposal, check_proposal
from .._moves import blocks
from .._moves.transition import build_kernel
from .._priors.unknowns import Unknowns
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .._warmup.first_draws import search
from .._warmup.handover import HandedFit, Handover
from .._warmup.outcome import SEARCHING, Frozen, HistoryLine, Shortfall
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .method import Method

# Refits see a uniform sample of the history of this size, so their cost does not grow.
_HISTORY = 4096
_MAX_COMPONENTS = 8
# A slowly falling spectrum would otherwise set a K that no history could support.
_MAX_MODES = 200
# The prior's weight in each proposal. It bounds the weights, and lets a lost mode come back.
_PRIOR_SHARE = 0.01


class Adaptation(NamedTuple):
    """`history` samples the `seen` states of this stage; `fresh` of them came since the refit."""

    chains: States
    components: Components
    history: np.ndarray
    seen: int = 0
    fresh: int = 0
    stage: int = 0


@final
@dataclasses.dataclass(frozen=True)
class MixtureIS(Method):
    """The adaptive independence sampler with a mixture of Gaussians (Feng and Li, 2018).

    Each Gaussian is diagonal in the prior's modes.

    Args:
        components: Their number J. None chooses it by BIC, up to 8.
        fit: "kmeans" takes each cluster's moments. "em" and "gradient" go on from there to
            maximise the sample objective.
        refit_every: The draws between refits, over all chains.
        adapt_draws: The draws after which the proposal is frozen. They are not kept.
        temperatures: The powers λ of the likelihood in the pre-run, each for `refit_every` draws.
        informed_modes: The number K of modes to adapt. The rest are drawn from the prior.
        threshold: Sets K instead, as the first k with α_k / α_1 below it, up to 200. The
            default is 0.001.
        proposal: An earlier `Result.proposal`, to start from in place of the prior.
    """

    components: int | None = None
    fit: Literal["kmeans", "em", "gradient"] = "kmeans"
    refit_every: int = 1000
    adapt_draws: int = 50_000
    temperatures: Sequence[float] | None = None
    informed_modes: int | None = None
    threshold: float | None = None
    proposal: Proposal | None = None

    _STATE_TYPES = (Adaptation, States, Components, Gaussian)

    def __post_init__(self) -> None:
        for name, minimum in dict(
            components=1, refit_every=1, adapt_draws=0, informed_modes=1
        ).items():
            if getattr(self, name) is not None or name in ("refit_every", "adapt_draws"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))
        if self.components is not None and self.components > _HISTORY:
            raise ValueError(
                f"`components` is {self.components:,}, but the limit is {_HISTORY:,}, the draws "
                "that each fit sees. Lower it, or pass None to have it chosen."
            )
        if self.fit not in ("kmeans", "em", "gradient"):
            raise ValueError(f'`fit` must be "kmeans", "em" or "gradient", but got {self.fit!r}.')
        if self.threshold is not None:
            if self.informed_modes is not None:
                raise ValueError("Give `informed_modes` or `threshold`, not both: each sets K.")
            if positive_number("threshold", self.threshold) >= 1:
                raise ValueError(f"`threshold` must be below 1, but got {self.threshold}.")
        if self.temperatures is not None:
            powers = real_array("temperatures", self.temperatures).ravel()
            if powers[0] < 0 or powers[-1] > 1 or (np.diff(powers) < 0).any():
                raise ValueError(
                    f"`temperatures` must rise within [0, 1], but got {powers.tolist()}. They "
                    "are powers of the likelihood: try np.linspace(0, 1, 11)."
                )
            object.__setattr__(self, "temperatures", tuple(powers.tolist()))
        check_proposal(self.proposal)

    def _head(self, unknowns: Unknowns) -> int:
        """Return K, the number of the prior's leading modes that are adapted."""
        above = int(np.sum(unknowns.relative_eigenvalues >= (self.threshold or 1e-3)))
        return min(
            self.informed_modes or min(above + 1, _MAX_MODES), len(unknowns.relative_eigenvalues)
        )

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        given = 0 if self.proposal is None else len(self.proposal.weights)
        slots = max(self.components or _MAX_COMPONENTS, given) + 1
        return Capacity(slots, slots * self._head(unknowns))

    def _batch(self, largest: int) -> int:
        return math.ceil(self.refit_every / math.ceil(self.refit_every / largest))

    def _warm_up(
        self, state: Adaptation | None, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Adaptation | Frozen | None, HistoryLine]:
        if state is None:
            state, report = self._start(evaluator, plan, block), SEARCHING
            if state is None:
                return None, report
        else:
            state, report = self._advance(state, evaluator, plan, block)
        tempering = state.stage < len(self.temperatures or ())
        if not tempering and state.seen >= self.adapt_draws:
            return Frozen(state.components, state.chains), report
        if evaluator.spent + plan.batch <= plan.warm_up_budget:
            return state, report
        shortfall = Shortfall("warm_up_unfinished", state.seen / max(self.adapt_draws, 1))
        if tempering:
            shortfall = Shortfall("tempering_unfinished", self._temperature(state))
        return Frozen(state.components, state.chains, shortfalls=(shortfall,)), report

    def _hand_over(self, state: Adaptation) -> Handover:
        fit = HandedFit(-1, state.components, self._temperature(state), chains=state.chains)
        steps = state.seen // len(state.chains.branches)
        return Handover(fits=(fit._replace(steps=steps, visited=state.history),))

    def _take_over(
        self, handover: Handover, evaluator: Evaluator, plan: Plan, block: int
    ) -> Adaptation:
        (fit,) = handover.fits
        assert fit.chains is not None
        assert fit.visited is not None
        seen = fit.steps * len(fit.chains.branches)
        stage = sum(power < fit.temperature for power in self.temperatures or ())
        if seen >= self.refit_every:
            # No stage of the tempering lasts so long.
            stage = len(self.temperatures or ())
        return Adaptation(
            fit.chains, fit.components, fit.visited, seen, seen % self.refit_every, stage
        )

    def _temperature(self, state: Adaptation) -> float:
        return (*(self.temperatures or ()), 1.0)[state.stage]

    def _start(self, evaluator: Evaluator, plan: Plan, block: int) -> Adaptation | None:
        capacity = self._capacity(evaluator.unknowns, len(evaluator.branches))
        leading = self._head(evaluator.unknowns)
        components = Components.prior(leading)
        if self.proposal is not None:
            components = self.proposal._components_for(evaluator.unknowns, leading, plan.batch)
        found = search(evaluator, pack(components, capacity), plan, block, self.proposal is None)
        if found is None:
            return None
        rows = np.arange(plan.chains or DEFAULT_CHAINS) % len(found.branches)
        return Adaptation(
            found.take(rows), components, np.zeros((0, leading), found.coefficients.dtype)
        )

    def _advance(
        self, state: Adaptation, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Adaptation, HistoryLine]:
        tempering = state.stage < len(self.temperatures or ())
        temperature = self._temperature(state)
        count = len(state.chains.branches)
        due = self.refit_every - state.fresh
        if not tempering:
            due = min(due, self.adapt_draws - state.seen)
        steps = min(math.ceil(due / count), plan.batch // count)
        unknowns, key = evaluator.unknowns, plan.warm_up_key(block)
        capacity = self._capacity(unknowns, len(evaluator.branches))
        kernel = build_kernel(
            state.components, capacity, evaluator.branch_log_weights, temperature=temperature
        )
        chains = blocks.particles_at(state.chains, kernel.mixture, unknowns, plan.batch)
        chains, record, leading = blocks.take_independence_steps(
            evaluator, kernel, chains, key, plan.batch, range(steps)
        )
        accepted = np.asarray(record.accepted)[:steps]
        visited = _visited(state.chains.coefficients, np.asarray(leading), accepted)
        state = state._replace(
            chains=blocks.states_of(chains),
            history=_reservoir(state.history, state.seen, visited, plan.generator(block)),
            seen=state.seen + len(visited),
            fresh=state.fresh + len(visited),
        )
        if len(visited) >= due:
            fitted = self._refit(state.history, unknowns.relative_eigenvalues, key_words(key, 0))
            state = state._replace(components=fitted, fresh=0)
            if tempering:
                state = state._replace(history=state.history[:0], seen=0, stage=state.stage + 1)
        phase = "tempering" if tempering else "adapting"
        return state, HistoryLine(phase, temperature, float(accepted.mean()))

    def _refit(self, history: np.ndarray, eigenvalues: np.ndarray, key: np.ndarray) -> Components:
        leading, dtype = history.shape[1], history.dtype
        _, copy_of, copies = np.unique(history[:, 0], return_inverse=True, return_counts=True)
        columns = (history, np.full(len(history), 1 / len(history)), copies[copy_of])
        sample = Sample(*(padded(column, _HISTORY, 0, dtype) for column in columns))
        scales = np.sqrt(eigenvalues[:leading]).astype(dtype)
        memberships, count = kmeans_by_bic(
            sample, scales, key, self.components or 1, self.components or _MAX_COMPONENTS
        )
        clusters = em(
            sample, memberships, count, 30 if self.fit == "em" else 1, diagonal=True
        ).clusters
        if self.fit == "gradient":
            from .._mixture.objective import maximise_objective

            clusters = maximise_objective(sample, clusters)
        log_weights, means, variances, _ = (
            np.array(part, float) for part in jax.device_get(clusters)
        )
        used = np.flatnonzero(log_weights > -np.inf)
        gaussians = tuple(Gaussian(means[j], np.eye(leading), np.sqrt(variances[j])) for j in used)
        fitted = Components(np.exp(log_weights[used]), gaussians, group_into_modes(gaussians))
        guard = Components.prior(leading)._replace(modes=np.array([-1]))
        return Components.join([fitted, guard], [1 - _PRIOR_SHARE, _PRIOR_SHARE])


def _visited(start: np.ndarray, proposals: np.ndarray, accepted: np.ndarray) -> np.ndarray:
    """The leading coefficients of each chain's state after each step."""
    steps, count = accepted.shape
    offered = np.arange(count, (steps + 1) * count).reshape(steps, count)
    held = np.maximum.accumulate(np.where(accepted, offered, np.arange(count)), axis=0)
    return np.concatenate([start[:, : proposals.shape[1]], proposals])[held.ravel()]


def _reservoir(
    kept: np.ndarray, seen: int, new: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Update a uniform sample of `seen` rows to cover the `new` ones too.

    This is reservoir sampling (Vitter, 1985).
    """
    room = min(_HISTORY - len(kept), len(new))
    kept, new = np.concatenate([kept, new[:room]]), new[room:]
    slots = generator.integers(seen + room + 1 + np.arange(len(new)))
    kept[slots[slots < _HISTORY]] = new[slots < _HISTORY]
    return kept
