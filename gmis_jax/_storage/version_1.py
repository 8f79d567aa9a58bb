"""Migrations from version 1 of both formats. They use none of today's classes.

A version 1 checkpoint is a tree of that release's named tuples, read here as plain dicts.
"""

import json
import re
from typing import Any

import numpy as np

from .nesting import Arrays, decode_tree, flattened, numbered

_Tree = dict[str, Any]

# How each warning began, and how its remedy did.
_WARNINGS = {
    "interrupted": ("The run is incomplete: it was", "If it had"),
    "budget_ended": ("The run is incomplete: the budget", "Raise"),
    "tempering_unfinished": ("Tempering is|The budget ended warm-up before the temp", "Raise"),
    "warm_up_unfinished": ("The budget ended warm-up", "Raise"),
    "unfitted_peak": ("Warm-up found", "Raise"),
    "low_ess": ("The effective sample size", "Raise"),
    "high_rhat": ("The chains disagree", "Raise"),
    "heavy_tailed_weights": ("The importance weights", "Use the"),
    "unreliable_evidence": ("The log evidence", "Raise"),
    "many_failures": ("Many solves failed", "If such"),
    "branch_failed": ("Every solve of branch", "Call its"),
    "model_raised": ("The model failed on", "Check that"),
    "rounding": ("Log-likelihoods of size", "Switch to|Subtract"),
    "checkpoint_not_written": ("The `checkpoint`", "Free some"),
}
_WATCHED = 32
_SETTINGS = {
    "precision": "precision",
    "prior's shape": "prior_shape",
    "likelihood's branches": "branch_weights",
    **{f"`{name}`": name for name in ("method", "seed", "chains", "keep")},
}


def result_figures(figures: _Tree, groups: dict[str, Arrays]) -> _Tree:
    warnings = [_coded(text) for text in figures["warnings"]]
    newer: _Tree = {"num_derivatives": 0, "_why_no_derivatives": "", "_smallest_basin": None}
    points = (groups["details"].get(f"points{i}") for i in range(len(groups["field_mean"])))
    newer |= {"_misfits": {}, "_strain": None, "_covariance_error": 0.0, "hyperparameter_names": []}
    newer["axis_kinds"] = [None if mesh is None else [""] * mesh[0].size for mesh in points]
    data = groups.get("observed_data", {})
    newer["data_labels"] = {name: [False] * values.ndim for name, values in data.items()}
    return figures | {"warnings": warnings} | newer


def _coded(text: str) -> dict[str, str]:
    for code, (message, remedy) in _WARNINGS.items():
        pattern = f"((?:{message}).*?) ((?:{remedy}).*?)(?: (The first failure was:.*))?"
        if found := re.fullmatch(pattern, text, re.DOTALL):
            return {"code": code, "message": found[1], "remedy": found[2], "detail": found[3] or ""}
    # `Result.warnings` is a list, to which a user may have added.
    return {"code": "", "message": text, "remedy": "", "detail": ""}


def checkpoint_arrays(tree: _Tree, arrays: Arrays) -> Arrays:
    content = decode_tree(tree, arrays)
    run, history = content["run"], content["run"]["history"]
    groups = {
        "problem": _problem(content["settings"], content["witnesses"], content["probes"]),
        "run": {
            "batch": run["batch"],
            "block": run["block"],
            "recorded": 0,
            "is_first_release": True,
        },
        "counts": _counts(run["counts"]),
        "warm_up_counts": _counts(run["warm_up_counts"]),
        "history": {name: history[name] for name in history.dtype.names},
        **_stage(run["stage"] or {}, content["settings"]),
    }
    if (drawn := run["drawn"]) and content["draws"]:
        states = {name: drawn["chains"][name] for name in ("coefficients", "branches")}
        groups["chains"] = states | {"tried": drawn["tried"], "accepted": drawn["accepted"]}
        groups["chains"] |= {"pending": 0, "due": 0}
        ratios = content["draws"]["log_ratio"]
        unwatched = np.full((*ratios.shape, _WATCHED), np.nan, ratios.dtype)
        groups |= {
            "moments": drawn["moments"],
            "draws": content["draws"] | {"watched": unwatched, "outputs": unwatched[..., :0]},
        }
    return flattened(groups)


def _counts(old: _Tree) -> _Tree:
    zeros = np.zeros(len(old["failed_by_branch"]))
    on_prior = {"failed_on_prior": zeros, "finite_on_prior": zeros, "prior_draws": 0.0}
    return old | on_prior | {"gradients": 0, "derivatives": 0, "why_no_derivatives": ""}


def _problem(settings: _Tree, witnesses: _Tree | None, probes: _Tree) -> _Tree:
    options = {
        name.split("`")[1]: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in settings.items()
        if name.startswith("method's")
    }
    plain = {new: settings[old] for old, new in _SETTINGS.items()} | {"options": options}
    problem = {"settings": json.dumps(plain)}
    problem |= numbered("data", settings["data"]) | numbered("noise", settings["noise"])
    if witnesses is None:
        return problem
    mean, offsets, kept = (probes[n] for n in ("prior's mean", "prior's covariance", "`keep`"))
    return problem | {"witnesses": witnesses | {"mean": mean, "offsets": offsets, "kept": kept}}


def _stage(stage: _Tree, settings: _Tree) -> _Tree:
    if "thinning" in stage:
        return {"kernel": _kernel(stage)}
    if "exploration" in stage:
        return _auto(stage)
    if "beta" in stage:
        nothing = {"mean": np.zeros(1), "directions": np.zeros((0, 1)), "stds": np.zeros(0)}
        prior = {"weights": np.ones(1), "gaussians": [nothing], "modes": np.zeros(1, int)}
        progress = {"chains": stage["chains"], "steps": stage["steps"], "step_size": stage["beta"]}
        return {"fits": [_fit(-1, prior, 1.0) | progress]}
    if "history" in stage:
        temperature = (*(settings["method's `temperatures`"] or ()), 1.0)[stage["stage"]]
        steps = stage["seen"] // len(stage["chains"]["branches"])
        progress = {"chains": stage["chains"], "steps": steps, "visited": stage["history"]}
        return {"fits": [_fit(-1, stage["components"], temperature) | progress]}
    return {}


def _kernel(frozen: _Tree) -> _Tree:
    reached = (re.search(r"temperature (\S+) of 1", note) for note in frozen["notes"])
    kernel = {
        "mixture": _mixture(frozen["components"]),
        "start": frozen["start"],
        "thinning": frozen["thinning"],
        # A revision would drop saved draws.
        **{"smallest_basin": 1.0, "is_revisable": False, "revisions": 0},
        "shortfall_codes": np.array([_coded(note)["code"] for note in frozen["notes"]], str),
        "shortfall_reached": np.array([float(found[1]) if found else 0.0 for found in reached]),
    }
    if steps := frozen["steps"]:
        sizes = {name: steps[name] for name in ("size", "spread", "jump_probability", "sweeps")}
        # The earliest files of this version have no surrogate.
        kernel["steps"] = sizes | {"path_length": steps.get("glide_length", 0.0)}
        kernel["steps"] |= {"leaps": 10, "uses_gradient": False, "branch": -1}
        kernel["surrogate"] = _surrogate(steps.get("guide"))
    return kernel


def _auto(progress: _Tree) -> _Tree:
    rounds = [_round(progress["exploration"], progress["source"]["components"])]
    fits = []
    for part in progress["learned"]:
        fit = _fit(part["branch"], part["fitted"], part["temperature"])
        if steps := part["steps"]:
            fit |= {"chains": part["states"], "step_size": steps["size"]}
            fit["surrogate"] = _surrogate(steps.get("guide"))
        fits.append(fit | {"log_evidence": part["log_evidence"]})
    if track := progress["track"]:
        pool = track["pool"]
        ends = np.cumsum(pool["sizes"])
        for source, size, end in zip(pool["rounds"], pool["sizes"], ends, strict=True):
            if source.get("first_block") != 0:
                proposal = source["components"] if "first_block" in source else None
                rounds.append(_round([pool["rows"]], proposal, slice(end - size, end)))
        rounds += [_round([batch], None) for batch in track["pending"]]
        if pool["outside"] is None:
            fits.append(_fit_of_track(track))
    return {"rounds": rounds, "fits": fits}


def _fit_of_track(track: _Tree) -> _Tree:
    components, engine = track["fitted"]["components"], track["engine"]
    weights = components["weights"] / track["fitted"]["boosts"]
    components = components | {"weights": weights / weights.sum()}
    fit = _fit(track["pool"]["branch"], components, track["temperature"])
    if "chains" in engine:
        fit |= {"chains": engine["chains"], "step_size": engine["step_size"]}
        fit["steps"] = engine["earlier_steps"] + engine["steps"]
        fit["surrogate"] = _surrogate(engine.get("guide"))
    if tried := engine.get("lessons"):
        fit["visited"] = np.concatenate([batch["heads"] for batch in tried])
        fit["residuals"] = np.concatenate([batch["residuals"] for batch in tried])
    return fit


def _fit(branch: int, components: _Tree, temperature: float) -> _Tree:
    figures = {"branch": branch, "temperature": temperature, "log_evidence": 0.0, "steps": 0}
    return figures | {"mixture": _mixture(components)}


def _round(batches: list[_Tree], proposal: _Tree | None, rows: slice = slice(None)) -> _Tree:
    columns = zip(*([b["heads"], b["branches"], *b["residuals"]] for b in batches), strict=True)
    heads, branches, *residuals = (
        None if parts[0] is None else np.concatenate(parts)[rows] for parts in columns
    )
    solves = {"heads": heads, "branches": branches} | numbered("residuals", residuals)
    return solves | {"proposal": proposal and _mixture(proposal)}


def _mixture(components: _Tree) -> _Tree:
    means, directions, stds = (
        [gaussian[name] for gaussian in components["gaussians"]]
        for name in ("mean", "directions", "stds")
    )
    return {
        "weights": components["weights"],
        "modes": components["modes"],
        "means": np.stack(means),
        "ranks": np.array([len(component_stds) for component_stds in stds]),
        "directions": np.concatenate(directions),
        "stds": np.concatenate(stds),
    }


def _surrogate(old: _Tree | None) -> _Tree | None:
    if old is None:
        return None
    layers = (*old["network"]["hidden"], old["network"]["output"])
    return (
        {name: old[name] for name in ("basis", "centre")}
        | numbered("weights", [layer["weights"] for layer in layers])
        | numbered("biases", [layer["biases"] for layer in layers])
    )
