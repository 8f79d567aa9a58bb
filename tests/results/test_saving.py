import pickle

import arviz
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gmis_jax as gm
from gmis_jax._storage import result_file
from gmis_jax._storage.names import variable_names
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


AWKWARD = ["k", "k_x", "k_dim_0", "k_y", "mode_number", "a/b", "a_b", "chain", "chain_", "draw"]
AWKWARD += ["", "_", ".", "..", "k.variance", "y", "y_dim_0", " é\n", "\0", "_nc4_non_coord_k", "u"]


def test_any_names_survive_a_file_and_arviz(tmp_path):
    field = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(0.3, stats.lognorm(0.1)), AXIS)
    prior = {name: gm.GaussianPrior.independent([100 * i] * 2, 1) for i, name in enumerate(AWKWARD)}
    prior |= {"k": field, "chain_": NAMED["cloud"]}
    data = {
        name: gm.GaussianLikelihood(lambda u: u["k"][:2], pd.Series([i, 0], ["p", "q"]), 50)
        for i, name in enumerate(["y", "y_dim_0", "a/b", "a_b", "draw"])
    }
    result = run(prior, gm.JointLikelihood(data), method=gm.PriorIS(), draws=40)
    result.save(tmp_path / "result.nc")
    assert_same_result(gm.load(tmp_path / "result.nc"), result)
    for exported in (result.to_arviz(), arviz.from_netcdf(tmp_path / "result.nc")):
        posterior = exported.posterior
        arrays = [*result.draws.values(), *result.hyperparameters.values()]
        np.testing.assert_equal([own.values for own in posterior.data_vars.values()], arrays)
        for name in ("k", "k_x", "mode_number", "a_b", "chain_", "k.variance"):
            np.testing.assert_array_equal(posterior[name], result.draws[name])
        np.testing.assert_array_equal(posterior[posterior["k"].dims[2]], AXIS)
        assert [own.values[0] for own in exported.observed_data.data_vars.values()] == [*range(5)]
        assert len(exported.log_likelihood.data_vars) == 5


@given(st.lists(st.text("a/_.", max_size=3) | st.sampled_from(AWKWARD), max_size=8))
def test_variables_are_distinct_and_keep_the_names_that_they_can(names):
    variables = variable_names(names)
    assert len(set(variables)) == len(names)
    assert {name for name in names if name.isalpha()} - {"chain", "draw"} <= set(variables)


def test_keys_of_keep_that_would_merge_are_refused():
    with pytest.raises(TypeError, match="must differ as strings"):
        run(NAMED["mode"], jnp.sum, keep=lambda u: {1: u[0], "1": u[1]})


def test_saving_through_a_link_keeps_the_link_and_the_permissions(linear_result, tmp_path):
    (tmp_path / "real.nc").touch(0o600)
    (tmp_path / "link.nc").symlink_to("real.nc")
    linear_result.save(tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink()
    assert (tmp_path / "real.nc").stat().st_mode & 0o777 == 0o600
    assert_same_result(gm.load(tmp_path / "real.nc"), linear_result)
