"""Simulation-based calibration: the truth's rank among the draws must be uniform."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chisquare

import gmis_jax as gm
from benchmarks import harness

BINS, RANKED, SPACING, TARGET_ESS = 10, 99, 20, 400


class Model(NamedTuple):
    prior: gm.GaussianPrior
    forward: Callable[[Any], Any]
    noise: float


def ode() -> Model:
    problem = gm.problems.ode()
    return Model(problem.prior, problem.likelihood.forward, 0.05)


def squares() -> Model:
    """Up to four modes, whose weights differ since the last datum sees the signs faintly."""

    def forward(u: Any) -> Any:
        return jnp.stack([u[0] ** 2, u[3] ** 2, u[5] + u[0] ** 2, 0.05 * (u[0] + u[3])])

    return Model(gm.GaussianPrior.independent(np.zeros(6), 1), forward, 0.1)


def exponentials() -> Model:
    """Thirty skewed directions, so many that chains follow Hamiltonian trajectories."""
    prior = gm.GaussianPrior.independent(np.zeros(40), 1)
    return Model(prior, lambda u: jnp.exp(0.7 * (u[:30] + 0.5 * u[10:])), 0.2)


MODELS = {"ode": ode, "squares": squares, "exponentials": exponentials}


def calibrated(name: str, count: int, first: int) -> list[dict[str, Any]]:
    prior, forward, noise = MODELS[name]()
    truths, predict = prior.sample(count, seed=first), jax.jit(jax.vmap(forward))
    exact = np.asarray(predict(truths))
    observed = exact + noise * np.random.default_rng(first).standard_normal(exact.shape)
    ranks, tallies = [], []
    for seed, (truth, data) in enumerate(zip(truths, observed, strict=True), first):
        likelihood = gm.GaussianLikelihood(forward, data, noise_std=noise)
        if name == "exponentials":
            # As a plain function it gets no surrogate, whose training would take most of the time.
            likelihood = likelihood.__call__
        goal = {"target_ess": TARGET_ESS} if seed % 2 else {"draws": SPACING * RANKED}
        result, _ = harness.timed_sample(prior, likelihood, seed=seed, **goal)
        draws = result.draws.reshape(-1, len(truth))
        fields = np.vstack([truth, draws[:: len(draws) // RANKED][:RANKED]])
        # The misfit is the one quantity that shows a sampler which ignores the data.
        misfit = np.sum((np.asarray(predict(fields)) - data) ** 2, axis=1)
        points = fields[:, [0, len(truth) // 2, -1]]
        quantities = np.column_stack([points, fields.mean(axis=1), misfit])
        ranks.append(np.sum(quantities[1:] < quantities[0], axis=0))
        tallies.append([len(result.modes) > 1, result.pareto_k is None, bool(result.warnings)])
    totals = dict(zip(("multimodal", "walked", "warned"), np.sum(tallies, axis=0), strict=True))
    rows, names = [], ("first point", "middle point", "last point", "mean", "misfit")
    for quantity, own in zip(names, np.transpose(ranks), strict=True):
        counts = np.bincount(own * BINS // (RANKED + 1), minlength=BINS)
        row = {"problem": name, "quantity": quantity, "runs": count, **totals}
        rows.append(harness.log(row | {"p": chisquare(counts).pvalue, "counts": counts}))
    return rows


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    names = harness.by_size(arguments, ["ode"], ["ode"], MODELS)
    count = harness.by_size(arguments, 2, 20, 120)
    measure = functools.partial(calibrated, count=count, first=arguments.first)
    if len(names) == 1:
        return measure(*names)
    return [row for rows in harness.in_pool(measure, names, arguments.workers) for row in rows]


if __name__ == "__main__":
    harness.main(run)
