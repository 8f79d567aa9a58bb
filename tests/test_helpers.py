import dataclasses

import numpy as np
import pytest

from tests.helpers import TOLERANCE, assert_posterior, moments_z_score


def test_a_stuck_run_does_not_pass_for_the_posterior(linear, linear_result):
    assert_posterior(linear_result, linear.answer)
    chains, length, _ = linear_result.draws.shape
    # Each chain stays at one right draw, so the errors are huge and no mean is far off in them.
    stuck = dataclasses.replace(
        linear_result, draws=np.repeat(linear_result.draws[:, ::250], 250, axis=1)
    )
    assert stuck.draws.shape[:2] == (chains, length)
    assert moments_z_score(stuck, linear.answer) < 3 * TOLERANCE
    with pytest.raises(AssertionError, match="ess"):
        assert_posterior(stuck, linear.answer)
