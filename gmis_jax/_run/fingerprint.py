"""Recognise the problem that a checkpoint belongs to."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.weights import usable
from .._methods.method import Method
from .._mixture.proposal import Proposal
from .._priors.unknowns import Unknowns
from .._solves.evaluator import Evaluator
from .._solves.sameness import (
    FOR_SAVED_DRAWS,
    Reading,
    find_change,
    name_extras,
    scale_tolerances,
    tolerances_by_spread,
)
from .._solves.states import States
from .._storage.nesting import Arrays, in_order, numbered
from .._warmup.plan import Plan
from .store import Keeper

_PROBED_POINTS = 256
_LOG_LIKELIHOOD = "likelihood"
# How far it may be off at the first fields, and at a draw. Draws were solved in batches of another
# shape, and a sharp likelihood magnifies the rounding.
_AT_FIELDS = 1e-3
_AT_DRAWS = 0.05
_LABELS = {
    "precision": "precision",
    "prior_shape": "prior's shape",
    "branch_weights": "likelihood's branches",
    "mean": "prior's mean",
    "offsets": "prior's covariance",
    "kept": "`keep`",
    "extras": "shape of the extras",
}


class Difference(NamedTuple):
    what: str
    then: Any = None
    now: Any = None


def fingerprint(
    method: Method, evaluator: Evaluator, plan: Plan, keeper: Keeper, references: States | None
) -> dict[str, Any]:
    """Return the group `problem` of a checkpoint."""
    unknowns = evaluator.unknowns
    settings = {
        "precision": str(unknowns.dtype),
        "prior_shape": (unknowns.layout.names, unknowns.layout.shapes, unknowns.dimension),
        "branch_weights": [float(branch.weight) for branch in evaluator.branches],
        "method": type(method).__name__,
        "seed": plan.seed.tolist(),
        "chains": plan.chains,
        "keep": (keeper.reduces, keeper.layout.names, keeper.layout.shapes),
        "extras": [shapes for shapes in evaluator.assessment.traced_extras if shapes],
        "options": options_of(method),
    }
    noises = [term.noise for term in evaluator.assessment.structure.terms if term.noise]
    return {
        "settings": json.dumps(settings, default=float),
        **numbered(
            "data", (n.observations.flat.reshape(n.observations.values.shape) for n in noises)
        ),
        **numbered("noise", (noise.fingerprint() for noise in noises)),
        "witnesses": references and _probe_prior(references, unknowns, keeper, plan.batch),
    }


def options_of(method: Method) -> dict[str, Any]:
    return {name: _as_json(value) for name, value in vars(method).items()}


def _as_json(option: Any) -> Any:
    """Return an option in a form that JSON can hold.

    Starts stand by their number, since the rounding of their coefficients varies.
    """
    if isinstance(option, Proposal):
        return option.weights.tolist()
    return len(option) if isinstance(option, np.ndarray) else option


def _probe_prior(references: States, unknowns: Unknowns, keeper: Keeper, batch: int) -> Arrays:
    """Return what the prior and `keep` make of solved states, as functions cannot be compared."""
    latents = unknowns.latents_at(references.coefficients, batch)
    kept = keeper.kept(latents[None])
    mean, fields = np.split(unknowns.in_units(np.vstack([0 * latents[:1], latents]), np), [1])
    mean = mean[0]
    every = math.ceil(fields.shape[1] / _PROBED_POINTS)
    return references._asdict() | {
        "mean": mean[::every],
        "offsets": (fields - mean)[:, ::every],
        "kept": np.zeros(0) if kept is None else np.asarray(kept),
    }


def in_settings(then: dict[str, Any], now: dict[str, Any]) -> Iterator[Difference]:
    old, new = (json.loads(problem["settings"]) for problem in (then, now))
    old_options, new_options = old.pop("options"), new.pop("options")
    # Before version 3, no model had any.
    old.setdefault("extras", [])
    # Approximate and exact draws go on from each other's solves.
    new_options.pop("exact", None)
    for name, value in new.items():
        if old[name] != value:
            yield Difference(_LABELS.get(name, f"`{name}`"), old[name], value)
    # An option that is newer than the file has no say.
    for name, value in new_options.items():
        if old_options.get(name, value) != value:
            yield Difference(f"method's `{name}`", old_options[name], value)
    for name in sorted((then.keys() | now.keys()) - {"settings", "witnesses", "failures"}):
        if not _agree(then.get(name), now.get(name), 1e-12):
            yield Difference(name.rstrip("0123456789"), then.get(name), now.get(name))


def in_probes(then: Arrays, now: Arrays) -> Iterator[Difference]:
    for name in ("mean", "offsets", "kept"):
        # Version 1 took the offsets from fields that had been rounded.
        rounding = np.finfo(then[name].dtype).eps * np.abs(then["mean"]) if name == "offsets" else 0
        if not _agree(then[name], now[name], 1e-3, rounding):
            yield Difference(_LABELS[name])


def in_likelihood(groups: dict[str, Any], evaluator: Evaluator) -> Iterator[Difference]:
    """Solve a checkpoint's witnesses again, with one of its failures and one of its draws."""
    problem, fits = groups["problem"], in_order(groups.get("fits", {}))
    chains = [groups.get("chains"), groups.get("kernel", {}).get("start")]
    chains += [fit.get("chains") for fit in reversed(fits)]
    saved = {
        "field": _select_states(problem["witnesses"], 2),
        "failure": _select_states(problem.get("failures"), 1),
        "draw": _select_states(next(filter(None, chains), None), 1),
    }
    probes = [(kind, state) for kind, states in saved.items() for state in states]
    found = evaluator.probe(np.vstack([state.coefficients for _, state in probes]))
    expected = [_to_reading(state, evaluator) for _, state in probes]
    tolerances = scale_tolerances(tolerances_by_spread(expected), FOR_SAVED_DRAWS)
    for row, (kind, state) in enumerate(probes):
        sizes = np.abs(np.nan_to_num(state.branches[0], posinf=0, neginf=0))
        rounding = max(1000 * np.finfo(found.branches.dtype).eps, 1e-6) * sizes
        tolerances[_LOG_LIKELIHOOD] = rounding + (_AT_DRAWS if row else _AT_FIELDS)

        def solve_again(_: int, coefficients: Any = state.coefficients) -> Reading:
            return _to_reading(evaluator.probe(coefficients), evaluator)

        now = _to_reading(found.take(np.array([row])), evaluator)
        again = solve_again if evaluator.is_external else None
        if change := find_change([expected[row]], [now], tolerances, again):
            yield Difference(f"{change.name} at a saved {kind}", change.then, change.now)


def _select_states(group: Arrays | None, count: int) -> list[States]:
    """Return the first states of a saved `group`, one by one."""
    if not group:
        return []
    states = States.bare(group["coefficients"], group["branches"], group.get("outputs"))
    return [states.take(np.array([row])) for row in range(min(count, len(states.branches)))]


def _to_reading(state: States, evaluator: Evaluator) -> Reading:
    """Return what a solved state shows.

    A failure and an impossible field give the same posterior. Older files may lack extras.
    """
    assessment, values = evaluator.assessment, usable(np.asarray(state.branches[0], float))
    reading = {_LOG_LIKELIHOOD: values}
    if state.outputs.shape[1] == assessment.output_size and np.isfinite(values).any():
        columns = assessment.flat_extras(np.asarray(state.outputs[0])).astype(float)
        for extras in assessment.split_extras(columns):
            for name, values in name_extras(extras).items():
                reading[name] = np.append(reading.get(name, []), values)
    return reading


def _agree(
    then: np.ndarray | None, now: np.ndarray | None, tolerance: float, slack: Any = 0
) -> bool:
    if then is None or now is None or then.shape != now.shape:
        return False
    floor = 1e-3 * np.abs(np.nan_to_num(then)).max(initial=0)
    return np.allclose(now, then, tolerance, tolerance * floor + slack, equal_nan=True)
