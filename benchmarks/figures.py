"""The report's figures, from the rows of the JSON files."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from gmis_jax.plot._common import colour

Rows = list[dict[str, Any]]


def grouped(rows: Rows, *keys: str) -> dict[Any, Rows]:
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(
            row[keys[0]] if len(keys) == 1 else tuple(row[k] for k in keys), []
        ).append(row)
    return groups


def column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], float)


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
    figure, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
    labels = {
        "acceptance": "acceptance rate",
        "efficiency": "ESS per 1,000 evaluations",
        "seconds": "seconds",
        "memory": "peak memory, GiB",
    }
    samplers = list(grouped(rows, "sampler"))
    styles = {"ode": "o-", "smooth field": "s--", "rough field": "^:"}
    for (family, sampler), own in grouped(rows, "family", "sampler").items():
        by_mesh = grouped(own, "n")
        points = np.array(list(by_mesh)) ** (1 if family == "ode" else 2)
        style = {"color": colour(samplers.index(sampler)), "label": f"{sampler}, {family}"}
        for ax, (key, label) in zip(axes, labels.items(), strict=True):
            medians = [np.median(column(runs, key)) for runs in by_mesh.values()]
            ax.plot(points, medians, styles[family], **style)
            ax.set(xlabel="mesh points", ylabel=label, xscale="log")
    for ax in axes[1:3]:
        ax.set_yscale("log", nonpositive="mask")
    axes[3].legend(fontsize="small")
    return figure


def accuracy(rows: Rows) -> Figure:
    """Medians of the seeds. A hollow mark is a run that warned."""
    problems, samplers = grouped(rows, "problem"), list(grouped(rows, "sampler"))
    figure, axes = plt.subplots(
        2, len(problems), figsize=(12, 6.5), layout="constrained", squeeze=False, sharex=True
    )
    labels = {"mean_error": "error of the mean, in sd", "std_error": "relative error of the sd"}
    for pair, (problem, of_problem) in zip(axes.T, problems.items(), strict=True):
        for sampler, own in grouped(of_problem, "sampler").items():
            by_budget, shade = (
                dict(sorted(grouped(own, "budget").items())),
                colour(samplers.index(sampler)),
            )
            fills = [
                "white" if column(runs, "warned").any() else shade for runs in by_budget.values()
            ]
            for ax, (key, label) in zip(pair, labels.items(), strict=True):
                medians = [np.median(column(runs, key)) for runs in by_budget.values()]
                ax.loglog(list(by_budget), medians, color=shade, label=sampler)
                ax.scatter(list(by_budget), medians, facecolors=fills, edgecolors=shade, zorder=3)
                ax.set(ylabel=label)
        pair[0].set(title=problem)
        pair[1].set(xlabel="solves")
    axes[0, 0].legend(fontsize="small")
    return figure


def aristoff_bangerth(rows: Rows) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    panels = (
        ("median_error", "median relative error", 0.05),
        ("worst_precise_error", "worst of the 26 precise means", 0.02),
    )
    for ax, (key, label, goal) in zip(axes, panels, strict=True):
        for number, (sampler, own) in enumerate(grouped(rows, "sampler").items()):
            first = grouped(own, "seed")[0]
            ax.loglog(
                column(first, "evaluations"),
                column(first, key),
                color=colour(number),
                label=sampler,
            )
            ax.plot(column(own, "evaluations"), column(own, key), "o", color=colour(number))
        ax.axhline(goal, color="0.5", ls=":", label="goal")
        ax.set(xlabel="evaluations", ylabel=label)
    axes[0].legend(fontsize="small")
    return figure
