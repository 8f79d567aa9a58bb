import numpy as np
import pytest

from gmis_jax._diagnostics.approximation import (
    Check,
    Errors,
    Outlook,
    Spread,
    compare_posteriors,
    of_accuracy,
)

OUTLOOK = Outlook(spent=300, most=4096, others=0, is_learning=True, num_modes=1)


def warnings_for(error, **changes):
    errors = {"the field": Errors(0.05, 0.05), "the extra 'flow'": Errors(0.1, error)}
    return list(of_accuracy(errors, Check(25, 0, 0.1), False, OUTLOOK._replace(**changes)))


def test_a_sd_that_is_wrong_at_one_point_of_a_thousand_counts_in_full():
    first = {"field": Spread(np.zeros(1000), np.ones(1000))}
    other = {"field": Spread(np.zeros(1000), np.append(0.4, np.ones(999)))}
    errors = compare_posteriors([first, other, first], draws=10**6)["field"]
    assert errors == pytest.approx((0, 0.6), abs=0.002)


def test_the_warning_names_the_worst_quantity_and_a_budget():
    assert warnings_for(0.24) == []
    (warning,) = warnings_for(0.5, others=200)
    assert "the sd of the extra 'flow' may be off by 0.5 posterior sd" in warning.message
    assert "about 2,000" in warning.remedy


@pytest.mark.parametrize("changes", [{"most": 1000}, {"is_learning": False}, {"num_modes": 2}])
def test_no_budget_is_named_that_may_not_do(changes):
    (warning,) = warnings_for(0.5, **changes)
    assert warning.remedy.startswith("No budget")
    assert "about" not in warning.remedy
