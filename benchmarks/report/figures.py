"""The report's figures, from the rows of the JSON files."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from benchmarks.sections.accuracy import OURS, WITH_DERIVATIVES
from gmis_jax.plot._common import colour

from .rows import Rows, column, grouped


def paper(rows: Rows, end: float) -> Figure:
    """One problem: each scheme's samples and trace, then the schemes together."""
    figure, axes = plt.subplots(3, 5, figsize=(15, 8), layout="constrained")
    for number, row in enumerate(rows):
        t, own = np.linspace(0, end, len(row["mean"])), colour(number)
        axes[0, number].plot(t, np.transpose(row["samples"]), color=own, lw=0.7, alpha=0.6)
        axes[0, number].set(title=row["scheme"], xlabel="t", ylabel="samples")
        axes[1, number].plot(row["trace"], color=own, lw=0.7)
        axes[1, number].set(xlabel="draw", ylabel="Onsager–Machlup")
        panels = (
            (t, "mean", "t", "posterior mean"),
            (
                range(len(row["autocorrelation"])),
                "autocorrelation",
                "lag",
                "Onsager–Machlup autocorrelation",
            ),
            (t, "lag_one", "t", "autocorrelation at lag 1"),
            (row["evaluations_so_far"], "acceptance_so_far", "evaluations", "acceptance rate"),
            (t, "ess_at_points", "t", "bulk ESS"),
        )
        for ax, (x, key, xlabel, ylabel) in zip(axes[2], panels, strict=True):
            ax.plot(x, row[key], color=own, label=row["scheme"])
            ax.set(xlabel=xlabel, ylabel=ylabel)
    axes[2, 3].xaxis.set_major_formatter(EngFormatter(sep=""))
    axes[2, 4].set_yscale("log")
    axes[2, 0].legend(fontsize="small")
    return figure


def meshes(rows: Rows) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    labels = {
        "efficiency": "ESS per 1,000 solves",
        "seconds": "seconds",
        "memory": "peak memory, GiB",
    }
    samplers, families = list(grouped(rows, "sampler")), list(grouped(rows, "family"))
    styles = dict(zip(families, ("o-", "s--", "^:", "D-."), strict=False))
    for (family, sampler), own in grouped(rows, "family", "sampler").items():
        by_mesh, shade = grouped(own, "points"), colour(samplers.index(sampler))
        for ax, (key, label) in zip(axes, labels.items(), strict=True):
            # The classical samplers take fewer steps, so their costs do not compare.
            if key == "efficiency" or "mean_error" in own[0]:
                medians = [np.median(column(runs, key)) for runs in by_mesh.values()]
                ax.plot(list(by_mesh), medians, styles[family], color=shade)
            ax.set(xlabel="mesh points", ylabel=label, xscale="log")
            ax.set_yscale("log", nonpositive="mask")
    handles = [Line2D([], [], color=colour(i), lw=4, label=own) for i, own in enumerate(samplers)]
    handles += [axes[0].plot([], [], own, color="0.3", label=n)[0] for n, own in styles.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def accuracy(rows: Rows, good: float) -> Figure:
    """Medians of the seeds. A hollow mark is a budget at which a run warned."""
    problems, samplers = grouped(rows, "problem"), list(grouped(rows, "sampler"))
    figure, axes = plt.subplots(
        2, 3, figsize=(12, 7), layout="constrained", sharex=True, sharey=True
    )
    lines = {}
    for ax, (problem, of_problem) in zip(axes.flat, problems.items(), strict=False):
        for sampler, own in grouped(of_problem, "sampler").items():
            by_budget = dict(sorted(grouped(own, "budget").items()))
            medians = [np.median(column(runs, "mean_error")) for runs in by_budget.values()]
            shade = "black" if sampler in OURS else colour(samplers.index(sampler))
            style = {
                "ls": "--" if sampler in WITH_DERIVATIVES else "-",
                "lw": 1.3 + (sampler in OURS),
            }
            (lines[sampler],) = ax.loglog(list(by_budget), medians, color=shade, **style)
            has_warned = [any(row.get("warned") for row in runs) for runs in by_budget.values()]
            fills = ["white" if own else shade for own in has_warned]
            ax.scatter(list(by_budget), medians, 20, facecolors=fills, edgecolors=shade, zorder=3)
        ax.axhline(good, color="0.6", ls=":")
        ax.set(title=problem, xlabel="solves", ylabel="error of the mean, in posterior sd")
        ax.label_outer()
    for ax in axes.flat[len(problems) :]:
        ax.remove()
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False)
    return figure


def aristoff_bangerth(rows: Rows) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    panels = (
        ("median_error", "median relative error"),
        ("worst_precise_error", "worst of the 26 precise means"),
    )
    for ax, (key, label) in zip(axes, panels, strict=True):
        for number, (sampler, own) in enumerate(grouped(rows, "sampler").items()):
            first = grouped(own, "seed")[0]
            ax.loglog(
                column(first, "evaluations"),
                column(first, key),
                color=colour(number),
                label=sampler,
            )
            ax.plot(column(own, "evaluations"), column(own, key), "o", color=colour(number))
        ax.set(xlabel="evaluations", ylabel=label)
    axes[0].legend(fontsize="small")
    return figure
