import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmis_jax._emulator.offsets import Offsets
from gmis_jax._emulator.process import Design, Settings
from gmis_jax._emulator.rounds import pay_for_checks, round_sizes
from gmis_jax._emulator.sensitivity import learn_cell_weights

POINTS = np.random.default_rng(0).standard_normal((40, 3))
OUTPUTS = np.column_stack([np.sin(POINTS[:, 0]), POINTS[:, 1] * POINTS[:, 2]])
OFFSETS, SETTINGS = Offsets.about_last(POINTS, np.arange(40), 10), Settings()
DESIGN = Design(OFFSETS, 10, 10, np.diag([1.0, 2, 3])[:2], np.ones(40)).with_cell_weights(
    np.ones(3)
)
KERNEL = DESIGN.kernel(SETTINGS)


def test_the_expanded_process_predicts_as_its_kernel_does():
    weights, _ = DESIGN.regress(SETTINGS, OUTPUTS, 10)
    slopes = DESIGN.cell_slopes(SETTINGS, weights)
    process, covectors = DESIGN.build_process([SETTINGS] * 2, weights, slopes, capacity=50)
    np.testing.assert_allclose(process(POINTS @ covectors.T), KERNEL @ weights, atol=1e-4)


def test_the_errors_are_those_of_leaving_each_solve_out():
    _, errors = DESIGN.regress(SETTINGS, OUTPUTS, 10)
    for row in range(30, 40):
        without = np.where(np.arange(40)[:, None] == row, np.nan, OUTPUTS)
        weights, _ = DESIGN.regress(SETTINGS, without, 10)
        assert errors[row - 30] == pytest.approx(OUTPUTS[row] - KERNEL[row] @ weights, abs=1e-8)


def cell_weights_for(model):
    fields = np.random.default_rng(1).standard_normal((100, 400))
    offsets, even = Offsets.about_last(fields, np.arange(100), 25), np.full(400, 1 / 400)
    return learn_cell_weights(offsets, model(fields), 25, np.ones(100), even, [400])


def test_the_few_cells_that_a_model_reads_get_the_weight():
    assert cell_weights_for(lambda u: 10 * u[:, [7, 90, 311]])[[7, 90, 311]].sum() > 0.99


@pytest.mark.parametrize(
    "model",
    [lambda u: np.sin(1e4 * u[:, :3]), lambda u: 1.0 * (np.arange(100) > 90)[:, None]],
    ids=["noise", "constant but for the last"],
)
def test_outputs_that_cannot_be_learned_leave_the_weights_even(model):
    np.testing.assert_allclose(cell_weights_for(model), 1 / 400)


@given(st.integers(48, 4096), st.integers(0, 40))
def test_checks_are_paid_from_the_end_and_leave_half_of_the_last_round(budget, checks):
    sizes = round_sizes(budget, 1, 0)
    paid = pay_for_checks(sizes, checks)
    assert (sum(paid), paid[:-2]) == (budget - checks, sizes[: max(len(paid) - 2, 0)])
    assert 2 * paid[-1] >= sizes[-1]


@given(st.integers(48, 4096), st.integers(1, 300))
def test_the_rounds_spend_the_budget_and_fill_a_pool(budget, workers):
    sizes = round_sizes(budget, workers, 0)
    assert sum(sizes) == budget
    assert 6 <= len(sizes) <= 26
    assert 6 * workers > budget or all(size % workers == 0 for size in sizes[1:])
