"""Unnamed columns are judged by their numbers, and a valid table raises no alarm."""

import re

import numpy as np
import pandas as pd
import pytest

import gmis_jax as gm
from gmis_jax.problems._layered_earth import response
from gmis_jax.problems._table import read_sounding, read_table

pytestmark = pytest.mark.filterwarnings("error")

FREQUENCIES = np.geomspace(1e3, 1e-3, 19)
THICKNESSES = np.array([300.0, 2000, 10_000])


def table_of(log_resistivity, noise=0.0, rng=None):
    predicted = np.array(response(np.array(log_resistivity, float), THICKNESSES, FREQUENCIES))
    if noise:
        predicted += np.repeat([noise, noise / 2], 19) * rng.normal(size=38)
    resistivity, phase = np.exp(predicted[:19]), np.degrees(predicted[19:])
    errors = noise * resistivity, np.full(19, np.degrees(noise / 2))
    return np.column_stack([FREQUENCIES, resistivity, errors[0], phase, errors[1]])


@pytest.fixture(scope="module")
def table():
    return table_of([2, 0.5, 3, 2], 0.05, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("periods", "order", "finding"),
    [
        (True, [0, 1, 2, 3, 4], "first column holds periods"),
        (False, [0, 1, 3, 2, 4], "column order"),
        (False, [0, 3, 4, 1, 2], "column order"),
        (False, [1, 2, 3, 4, 0], "column order"),
        (True, [0, 1, 3, 2, 4], "column order: period"),
    ],
)
def test_the_suggested_header_mends_the_table(table, periods, order, finding):
    given = np.column_stack([FREQUENCIES ** (-1 if periods else 1), table[:, 1:]])[:, order]
    with pytest.raises(ValueError, match=f"no header.*{finding}") as raised:
        gm.problems.sounding(given, 4)
    names = re.search("name the columns `(.*?)`", str(raised.value))[1].split()
    np.testing.assert_allclose(read_table(pd.DataFrame(given, columns=names)), table)


def test_radians_are_named(table):
    with pytest.raises(ValueError, match="radians"):
        read_table(table * [1, 1, 1, np.pi / 180, np.pi / 180])


def test_a_header_overrules_the_numbers(table):
    given = np.column_stack([1 / FREQUENCIES, table[:, 1:]])
    with pytest.raises(ValueError, match="holds periods") as raised:
        read_table(given)
    names = re.search("If not, name them `(.*?)`", str(raised.value))[1].split()
    assert read_table(pd.DataFrame(given, columns=names)).tolist() == given[::-1].tolist()


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 6)], ids=["many", "few"])
@pytest.mark.parametrize("noise", [0, 0.05, 0.5])
def test_rising_periods_are_noticed_however_flat_or_noisy_the_curve(noise, rows):
    rng = np.random.default_rng(2)
    for spread in np.linspace(0, 1.5, 20):
        given = table_of(rng.normal(2, spread, 4), noise, rng)[rows]
        given[:, 0] = 1 / given[:, 0]
        with pytest.raises((UserWarning, ValueError), match="name the columns `period rho"):
            read_table(given)


def test_rising_frequencies_that_the_phases_confirm_raise_no_alarm(table):
    assert read_table(table[::-1]).tolist() == table.tolist()


@pytest.mark.parametrize("noise", [0, 0.05, 0.3])
def test_valid_tables_raise_no_alarm(noise):
    rng = np.random.default_rng(1)
    for spread in np.linspace(0, 1.5, 20):
        table = table_of(rng.normal(2, spread, 4), noise, rng)
        assert not read_sounding(table).doubts
        assert not read_sounding(rng.permutation(table[::3])).doubts


def test_only_a_file_without_a_header_is_told_what_was_assumed(table, tmp_path, capsys):
    path = tmp_path / "table.txt"
    np.savetxt(path, table, header="freq rho err phase err")
    assert read_table(path).tolist() == read_table(table).tolist() == table.tolist()
    assert capsys.readouterr() == ("", "")
    np.savetxt(path, table)
    assert read_table(path).tolist() == table.tolist()
    assert "taken as frequency (Hz), apparent resistivity" in capsys.readouterr().err
