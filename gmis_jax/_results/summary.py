"""A result in a dozen lines."""

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._diagnostics import causes, convergence
from .._storage.datasets import named_parts
from .mode_weights import Mode

# On a larger mesh, ESS and R-hat are taken at this many evenly spaced points.
_MAX_POINTS = 128
# A search that rules out only basins above this share of the prior says too little to report.
_TOO_LARGE_TO_STATE = 0.5
# A covariance error below this share of the variance would be shown as 0.00%.
_NEGLIGIBLE_ERROR = 5e-5
# Noise alone gives a smaller misfit to three data once in thirty times, and to ten hardly ever.
_SMALL_MISFIT = 0.3
# Those shown of a hyperparameter that is an array.
_MAX_ENTRIES = 4
_NAME_WIDTH = 14

Rows = dict[str, str]


def of_approximation(figures: Mapping[str, Any]) -> str:
    """Return the summary's opening lines if the draws are an emulator's, and else nothing."""
    if not (check := figures["_check"]):
        return ""
    misfits = figures["_misfits"]
    found = f"their true misfit was {_listed(misfits)}" if misfits else "none had a misfit"
    what = "No mean or sd is off by over" if figures["_errors"] else "Their mean is off by"
    text = (
        f"These draws are approximate: they come from an emulator of the model. {what} "
        f"an estimated {figures['approximation_error']:.2g} posterior sd. The last "
        f"{check['solves']:,} solves were at fresh draws. Of those {check['failed']:,} failed, "
        f"and {found}."
    )
    return textwrap.fill(text, 88) + "\n"


def _listed(misfits: Mapping[str, float]) -> str:
    is_named = len(misfits) > 1
    return ", ".join(
        f"{misfit:.3g}" + f" for {name}" * is_named for name, misfit in misfits.items()
    )


def of_run(figures: Mapping[str, Any], shape: tuple[int, ...]) -> Rows:
    (chains, length), thinning, failed = shape, figures["thinning"], figures["num_failed"]
    thinned = f", one in {thinning} steps" if thinning > 1 else ""
    count, reason = figures["num_derivatives"], figures["_why_no_derivatives"]
    derivatives = f"used, in {count:,} of the evaluations" if count else "not used"
    if reason:
        derivatives = f"not used, as {reason}"
    return {
        "method": figures["method"] + ("" if figures["complete"] else " (incomplete)"),
        "draws": f"{chains * length:,} in {chains} chains{thinned}",
        "evaluations": f"{figures['num_evaluations']:,}, of which {failed:,} had a failed solve",
        "derivatives": derivatives,
    } | ({"emulator": f"not used, as {why}"} if (why := figures["_why_no_emulator"]) else {})


def probes_of(draws: Any) -> np.ndarray:
    """Return the draws as (chain, draw, point), with fewer points on a large mesh."""
    flat = [part.reshape(*part.shape[:2], -1) for part in named_parts(draws, "u").values()]
    return np.dstack(
        [f[:, :, np.unique(np.linspace(0, f.shape[2] - 1, _MAX_POINTS).astype(int))] for f in flat]
    )


def worst_rhat(draws: Any) -> float:
    return float(np.fmax.reduce(convergence.nested_rhat(probes_of(draws))))


def of_mixing(
    draws: Any, acceptance: float, bulk_ess: Callable[[np.ndarray], np.ndarray], rhat: float | None
) -> Rows:
    """Return the rows on acceptance, ESS and R-hat.

    A warning's `rhat` is preferred, since it covers more than the draws' own points.
    """
    probes = probes_of(draws)
    ess, count = bulk_ess(probes), probes.shape[2]
    size = sum(part[0, 0].size for part in named_parts(draws, "u").values())
    where = f" (at {count} points)" if count < size else ""
    nested = f", between {convergence.GROUPS} groups" * (len(probes) > convergence.MANY_CHAINS)
    return {
        "acceptance": f"{acceptance:.3f}",
        "bulk ESS": f"{ess.min():,.0f} at least, {np.median(ess):,.0f} median{where}",
        "R-hat": f"{rhat or worst_rhat(draws):.3f} at most{nested}{where}",
    }


def of_weights(
    figures: Mapping[str, Any], modes: Sequence[Mode], branches: np.ndarray | None
) -> Rows:
    rows = {}
    if figures["log_evidence"] is not None:
        rows["log evidence"] = "{log_evidence:.3f} ± {log_evidence_error:.3f}".format(**figures)
    if len(modes) > 1:
        rows["mode weights"] = ", ".join(f"{m.weight:.3f} ± {m.weight_error:.3f}" for m in modes)
    if branches is not None:
        rows["branches"] = ", ".join(f"{share:.3f}" for share in branches)
    return rows


def of_search(smallest_basin: float | None) -> Rows:
    if smallest_basin is None:
        return {}
    if smallest_basin > _TOO_LARGE_TO_STATE:
        return {"mode search": "none, or too little to go by: other modes may exist unseen"}
    # Rounded up, so that it stays true.
    unit = 10.0 ** (np.floor(np.log10(100 * smallest_basin)) - 1)
    limit = f"{np.ceil(100 * smallest_basin / unit) * unit:.2g}%"
    return {"mode search": f"a basin with over {limit} of the prior would have been found, at 95%"}


def of_fit(misfits: Mapping[str, float], strain: float | None, covariance_error: float) -> Rows:
    rows = {}
    if misfits:
        rows["misfit"] = f"{_listed(misfits)} (normalised rms, where noise alone gives about 1)"
    if small := [name for name, misfit in misfits.items() if misfit < _SMALL_MISFIT]:
        whose = f" of {', '.join(small)}" * (len(misfits) > 1)
        rows["noise fit"] = (
            f"the misfit{whose} is far below 1, so the noise may be overstated or in other units"
        )
    if strain is not None:
        rows["prior fit"] = (
            f"the data are far from what the prior predicts, and move the unknowns {strain:.1f} sd"
        )
    if covariance_error > _NEGLIGIBLE_ERROR:
        rows["prior error"] = f"{covariance_error:.2%} of the variance, in any covariance"
    return rows


def of_hyperparameters(
    hyperparameters: Mapping[str, np.ndarray], bulk_ess: Callable[[np.ndarray], np.ndarray] | None
) -> Rows:
    rows = {}
    for name, draws in hyperparameters.items():
        first = draws.reshape(*draws.shape[:2], -1)[:, :, :_MAX_ENTRIES]
        each = [_described(entry) for entry in np.moveaxis(first, -1, 0)]
        each += ["…"] * (draws[0, 0].size > _MAX_ENTRIES)
        ess = f" (ESS {bulk_ess(first).min():,.0f})" if bulk_ess else ""
        rows[f"{name}  "] = ", ".join(each) + ess
    return rows


def of_extras(extras: Mapping[str, np.ndarray]) -> Rows:
    rows = {}
    for name, draws in extras.items():
        columns = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
        finite = [column[np.isfinite(column)].astype(float) for column in columns[:_MAX_ENTRIES]]
        each = [
            _with_error(column.mean(), column.std()) if column.size else "nan" for column in finite
        ]
        text = ", ".join(each + ["…"] * (len(columns) > _MAX_ENTRIES))
        if len(columns) == 1 and finite[0].size:
            low, high = (
                _to_a_tenth(q, finite[0].std()) for q in np.quantile(finite[0], [0.05, 0.95])
            )
            text += f", and 90% lie from {low} to {high}"
        if missing := np.mean(~np.isfinite(columns).all(axis=0)):
            text += f" (not finite in {100 * missing:.3g}% of the draws)"
        rows[f"{name}   "] = text
    return rows


def of_errors(errors: Mapping[str, Sequence[float]]) -> Rows:
    """Return the row that lists an emulator's error in each quantity."""
    lines = [f"{mean:<7.2g}{std:<7.2g}{name}" for name, (mean, std) in errors.items()]
    heading = "mean   sd     (estimated, in posterior sd)"
    return {"errors": f"\n{'':<{_NAME_WIDTH}}".join([heading, *lines])} if lines else {}


def of_scalars(means: Any, stds: Any) -> Rows:
    """Return a row for each named unknown that is one number."""
    return {
        f"{name} ": _with_error(mean.item(), stds[name].item())
        for name, mean in (means.items() if isinstance(means, dict) else ())
        if mean.size == 1
    }


def _described(draws: np.ndarray) -> str:
    """Format the draws as mean ± sd, or as their median if the sd is not finite.

    A vague level has no moments if it follows its prior wherever another branch holds.
    """
    with np.errstate(all="ignore"):
        mean, std = draws.mean(), draws.std()
    return _with_error(mean, std) if np.isfinite(std) else f"median {np.median(draws):.4g}"


def _with_error(mean: float, std: float) -> str:
    return f"{_to_a_tenth(mean, std)} ± {std:.2g}"


def _to_a_tenth(value: float, std: float) -> str:
    """Format `value` with enough digits to show it to a tenth of the sd."""
    ratio = abs(value) / std if std > 0 else 0
    return f"{value:.{int(np.clip(np.log10(ratio + 1) + 2, 4, 16))}g}"


def as_text(warnings: Sequence[str], rows: Rows) -> str:
    lines = [f"{name:<{_NAME_WIDTH}}{value}" for name, value in rows.items()]
    return "\n".join([*itertools.starmap(_wrapped, causes.leading(warnings)), *lines])


def _wrapped(warning: str, symptoms: list[str]) -> str:
    prose, newline, traceback = warning.partition("\n")
    if symptoms:
        prose += f" What follows from it is in `warnings`: {', '.join(symptoms)}."
    return (
        textwrap.fill(f"WARNING: {prose}", 88, subsequent_indent="  ")
        + newline
        + traceback.rstrip()
    )
