import pickle

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import gmis_jax as gm
from gmis_jax._storage import result_file
from tests.helpers import assert_same_result, run

AXIS = np.linspace(0, 1, 4)
KERNEL = gm.kernels.Exponential(0.3)
NAMED = {
    "z": gm.GaussianPrior.on_grid(KERNEL, (AXIS, AXIS[:3])),
    "cloud": gm.GaussianPrior.from_kernel(KERNEL, np.random.default_rng(0).random((5, 2))),
    "noise/level": gm.GaussianPrior.independent(0, 1),
    "mode": gm.GaussianPrior.independent(0, [1, 2]),
}


@pytest.mark.parametrize(
    ("method", "keep"),
    [
        (gm.Auto(), None),
        (gm.Auto(), lambda u: u["z"][0]),
        (gm.PCN(warmup_steps=0), lambda u: {"b": u["mode"], "a": u["z"].sum()}),
    ],
)
def test_a_result_comes_back_whole(method, keep, tmp_path):
    likelihood = gm.MixtureLikelihood(
        [
            gm.GaussianLikelihood(lambda u: u["mode"], [1, np.nan], 1),
            lambda u: -jnp.sum(u["z"] ** 2),
        ],
        [1, 1],
    )
    result = run(NAMED, likelihood, method=method, draws=200, keep=keep)
    result.save(tmp_path / "result.nc")
    for copy in (gm.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result))):
        assert_same_result(copy, result)
        assert list(copy.mean()) == list(NAMED)
        np.testing.assert_equal(vars(copy.proposal), vars(result.proposal))


def test_arviz_and_xarray_open_the_file(linear_result, tmp_path):
    linear_result.save(tmp_path / "result.nc")
    np.testing.assert_array_equal(
        arviz.from_netcdf(tmp_path / "result.nc").posterior["u"], linear_result.draws
    )
    with xr.open_dataset(tmp_path / "result.nc", group="posterior") as posterior:
        assert posterior["u"].dims == ("chain", "draw", "u_x")


def test_bad_files_are_refused(linear_result, tmp_path, monkeypatch):
    path = tmp_path / "result.nc"
    linear_result.save(path)
    content = bytearray(path.read_bytes())
    with monkeypatch.context() as patch:
        patch.setattr(result_file, "FORMAT_VERSION", 0)
        with pytest.raises(ValueError, match="Upgrade"):
            gm.load(path)
    content[len(content) // 2] ^= 0xFF
    for damaged in (content, content[:1000], b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            gm.load(path)
    with pytest.raises(FileNotFoundError):
        gm.load(tmp_path / "absent.nc")
