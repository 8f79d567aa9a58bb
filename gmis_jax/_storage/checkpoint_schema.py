"""The documented part of a checkpoint. docs/formats.md says what each array means.

A name is a path, in which # stands for a number. Each entry gives the array's axes, and a ? marks
one that may be absent although its group is there.
"""

import re

from .nesting import Arrays

PRIVATE = "private/"

_STATES = {
    "coefficients": "chain coefficient",
    "branches": "chain branch",
    "outputs?": "chain output",
}
_COUNTS = {
    **dict.fromkeys(("evaluations", "failed", "lost", "first_failure"), ""),
    **dict.fromkeys(("gradients", "derivatives", "why_no_derivatives"), ""),
    **dict.fromkeys(("failed_by_branch", "failed_on_prior", "finite_on_prior"), "branch"),
    **dict.fromkeys(("prior_draws", "derivative_error?", "checks?"), ""),
}
_MIXTURE = {
    **dict.fromkeys(("weights", "modes", "ranks"), "component"),
    "means": "component head",
    "directions": "direction head",
    "stds": "direction",
}
_SURROGATE = {
    "basis": "direction head",
    "centre": "direction",
    "weights#": "input unit",
    "biases#": "unit",
}
_PER_DRAW = ("log_ratio", "squared_norm", "mode", "accepted")

SCHEMA = {
    "problem": {"settings": "", "data#?": "...", "noise#?": "datum"},
    "problem/witnesses": _STATES | {"mean": "point", "offsets": "chain point", "kept": "..."},
    "problem/failures": _STATES,
    "run": dict.fromkeys(("batch", "block", "recorded", "prior_version", "extras"), ""),
    "solves/#": {"keys": "row byte", "outputs": "row value"},
    "counts": _COUNTS,
    "warm_up_counts": _COUNTS,
    "history": dict.fromkeys(("phase", "temperature", "acceptance", "evaluations"), "block"),
    "emulator": {
        "fields?": "row cell",
        # Version 3 had these in place of the fields.
        "points?": "row input",
        "features": "row datum",
        "extras": "row value",
        **dict.fromkeys(("rounds", "is_scout"), "row"),
        **dict.fromkeys(("closed_at", "inherited?"), ""),
    },
    "slopes/#": {
        **dict.fromkeys(("round", "branch", "cost"), ""),
        "directions": "direction datum",
        "gradients": "direction cell",
    },
    "rounds/#": {"heads": "row head", "branches": "row branch", "residuals#?": "row datum"},
    "rounds/#/proposal": _MIXTURE,
    "fits/#": {
        **dict.fromkeys(("branch", "temperature", "log_evidence", "steps", "step_size?"), ""),
        "is_tempered?": "",
        "visited?": "row head",
        "residuals?": "row datum",
    },
    "fits/#/mixture": _MIXTURE,
    "fits/#/chains": _STATES,
    "fits/#/surrogate": _SURROGATE,
    "kernel": {
        **dict.fromkeys(("thinning", "smallest_basin", "is_revisable", "revisions"), ""),
        **dict.fromkeys(("efficiency?", "warm_up_budget?"), ""),
        **dict.fromkeys(("shortfall_codes", "shortfall_reached"), "shortfall"),
    },
    "kernel/probes": _STATES,
    "kernel/tails": {
        "directions": "tail head",
        **dict.fromkeys(("centres", "edges", "moments"), "tail"),
    },
    "kernel/mixture": _MIXTURE,
    "kernel/start": _STATES,
    "kernel/steps": dict.fromkeys(
        (
            "size",
            "spread",
            "jump_probability",
            "sweeps",
            "path_length",
            "leaps",
            "uses_gradient",
            "branch",
        ),
        "",
    ),
    "kernel/surrogate": _SURROGATE,
    "chains": _STATES
    | dict.fromkeys(("tried", "accepted", "pending", "due"), "")
    | {"dropped?": "row"},
    "moments": {"origin": "point", "counts": "mode", "sums": "mode point", "squares": "point"},
    "draws": {
        "fields": "chain draw kept",
        "branches": "chain draw branch",
        "watched": "chain draw direction",
        "outputs": "chain draw output",
        **dict.fromkeys((*_PER_DRAW, "jump_log_likelihood", "jump_log_ratio"), "chain draw"),
    },
}
_ALWAYS = ("problem", "run", "counts", "warm_up_counts", "history")


def check_against_schema(arrays: Arrays) -> None:
    """Raise KeyError for an array that is missing, unknown or of the wrong rank."""
    groups: dict[str, dict[str, int]] = {name: {} for name in _ALWAYS}
    for path, array in arrays.items():
        if not path.startswith(PRIVATE):
            group, _, name = path.rpartition("/")
            groups.setdefault(group, {})[re.sub(r"\d+$", "#", name)] = array.ndim
    for group, ranks in groups.items():
        for entry, axes in SCHEMA[re.sub(r"\d+", "#", group)].items():
            rank = ranks.pop(entry.removesuffix("?"), None)
            is_right = rank is not None and (axes == "..." or rank == len(axes.split()))
            if not is_right and not (rank is None and entry.endswith("?")):
                raise KeyError(f"{group}/{entry}")
        if ranks:
            raise KeyError(f"{group}/{min(ranks)}")
