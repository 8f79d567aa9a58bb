"""Tell a run's causes of trouble from their symptoms, and fit each remedy to the run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .catalogue import CodedWarning
from .mixing_check import Mixing

_OF_TOO_FEW_DRAWS = ("low_ess", "high_rhat", "uncertain_spread", "unreliable_evidence")
_OF_A_SHORT_WARM_UP = (
    *("budget_ended", "search_unfinished", "unfitted_peak", "heavy_tailed_weights"),
    *("poor_fit", "approximate_prior", *_OF_TOO_FEW_DRAWS),
)
# Each cause, and what it can bring about. An earlier one has the first claim on a symptom.
_SYMPTOMS = {
    "interrupted": _OF_TOO_FEW_DRAWS,
    "tempering_unfinished": ("warm_up_unfinished", *_OF_A_SHORT_WARM_UP),
    "warm_up_unfinished": _OF_A_SHORT_WARM_UP,
    "search_unfinished": ("budget_ended", *_OF_TOO_FEW_DRAWS),
    "time_ended": _OF_TOO_FEW_DRAWS,
    "budget_ended": _OF_TOO_FEW_DRAWS,
    "memory_ended": _OF_TOO_FEW_DRAWS,
    "low_precision": ("poor_fit", *_OF_TOO_FEW_DRAWS),
    "heavy_tailed_weights": _OF_TOO_FEW_DRAWS,
    "high_rhat": ("low_ess", "uncertain_spread", "unreliable_evidence"),
    "low_ess": ("unreliable_evidence",),
    "failed_on_prior": ("many_failures",),
}
_UNFINISHED = ("tempering_unfinished", "warm_up_unfinished")
# Beyond this, the chains are not just too short, but in different places.
_HOPELESS_RHAT = 1.1
# The factor that is advised for a warm-up which was cut short.
_GROWTH = 10
# The least budget that is advised for it.
_LEAST_BUDGET = 20_000
# On the draws that would just pass their checks.
_MARGIN = 1.5


class Limits(NamedTuple):
    """What bounded a run, which `spent` its evaluations, `warm_up` of them before it drew.

    `goal` is the argument that the user set, "draws" or "target_ess", and it is at `asked`. `limit`
    names the argument that ended the run, if one did. `emulator` says how to get approximate draws.
    """

    goal: str
    asked: float
    limit: str
    seconds: float
    spent: int
    warm_up: int
    is_auto: bool
    emulator: str


def causes_of(codes: Sequence[str]) -> dict[str, str]:
    """Return the cause of each of the `codes` that is only a symptom."""
    found: dict[str, str] = {}
    for cause, symptoms in _SYMPTOMS.items():
        if cause in codes and cause not in found:
            found = {symptom: cause for symptom in symptoms if symptom in codes} | found
    return found


def leading(warnings: Sequence[str]) -> list[tuple[str, list[str]]]:
    """List the warnings that are no symptoms, gravest first, each with its symptoms' codes."""
    codes = [getattr(warning, "code", "") for warning in warnings]
    causes = causes_of(codes)
    pairs = [
        (warning, code) for warning, code in zip(warnings, codes, strict=True) if code not in causes
    ]
    pairs.sort(key=lambda pair: pair[1] not in ("interrupted", "time_ended", *_UNFINISHED))
    return [
        (warning, [c for c in dict.fromkeys(codes) if causes.get(c) == code])
        for warning, code in pairs
    ]


def with_remedies(
    warnings: Sequence[CodedWarning], limits: Limits, mixing: Mixing | None
) -> list[CodedWarning]:
    """Return the warnings with remedies that suit this run.

    A symptom points to its cause, and a lack of solves or draws says how many would do.
    """
    causes = causes_of([warning.code for warning in warnings])

    def remedy_of(warning: CodedWarning) -> str:
        code = warning.code
        if code in causes:
            cause = next(warning for warning in warnings if warning.code == causes[code])
            return f"This may only follow from `{cause.code}`. {remedy_of(cause)}"
        if code.endswith("_unfinished"):
            return _for_warm_up(limits)
        if code in ("budget_ended", "low_ess", "high_rhat", "uncertain_spread") and mixing:
            return _for_draws(limits, mixing, code)
        return warning.remedy

    return [
        CodedWarning(warning.code, warning.message, remedy_of(warning), warning.detail)
        for warning in warnings
    ]


def are_unusable(warnings: Sequence[str], rhat: float | None) -> bool:
    """Whether the draws may be nowhere near the posterior."""
    is_unfinished = any(getattr(warning, "code", "") in _UNFINISHED for warning in warnings)
    return is_unfinished or (rhat or 1) > _HOPELESS_RHAT


def _for_warm_up(limits: Limits) -> str:
    if not limits.limit:
        return (
            "Warm-up ends after 5 million evaluations unless `max_evaluations` allows more. Give "
            "it more, or run a coarser mesh first and pass its `proposal` to Auto."
        )
    factor = max(_GROWTH, _LEAST_BUDGET / max(limits.spent, 1))
    return (
        f"Raise `{limits.limit}` to {_grown(limits, factor)} or more, or leave it out. With the "
        f"same `checkpoint`, the run goes on from here. {limits.emulator}"
    ).rstrip()


def _for_draws(limits: Limits, mixing: Mixing, code: str) -> str:
    # R-hat² − 1 falls as the draws grow.
    by_rhat = (mixing.rhat**2 - 1) / (mixing.allowed_rhat**2 - 1)
    factor = max(1 / max(mixing.adequacy, 1e-3), min(by_rhat, 1e3), 1) * _MARGIN
    if not limits.limit:
        goal = f"Raise `{limits.goal}` to about {_rounded(limits.asked * factor)}"
        if code == "high_rhat":
            goal += ", and compare a run with another seed"
        return f"{goal}." + " The default method, Auto, may need far fewer." * (not limits.is_auto)
    if code == "budget_ended" and limits.goal == "draws":
        factor = max(limits.asked / mixing.draws * 1.1, factor * (not mixing.passes))
    needed = limits.warm_up + factor * (limits.spent - limits.warm_up)
    remedy = f"Raise `{limits.limit}` to about {_grown(limits, needed / max(limits.spent, 1))}"
    if limits.goal == "draws" and limits.asked < 2 * mixing.needed_bulk:
        # However they were thinned, so few draws could hardly pass.
        remedy += f", and `draws` to {_rounded(2 * mixing.needed_bulk)}"
    if code == "budget_ended" and mixing.passes and limits.goal == "draws":
        return f"{remedy}. The {mixing.draws:,} draws so far pass their checks, and can be used."
    return f"{remedy}. {limits.emulator}".rstrip()


def _grown(limits: Limits, factor: float) -> str:
    return _rounded(factor * (limits.seconds if limits.limit == "max_seconds" else limits.spent))


def _rounded(value: float) -> str:
    """Round a value up to two figures, and return it as text."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return f"{math.ceil(value / unit) * unit:,}"
