import copy
import json
import pickle
import re

import jax.numpy as jnp
import pytest

import gmis_jax as gm
from gmis_jax._diagnostics.catalogue import CATALOGUE, coded
from tests.helpers import ROOT, assert_same_result, codes, standard_normal


def test_the_manual_and_the_source_use_the_catalogues_codes():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text())
    assert listed == list(CATALOGUE)
    source = "".join(path.read_text() for path in (ROOT / "gmis_jax").rglob("*.py"))
    assert set(re.findall(r'(?:coded|Shortfall|falling_short)\(\s*"(\w+)"', source)) <= set(
        CATALOGUE
    )


def test_a_warning_is_a_string_whose_parts_survive_a_copy():
    warning = coded("branch_failed", "Traceback", branch=2)
    assert warning == f"{warning.message} {warning.remedy} Traceback"
    assert json.loads(json.dumps(warning)) == warning
    for again in (copy.deepcopy(warning), pickle.loads(pickle.dumps(warning))):
        assert (again, vars(again)) == (warning, vars(warning))


def test_codes_reach_the_raised_warnings_and_a_saved_file(tmp_path):
    options = {"method": gm.PCN(), "max_evaluations": 1000, "progress": False}
    with pytest.warns(gm.SamplingWarning) as raised:
        result = gm.sample(standard_normal(3), lambda u: -50 * jnp.sum(u**2), **options)
    assert codes(result)[:3] == ["budget_ended", "warm_up_unfinished", "low_ess"]
    assert [warning.message.code for warning in raised] == codes(result)
    result.save(tmp_path / "result.nc")
    assert_same_result(gm.load(tmp_path / "result.nc"), result)
    result.warnings.append("My own note.")
    result.save(tmp_path / "result.nc")
    assert gm.load(tmp_path / "result.nc").warnings == result.warnings
