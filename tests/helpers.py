import socket
import subprocess
import sys
import textwrap
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.harness import timed_sample
from benchmarks.problems.cases import flat
from gmis_jax._diagnostics.convergence import mean_ess
from gmis_jax._geometry import training
from gmis_jax._likelihoods.branches import structure_of
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._solves.assessment import Assessment
from gmis_jax._solves.evaluator import Evaluator
from gmis_jax._storage.checkpoint_file import read_checkpoint
from gmis_jax._storage.nesting import nested

ROOT = Path(__file__).parents[1]
# In standard errors. Chance passes it once in 150,000 comparisons, and the suite makes thousands.
TOLERANCE = 4.5
# A standard error grows without limit as a run sticks. At this ESS the tolerance is 0.3 sd.
LEAST_ESS = 200


BLIND = gm.Auto(derivatives=False)
both_routes = pytest.mark.parametrize("method", [gm.Auto(), BLIND], ids=["gradient", "blind"])


def run(prior, likelihood, **options):
    return timed_sample(prior, likelihood, **options)[0]


def evaluator_of(prior, likelihood, resources=None):
    structure = structure_of(likelihood)
    return Evaluator(
        Assessment(Unknowns(prior, structure.levels), structure, 100), resources or ExitStack()
    )


def standard_normal(dimension):
    return gm.GaussianPrior.independent(np.zeros(dimension), 1)


def covariance_of(prior):
    modes = np.asarray(prior.field(np.eye(len(prior.eigenvalues))), float) - prior.mean
    modes = modes.reshape(len(modes), -1)
    return modes.T @ modes


def set_options(monkeypatch, **options):
    monkeypatch.setattr(gm.Auto, "_options", gm.Auto._options._replace(**options))


def force_local_moves(monkeypatch):
    set_options(monkeypatch, poor_acceptance=2.0, usable_acceptance=2.0)


def surrogate_at_once(monkeypatch):
    """Any local moves get a surrogate, with little training."""
    set_options(monkeypatch, slow_solves=1e-3, new_examples=1000)
    monkeypatch.setattr(training, "STEPS", 40)


def z_score(series, expected):
    """How many Monte Carlo standard errors the mean of (chain, draw, ...) is off, at worst."""
    series = np.asarray(series, float)
    error = series.std(axis=(0, 1)) / np.sqrt(mean_ess(series))
    return np.max(np.abs(series.mean(axis=(0, 1)) - expected) / error)


def moments_z_score(result, answer):
    draws = flat(result.draws, 2)
    return max(z_score(draws, answer.mean), z_score((draws - answer.mean) ** 2, answer.std**2))


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_posterior(result, answer):
    assert flat(result.ess()).min() > LEAST_ESS, "the ess is too low to judge"
    assert moments_z_score(result, answer) < TOLERANCE
    if result.log_evidence is not None:
        assert (
            abs(result.log_evidence - answer.log_evidence) < TOLERANCE * result.log_evidence_error
        )
    if answer.mode_weights is not None:
        assert len(result.modes) == len(answer.mode_weights)
        for number, mode in enumerate(result.modes):
            nearest = np.linalg.norm(answer.mode_means - mode.mean, axis=1).argmin()
            assert (
                z_score(result.sample_stats["mode"] == number, answer.mode_weights[nearest])
                < TOLERANCE
            )


def assert_near_reference(result, answer, mean, std):
    """For stored references, which have errors of their own."""
    assert np.max(np.abs(result.mean() - answer.mean) / answer.std) < mean
    assert np.max(np.abs(result.std() / answer.std - 1)) < std


def assert_same_result(first, second):
    for name in (
        "draws",
        "sample_stats",
        "history",
        "modes",
        "branch_probabilities",
        "_observed",
        "hyperparameters",
        "extras",
    ):
        np.testing.assert_equal(getattr(first, name), getattr(second, name), err_msg=name)
    np.testing.assert_equal((first.mean(), first.std()), (second.mean(), second.std()))
    np.testing.assert_equal(first._replicas(), second._replicas())
    # A resumed run has paid for checks of its model too.
    assert first.summary() == replace(second, num_evaluations=first.num_evaluations).summary()
    assert list(map(vars, first.warnings)) == list(map(vars, second.warnings))


def saved_in(path):
    """A checkpoint's groups."""
    return nested(read_checkpoint(path))


def python(code, *arguments):
    """Start a new interpreter in the project's folder."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err[-3000:]
    return out


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
