import numpy as np
import pytest

from gmis_jax._solves.sameness import OF_NOISE, OUTPUT, find_change, tolerances_by_spread

TOLERANCES = {OUTPUT: OF_NOISE}


def change_of(before, after, size=1000, rows=2):
    """Each argument maps true outputs to what a model returns. Also counts the repeats."""
    true, repeats = np.random.default_rng(0).normal(0, 100, (rows, size)), []

    def solve_again(row):
        repeats.append(row)
        return {OUTPUT: after(true[row])}

    expected, found = ([{OUTPUT: model(row)} for row in true] for model in (before, after))
    return find_change(expected, found, TOLERANCES, solve_again), len(repeats)


def test_rounding_well_within_the_noise_costs_no_repeat():
    assert change_of(lambda x: np.round(4 * x) / 4, np.copy) == (None, 0)


def test_a_changed_model_costs_one_repeat_and_its_entry_is_named():
    change, repeats = change_of(np.copy, lambda x: x + (np.arange(1000) == 7))
    assert (change.entry, change.now - change.then, repeats) == (7, pytest.approx(1), 1)


def test_a_slight_offset_matters_only_if_many_data_share_it():
    assert change_of(np.copy, lambda x: x + 0.05, size=10)[0] is None
    assert change_of(np.copy, lambda x: x + 0.05)[0] is not None


@pytest.mark.parametrize("size", [1, 1000])
def test_a_model_with_noise_of_its_own_is_itself_and_no_other(size):
    generator = np.random.default_rng(1)

    def noisy(x):
        return x + generator.standard_normal(size)

    verdicts = [change_of(noisy, noisy, size)[0] is None for _ in range(200)]
    assert sum(verdicts) >= 198
    assert change_of(noisy, lambda x: noisy(x + 100), size)[0] is not None


def test_a_sentinel_in_one_cell_excuses_no_change_in_the_others():
    then = [{"map": np.array([1.0, 2, 3])}, {"map": np.array([2.0, 1e30, 5])}]
    now = [{"map": reading["map"] * [1.2, 1, 1]} for reading in then]
    assert find_change(then, then, tolerances_by_spread(then)) is None
    assert find_change(then, now, tolerances_by_spread(then)).entry == 0
