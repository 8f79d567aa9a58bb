"""Recognise the problem that a checkpoint belongs to."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.weights import usable
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._methods.method import Method
from .._mixture.proposal import Proposal
from .._priors.unknowns import Unknowns
from .._storage.nesting import Arrays, in_order, numbered
from .._warmup.plan import Plan
from .store import Keeper

_PROBED_POINTS, _PROBED_CHAINS = 256, 8
# Chains are solved in batches of another shape, and a sharp likelihood magnifies the rounding.
_ROUNDING_AT_DRAWS = 0.05
# The solves that measure a model's own noise, and how many of its sd a saved value may be off. A
# chain holds on to a lucky value.
_REPEATS, _OWN_NOISE = 12, 10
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
    """The group `problem` of a checkpoint."""
    unknowns = evaluator.unknowns
    settings = {
        "precision": str(unknowns.dtype),
        "prior_shape": (unknowns.layout.names, unknowns.layout.shapes, unknowns.dimension),
        "branch_weights": [float(branch.weight) for branch in evaluator.branches],
        "method": type(method).__name__,
        "seed": plan.seed.tolist(),
        "chains": plan.chains,
        "keep": (keeper.reduces, keeper.layout.names, keeper.layout.shapes),
        "extras": [own for own in evaluator.assessment.traced_extras if own],
        "options": options_of(method),
    }
    noises = [term.noise for term in evaluator.assessment.structure.terms if term.noise]
    return {
        "settings": json.dumps(settings, default=float),
        **numbered(
            "data", (n.observations.flat.reshape(n.observations.values.shape) for n in noises)
        ),
        **numbered("noise", (noise.fingerprint() for noise in noises)),
        "witnesses": references and _probed(references, unknowns, keeper, plan.batch),
    }


def options_of(method: Method) -> dict[str, Any]:
    return {name: _as_json(value) for name, value in vars(method).items()}


def _as_json(option: Any) -> Any:
    """Starts stand by their number, since the rounding of their coefficients varies."""
    if isinstance(option, Proposal):
        return option.weights.tolist()
    return len(option) if isinstance(option, np.ndarray) else option


def _probed(references: States, unknowns: Unknowns, keeper: Keeper, batch: int) -> Arrays:
    """What the prior and `keep` make of some solved states, since functions cannot be compared."""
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


def in_likelihood(groups: dict[str, Any], evaluator: Evaluator, batch: int) -> Iterator[Difference]:
    """Solve again at a checkpoint's first fields, at its failures and at its chains' states."""
    fits = [fit.get("chains") for fit in in_order(groups.get("fits", {}))]
    chains = groups.get("chains") or groups.get("kernel", {}).get("start")
    probes = [
        ("field", groups["problem"]["witnesses"], None, 1e-3),
        ("failure", groups["problem"].get("failures"), None, _ROUNDING_AT_DRAWS),
        *(("draw", own, _PROBED_CHAINS, _ROUNDING_AT_DRAWS) for own in (chains, *fits)),
    ]
    for kind, saved, count, tolerance in probes:
        if not saved or not len(then := saved["branches"][:count]):
            continue
        now = evaluator.probe(saved["coefficients"][:count], batch)
        rounding = max(1000 * np.finfo(now.dtype).eps, 1e-6)
        # A failure and an impossible field give the same posterior.
        differs = ~np.isclose(usable(now), usable(then), rounding, tolerance)
        if differs.any() and evaluator.is_external:
            differs &= ~_is_within_own_noise(
                saved["coefficients"][:count], then, now, evaluator, batch
            )
        if differs.any():
            yield Difference(f"likelihood at a saved {kind}", then[differs][0], now[differs][0])


def _is_within_own_noise(
    coefficients: np.ndarray, then: np.ndarray, now: np.ndarray, evaluator: Evaluator, batch: int
) -> np.ndarray:
    """A black box may have noise of its own, which shows when it solves the same fields again."""
    if np.array_equal(usable(now), usable(evaluator.probe(coefficients, batch))):
        return np.zeros(then.shape, bool)
    rows = np.tile(coefficients, (_REPEATS, 1))
    repeats = np.ma.masked_invalid(evaluator.probe(rows, batch).reshape(_REPEATS, *then.shape))
    is_near = np.abs(then - repeats.mean(axis=0)) <= _OWN_NOISE * repeats.std(axis=0)
    # Whether such a model fails is itself a matter of chance.
    return np.ma.filled(is_near, False) | ~np.isfinite(then)


def _agree(
    then: np.ndarray | None, now: np.ndarray | None, tolerance: float, slack: Any = 0
) -> bool:
    if then is None or now is None or then.shape != now.shape:
        return False
    floor = 1e-3 * np.abs(np.nan_to_num(then)).max(initial=0)
    return np.allclose(now, then, tolerance, tolerance * floor + slack, equal_nan=True)
