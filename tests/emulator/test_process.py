import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmis_jax._emulator.process import Design, Settings
from gmis_jax._emulator.rounds import round_sizes

POINTS = np.random.default_rng(0).standard_normal((40, 3))
OUTPUTS = np.column_stack([np.sin(POINTS[:, 0]), POINTS[:, 1] * POINTS[:, 2]])
DESIGN, SETTINGS = Design(POINTS, 10, 10, np.diag([1.0, 2, 3]), np.ones(40)), Settings()
KERNEL = DESIGN.kernel(SETTINGS)


def test_the_expanded_process_predicts_as_its_kernel_does():
    weights, _ = DESIGN.regression(SETTINGS, OUTPUTS, [slice(0, 2)])
    process = DESIGN.process(SETTINGS, weights, capacity=50)
    np.testing.assert_allclose(process(POINTS), KERNEL @ weights, atol=1e-4)


def test_the_errors_are_those_of_leaving_each_solve_out():
    _, errors = DESIGN.regression(SETTINGS, OUTPUTS, [slice(0, 2)])
    for row in range(30, 40):
        without = np.where(np.arange(40)[:, None] == row, np.nan, OUTPUTS)
        weights, _ = DESIGN.regression(SETTINGS, without, [slice(0, 2)])
        assert errors[row - 30] == pytest.approx(OUTPUTS[row] - KERNEL[row] @ weights, abs=1e-8)


@given(st.integers(48, 4096), st.integers(1, 300))
def test_the_rounds_spend_the_budget_and_fill_a_pool(budget, workers):
    sizes = round_sizes(budget, workers, 0)
    assert sum(sizes) == budget
    assert 6 <= len(sizes) <= 26
    assert 6 * workers > budget or all(size % workers == 0 for size in sizes[1:])
