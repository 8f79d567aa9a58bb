"""A result in a dozen lines."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from . import diagnostics

if TYPE_CHECKING:
    from .result import Result

# On a larger mesh, ESS and R-hat are taken at this many evenly spaced points.
_MAX_POINTS = 128


def summarise(result: "Result") -> str:
    chains, length = result.sample_stats["accepted"].shape
    thinned = f", one in {result.thinning} steps" if result.thinning > 1 else ""
    failed = result.num_failed
    rows = {
        "method": result.method + ("" if result.complete else " (incomplete)"),
        "draws": f"{chains * length:,} in {chains} chains{thinned}",
        "evaluations": f"{result.num_evaluations:,}, of which {failed:,} had a failed solve",
    }
    if length:
        rows |= _of_draws(result)
    lines = [_wrapped(warning) for warning in result.warnings]
    return "\n".join(lines + [f"{name:<14}{value}" for name, value in rows.items()])


def _of_draws(result: "Result") -> dict[str, str]:
    parts = result.draws.values() if isinstance(result.draws, dict) else [result.draws]
    flat = [part.reshape(*part.shape[:2], -1) for part in parts]
    probes = np.dstack(
        [f[:, :, np.unique(np.linspace(0, f.shape[2] - 1, _MAX_POINTS).astype(int))] for f in flat]
    )
    ess = result._bulk_ess(probes)
    where = (
        f" (at {probes.shape[2]} points)" if probes.shape[2] < sum(f.shape[2] for f in flat) else ""
    )
    rows = {
        "acceptance": f"{result.acceptance_rate:.3f}",
        "bulk ESS": f"{ess.min():,.0f} at least, {np.median(ess):,.0f} median{where}",
        "R-hat": f"{np.fmax.reduce(diagnostics.rhat(probes)):.3f} at most{where}",
    }
    if result.log_evidence is not None:
        rows["log evidence"] = f"{result.log_evidence:.3f} ± {result.log_evidence_error:.3f}"
    if len(result.modes) > 1:
        rows["mode weights"] = ", ".join(f"{mode.weight:.3f}" for mode in result.modes)
    if result.branch_probabilities is not None:
        rows["branches"] = ", ".join(f"{share:.3f}" for share in result.branch_probabilities)
    if isinstance(result._mean, dict):
        for name, mean in result._mean.items():
            if mean.size == 1:
                rows[f"{name} "] = f"{mean.item():.4g} ± {result._std[name].item():.2g}"
    return rows


def _wrapped(warning: str) -> str:
    prose, newline, traceback = warning.partition("\n")
    return (
        textwrap.fill(f"WARNING: {prose}", 88, subsequent_indent="  ")
        + newline
        + traceback.rstrip()
    )
