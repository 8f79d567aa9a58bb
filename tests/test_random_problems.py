import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from benchmarks.problems.random_problems import FAMILIES, random_problem
from benchmarks.sections import reliability
from tests.helpers import TOLERANCE


@pytest.mark.parametrize("family", FAMILIES)
def test_the_answers_agree_with_importance_sampling(family):
    problems = map(random_problem, range(FAMILIES.index(family), 1000, len(FAMILIES)))
    problem = next(own for own in problems if own.traits["informed"] == 2)
    # Twice as wide as the prior in the informed plane, to reach the remote modes.
    plane = 2 * np.random.default_rng(0).standard_normal((500_000, 2))
    draws = plane @ problem.shapes.rotation[:2]
    values = np.concatenate([logsumexp(problem.shapes.terms(p), 1) for p in np.split(draws, 50)])
    values += np.log(4) - 3 / 8 * np.sum(plane**2, axis=1)
    weights, answer = softmax(values), problem.answer
    evidence = logsumexp(values) - np.log(len(draws))
    assert abs(evidence - answer.log_evidence) < TOLERANCE * np.linalg.norm(weights)
    assert np.linalg.norm(weights) < 0.1
    offsets = problem.informed(draws) - answer.mean
    shares = problem.responsibilities(draws) - answer.mode_weights
    for error in (offsets, offsets**2 - answer.std**2, shares):
        assert np.all(np.abs(weights @ error) <= TOLERANCE * np.sqrt(weights**2 @ error**2) + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [2099, 3065, 4126, 5194],
    ids=[
        "a peak on a bound",
        "a mode that few chains hold",
        "the ends of a ridge",
        "a bound in the way",
    ],
)
def test_no_part_of_the_posterior_is_lost(number):
    row = reliability.measure(number)
    assert row["is_right"]
    may_hide_modes = row["modes"] > 1 and row["informed"] > 12
    assert row["warnings"] == ["more_modes_likely"] * may_hide_modes


@pytest.mark.slow
def test_a_light_remote_plateau_is_not_lost_in_silence():
    row = reliability.measure(3173, budget=100_000)
    assert row["is_right"] or row["warnings"] == ["uncertain_spread"]
