"""A run's parts as the groups of a checkpoint, and back."""

from typing import Any

import numpy as np

from .._emulator import solves as emulated
from .._emulator.emulation import Emulation, round_key
from .._emulator.version_3_points import Version3Points
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components
from .._mixture.watched import Tails
from .._moves.particles import Particles, Record
from .._moves.transition import Steps
from .._priors.unknowns import Unknowns
from .._solves.states import States
from .._storage.nesting import in_order, numbered
from .._warmup.handover import HandedFit, Handover, Round, Solves
from .._warmup.outcome import Frozen, Shortfall
from .._warmup.plan import Plan
from .drawing import Drawn
from .running_moments import Moments
from .store import Store

Group = dict[str, Any]
_KERNEL_FIGURES = (
    "thinning",
    "smallest_basin",
    "is_revisable",
    "revisions",
    "efficiency",
    "warm_up_budget",
)
_CHAIN_FIGURES = ("tried", "accepted", "pending", "due", "dropped")


def of_kernel(frozen: Frozen) -> Group:
    kernel = {
        "mixture": frozen.components.as_arrays(),
        "start": frozen.start._asdict(),
        "shortfall_codes": np.array([code for code, _ in frozen.shortfalls], str),
        "shortfall_reached": np.array([reached for _, reached in frozen.shortfalls], float),
        "probes": frozen.probes and frozen.probes._asdict(),
        "tails": frozen.tails and frozen.tails._asdict(),
        **{name: getattr(frozen, name) for name in _KERNEL_FIGURES},
    }
    if frozen.steps is None:
        return kernel
    steps = frozen.steps._asdict()
    surrogate = steps.pop("surrogate")
    return kernel | {"steps": steps, "surrogate": surrogate and surrogate.as_arrays()}


def to_kernel(kernel: Group) -> Frozen:
    steps = Steps(**kernel["steps"], surrogate=_surrogate(kernel)) if "steps" in kernel else None
    codes, reached = kernel["shortfall_codes"].tolist(), kernel["shortfall_reached"].tolist()
    return Frozen(
        Components.from_arrays(kernel["mixture"]),
        States.bare(**kernel["start"]),
        steps=steps,
        shortfalls=tuple(map(Shortfall, codes, reached)),
        probes=States.bare(**kernel["probes"]) if "probes" in kernel else None,
        tails=Tails(**kernel["tails"]) if "tails" in kernel else None,
        **{name: kernel[name] for name in _KERNEL_FIGURES if name in kernel},
    )


def of_drawn(drawn: Drawn, draws: Record) -> Group:
    chains = drawn.chains._asdict() | {name: getattr(drawn, name) for name in _CHAIN_FIGURES}
    del chains["log_terms"], chains["fields"]
    return {"chains": chains, "moments": drawn.moments._asdict(), "draws": draws._asdict()}


def to_drawn(groups: Group, private: Group, draws: int) -> Drawn:
    """Restore the draws and the chains from a checkpoint's groups.

    What the `private` group lacks of the chains is computed before the next move.
    """
    chains, length = groups["chains"], groups["draws"]["accepted"].shape[1]
    states = States.bare(*map(chains.get, States._fields))
    fields, terms = (private.get(name, states.branches[:, :0]) for name in ("fields", "log_terms"))
    particles = Particles(states.coefficients, fields, *states[1:], terms)
    store = Store.from_record(Record(**groups["draws"]), draws)
    figures = {name: chains[name] for name in _CHAIN_FIGURES if name in chains}
    return Drawn(particles, Moments(**groups["moments"]), store, length, **figures)


def of_emulation(state: Emulation) -> Group:
    emulator = state.solves._asdict() | {"closed_at": state.closed_at, "inherited": state.inherited}
    return {"emulator": emulator, "slopes": [slopes._asdict() for slopes in state.slopes]}


def to_emulation(groups: Group, unknowns: Unknowns, plan: Plan) -> Emulation | None:
    if not (saved := groups.get("emulator")):
        return None
    solves = emulated.Solves(*map(saved.get, emulated.Solves._fields))
    slopes = tuple(emulated.Slopes(**group) for group in in_order(groups.get("slopes", {})))
    state = Emulation(solves, slopes, saved["closed_at"], saved.get("inherited", 0))
    if "fields" in saved:
        return state
    return _restore_fields(
        state, saved["points"], unknowns, plan._replace(batch=groups["run"]["batch"])
    )


def _restore_fields(
    state: Emulation, points: np.ndarray, unknowns: Unknowns, plan: Plan
) -> Emulation:
    """Complete the `state` of version 3 from its `points`."""
    released, rounds, fields = Version3Points(unknowns), state.solves.rounds, []
    for number in np.unique(rounds).tolist():
        is_inherited = number in rounds[state.inherited_rows]
        key = None if is_inherited else round_key(plan, number, state.inherited)
        fields.append(released.to_fields(points[rounds == number], key, plan.batch))
    slopes = (
        part._replace(gradients=released.to_covectors(part.gradients)) for part in state.slopes
    )
    return state._replace(
        solves=state.solves._replace(fields=np.vstack(fields)), slopes=tuple(slopes)
    )


def of_handover(handover: Handover) -> Group:
    rounds = [
        {"heads": leading, "branches": branches, "proposal": proposal and proposal.as_arrays()}
        | numbered("residuals", residuals)
        for (leading, branches, residuals), proposal in handover.rounds
    ]
    fits = [
        fit._asdict()
        | {"components": None, "mixture": fit.components.as_arrays()}
        | {"chains": fit.chains and fit.chains._asdict()}
        | {"surrogate": fit.surrogate and fit.surrogate.as_arrays()}
        for fit in handover.fits
    ]
    return {"rounds": rounds, "fits": fits}


def to_handover(groups: Group) -> Handover:
    rounds, fits = (in_order(groups.get(name, {})) for name in ("rounds", "fits"))
    return Handover(tuple(map(_round, rounds)), tuple(map(_fit, fits)))


def _round(group: Group) -> Round:
    residuals = tuple(group.get(f"residuals{i}") for i in range(group["branches"].shape[1]))
    proposal = Components.from_arrays(group["proposal"]) if "proposal" in group else None
    return Round(Solves(group["heads"], group["branches"], residuals), proposal)


def _fit(group: Group) -> HandedFit:
    plain = {name: value for name, value in group.items() if not isinstance(value, dict)}
    return HandedFit(
        **plain,
        components=Components.from_arrays(group["mixture"]),
        chains=States.bare(**group["chains"]) if "chains" in group else None,
        surrogate=_surrogate(group),
    )


def _surrogate(group: Group) -> Surrogate | None:
    return Surrogate.from_arrays(group["surrogate"]) if "surrogate" in group else None
