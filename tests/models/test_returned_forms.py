"""Labels and units that a black box returns reach the likelihood, whichever way it is called."""

from contextlib import ExitStack

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import Column, MaskedColumn, QTable
from astropy.utils.masked import Masked
from scipy import stats

import gmis_jax as gm
from tests.helpers import evaluator_of, standard_normal

Q = pint.UnitRegistry().Quantity
FIELDS = np.array([[1.0, 2.5], [0.5, 2.0], [1.5, 1.0]])
DATA, NAMES = np.array([1.0, 2.0]), ["a", "b"]
EXPECTED = stats.norm(DATA, 0.5).logpdf(FIELDS).sum(axis=1)
IN_METRES, IN_PINT, LABELLED = DATA * u.m, Q(DATA, "m"), pd.Series(DATA, NAMES)
BOTH = xr.DataArray(IN_PINT, {"site": NAMES})


def assert_read_rightly(model, data):
    likelihood = gm.GaussianLikelihood(model, data, 0.5)
    assert likelihood(FIELDS[0]) == pytest.approx(EXPECTED[0], rel=1e-5)
    with ExitStack() as resources:
        (source,) = evaluator_of(standard_normal(2), likelihood, resources).outside.sources
        outputs = source.outputs(FIELDS, [b"0", b"1", b"2"], lambda: None)
    np.testing.assert_allclose(outputs, FIELDS)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("fn", "data"),
    [
        (lambda x: 100 * x * u.cm, IN_METRES),
        (lambda x: Q(100 * x, "cm"), IN_PINT),
        (lambda x: [100 * own * u.cm for own in x], IN_METRES),
        (lambda x: [Q(100 * own, "cm") for own in x], IN_PINT),
        (lambda x: Column(100 * x, unit="cm"), IN_METRES),
        (lambda x: MaskedColumn(100 * x, unit="cm"), IN_METRES),
        (lambda x: np.ma.array(100 * x * u.cm, mask=False), IN_METRES),
        (lambda x: Masked(100 * x * u.cm), IN_METRES),
        (lambda x: {"b": Q(100 * x[..., 1], "cm"), "a": Q(x[..., 0], "m")}, BOTH),
        (lambda x: {"b": x[..., 1], "a": x[..., 0]}, LABELLED),
    ],
)
def test_one_field_or_a_batch(fn, data, vectorized):
    assert_read_rightly(gm.BlackBox(fn, vectorized=vectorized), data)


def labelled_rows(values):
    return xr.DataArray(values, {"site": NAMES[::-1]}, ("row", "site"))


@pytest.mark.parametrize(
    ("fn", "data"),
    [
        (lambda x: pd.DataFrame(x[:, ::-1], columns=NAMES[::-1]), LABELLED),
        (lambda x: [pd.Series(row[::-1], NAMES[::-1]) for row in x], LABELLED),
        (lambda x: QTable({"b": x[:, 1], "a": x[:, 0]}), LABELLED),
        (lambda x: labelled_rows(x[:, ::-1]), LABELLED),
        (lambda x: labelled_rows(Q(100 * x[:, ::-1], "cm")), BOTH),
    ],
)
def test_a_table_of_rows(fn, data):
    assert_read_rightly(gm.BlackBox(fn, vectorized=True), data)


@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
def test_quantities_come_back_from_another_process():
    def fn(x):
        import pint

        return pint.get_application_registry().Quantity(100 * x, "cm")

    assert_read_rightly(gm.BlackBox(fn, timeout=Q(2, "min")), IN_PINT)


def test_a_timeout_is_in_seconds():
    assert gm.BlackBox(abs, timeout=2 * u.min).timeout == 120
    assert gm.BlackBox(abs, timeout=Q(500, "ms")).timeout == 0.5
    with pytest.raises(ValueError, match="`timeout` must be in s"):
        gm.BlackBox(abs, timeout=2 * u.m)


def test_a_direct_call_needs_one_row():
    with pytest.raises(ValueError, match="returned 2 for 1"):
        gm.BlackBox(lambda x: x[0], vectorized=True)(DATA)
