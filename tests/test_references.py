import numpy as np
import pytest

from benchmarks.problems import cases
from benchmarks.problems.references import make_reference, rod


@pytest.mark.parametrize("name", make_reference.POSTERIORS)
def test_the_script_agrees_with_the_stored_posterior(name):
    found, stored = make_reference.POSTERIORS[name](2000), cases.REFERENCE[name]
    assert {*found.values, "reference_ess"} == set(stored)
    # Without a floor, wide standard errors would excuse any answer.
    assert found.ess > 200
    # Each gap is the largest of up to 100 Student variables with 19 degrees of freedom.
    assert max(make_reference.gaps_in_standard_errors(found, stored).values()) < 5
    shifted = stored | {"mean": np.add(stored["mean"], 0.25 * np.array(stored["std"]))}
    assert make_reference.gaps_in_standard_errors(found, shifted)["mean"] > 5


def test_the_script_agrees_with_a_stored_history_and_blow_up():
    stored = cases.REFERENCE["heat_forward"][-1]
    found = make_reference.heat_forward(stored)
    assert found["insulated"] is stored["insulated"] is None
    np.testing.assert_allclose(found["robin"], stored["robin"], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("condition", "leak"), make_reference.LEAKS.items())
def test_the_batched_solver_errs_by_under_a_hundredth_of_the_noise(condition, leak):
    known = [entry for entry in cases.REFERENCE["heat_forward"] if entry[condition]]
    found = rod.histories(np.array([entry["flux"] for entry in known]), leak)
    np.testing.assert_allclose(found, [entry[condition] for entry in known], atol=1e-3, rtol=0)
