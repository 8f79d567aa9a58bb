import copy

import pytest

from tests import floors


def test_every_requirement_of_the_package_its_extras_and_its_build_has_a_floor():
    assert {"jax", "arviz", "dask", "hatchling"} < floors.floors(floors.SETTINGS).keys()


def test_a_requirement_without_a_floor_is_named():
    settings = copy.deepcopy(floors.SETTINGS)
    settings["project"]["optional-dependencies"]["new"] = ["old[extra]>=1.2,<2", "loose"]
    with pytest.raises(ValueError, match=r"no floor for loose\."):
        floors.floors(settings)
    settings["project"]["optional-dependencies"]["new"].pop()
    assert floors.floors(settings)["old"] == "1.2"
