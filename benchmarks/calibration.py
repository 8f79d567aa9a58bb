"""Simulation-based calibration on `ode`: the truth's rank among the draws must be uniform."""

import argparse
from typing import Any

import jax
import numpy as np
from scipy.stats import chisquare

import gmis_jax as gm

from . import harness

BINS, RANKED = 10, 99


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    problem, count = gm.problems.ode(), harness.by_size(arguments, 2, 20, 200)
    forward, truths = problem.likelihood.forward, problem.prior.sample(count, seed=count)
    predict = jax.jit(jax.vmap(forward))
    observed = np.asarray(predict(truths)) + 0.05 * np.random.default_rng(0).standard_normal(
        (count, 20)
    )
    ranks = []
    for seed, (truth, data) in enumerate(zip(truths, observed, strict=True)):
        likelihood = gm.GaussianLikelihood(forward, data, noise_std=0.05)
        result, _ = harness.timed_sample(
            problem.prior, likelihood, draws=20 * RANKED, chains=1, seed=seed
        )
        fields = np.vstack([truth, result.draws[0, ::20]])
        # The misfit is the one quantity that shows a sampler which ignores the data.
        misfit = np.sum((np.asarray(predict(fields)) - data) ** 2, axis=1)
        quantities = np.column_stack([fields[:, [0, 50, -1]], fields.mean(axis=1), misfit])
        ranks.append(np.sum(quantities[1:] < quantities[0], axis=0))
    rows = []
    for name, own in zip(
        ("u(0)", "u(0.5)", "u(1)", "mean of u", "misfit"), np.transpose(ranks), strict=True
    ):
        counts = np.bincount(own * BINS // (RANKED + 1), minlength=BINS)
        rows.append(
            harness.log(
                {"quantity": name, "runs": count, "p": chisquare(counts).pvalue, "counts": counts}
            )
        )
    return rows


if __name__ == "__main__":
    harness.main("calibration", run)
