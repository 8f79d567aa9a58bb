"""Files that earlier releases saved. They are never written again."""

import json
import re
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._priors import factors, large
from gmis_jax._priors.maps import DenseMap
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._storage.checkpoint_file import read_checkpoint, write_checkpoint
from gmis_jax._storage.checkpoint_schema import PRIVATE, SCHEMA
from gmis_jax._storage.nesting import decode_tree
from tests.fixtures import write as fixtures
from tests.helpers import (
    BLIND,
    LEAST_ESS,
    ROOT,
    TOLERANCE,
    codes,
    covariance_of,
    run,
    saved_in,
    z_score,
)

V1, MORE = fixtures.FOLDER / "v1", fixtures.FOLDER / "v1_more"

OPTIONS = {"mixture": {"method": gm.MixtureIS(adapt_draws=4000)}, "pcn": {"method": gm.PCN()}}


def as_saved(path):
    """A version 1 file's own content, with no migration."""
    with np.load(path) as arrays:
        return decode_tree(json.loads(arrays["header"].tobytes())["content"], arrays)


def copied(path, folder):
    return shutil.copy(path, folder / "run")


def assert_right(result):
    assert result.complete
    assert z_score(np.abs(result.draws[..., 0]), fixtures.MEAN_MAGNITUDE) < TOLERANCE
    if result.method != "PCN":
        assert result.ess().min() > LEAST_ESS
        assert z_score(result.draws[..., 0] > 0, 0.5) < TOLERANCE


def test_a_result_opens():
    result = gm.load(V1 / "result.nc")
    assert result.draws.shape == (4, 100, 3)
    np.testing.assert_allclose(result.mean(), result.draws.mean(axis=(0, 1)), atol=1e-5)
    assert len(result.modes) == 2
    assert run(*fixtures.problem(), method=gm.Auto(result.proposal)).acceptance_rate > 0.7


def test_its_warnings_keep_their_text_and_gain_codes():
    result = gm.load(MORE / "warned.nc")
    assert codes(result) == ["warm_up_unfinished", "low_ess", "high_rhat"]
    (note,) = as_saved(MORE / "short.checkpoint")["run"]["stage"]["notes"]
    assert (result.warnings[0], result.warnings[0].remedy) == (note, "Raise `max_evaluations`.")


@pytest.mark.parametrize(
    ("path", "options"),
    [
        (V1 / "sampling.checkpoint", {}),
        (MORE / "hamiltonian.checkpoint", {}),
        (MORE / "short.checkpoint", {"method": gm.PCN()}),
    ],
    ids=["jumps", "hamiltonian", "pcn"],
)
def test_a_frozen_run_keeps_every_draw_and_its_kernel(path, options, tmp_path):
    old, path = as_saved(path), copied(path, tmp_path)
    result = run(*fixtures.problem(), **options, checkpoint=path, draws=4000)
    draws, frozen, kernel = old["draws"]["fields"], old["run"]["stage"], saved_in(path)["kernel"]
    np.testing.assert_array_equal(result.draws[:, : draws.shape[1]], draws)
    assert (
        saved_in(path)["warm_up_counts"]["evaluations"]
        == old["run"]["warm_up_counts"]["evaluations"]
    )
    np.testing.assert_array_equal(result.proposal.weights, frozen["components"]["weights"])
    stds = np.concatenate([gaussian["stds"] for gaussian in frozen["components"]["gaussians"]])
    np.testing.assert_array_equal(kernel["mixture"]["stds"], stds)
    assert result.thinning == frozen["thinning"]
    assert ("steps" in kernel) == bool(frozen["steps"])
    if frozen["steps"]:
        assert kernel["steps"]["size"] == frozen["steps"]["size"]
    if frozen["steps"] and frozen["steps"]["guide"]:
        output = frozen["steps"]["guide"]["network"]["output"]
        np.testing.assert_array_equal(kernel["surrogate"]["weights2"], output["weights"])
    assert ("warm_up_unfinished" in codes(result)) == bool(frozen["notes"])
    assert_right(result)


@pytest.mark.parametrize("name", ["tempering", "population", "guided", "mixture", "pcn"])
def test_a_warm_up_goes_on_from_where_it_was(name, tmp_path):
    old = as_saved(V1 / f"{name}.checkpoint")["run"]
    path, options = copied(V1 / f"{name}.checkpoint", tmp_path), OPTIONS.get(name, {})
    result = run(*fixtures.problem(), **options, checkpoint=path)
    assert_right(result)
    spent, history = old["counts"]["evaluations"], result.history
    earlier = old["history"][~np.isnan(old["history"]["acceptance"])]
    np.testing.assert_array_equal(history["evaluations"][: len(earlier)], earlier["evaluations"])
    later = history["evaluations"] > spent
    assert "searching" not in history["phase"][later]
    if track := old["stage"].get("track"):
        assert history["temperature"][later].min() >= track["temperature"]
    else:
        unbroken = run(*fixtures.problem(), **options)
        assert history["evaluations"][-1] == unbroken.num_evaluations
        assert 0 < result.num_evaluations - unbroken.num_evaluations <= 4


@pytest.mark.parametrize("name", ["tempering", "population", "guided"])
def test_its_solves_and_fit_are_handed_over(name):
    old = as_saved(V1 / f"{name}.checkpoint")["run"]["stage"]
    new, track = saved_in(V1 / f"{name}.checkpoint"), old["track"]
    handed = {row.tobytes() for own in new["rounds"].values() for row in own["heads"]}
    for batch in (*old["exploration"], track["pool"]["rows"], *track["pending"]):
        assert {row.tobytes() for row in batch["heads"]} <= handed
    for own in new["rounds"].values():
        values = -0.5 * ((own["heads"][:, 0] ** 2 - 2) / 0.1) ** 2 - np.log(
            0.1 * (2 * np.pi) ** 0.5
        )
        np.testing.assert_allclose(own["branches"][:, 0], values, rtol=1e-3, atol=1e-3)
    (fit,) = new["fits"].values()
    means = [gaussian["mean"] for gaussian in track["fitted"]["components"]["gaussians"]]
    np.testing.assert_array_equal(fit["mixture"]["means"], means)
    assert fit["temperature"] == track["temperature"]
    assert ("surrogate" in fit, "chains" in fit) == (name == "guided", name != "tempering")


def test_a_finished_branch_is_not_tempered_again(tmp_path):
    path = copied(MORE / "branches.checkpoint", tmp_path)
    fits, spent = saved_in(path)["fits"].values(), saved_in(path)["counts"]["evaluations"]
    assert [fit["branch"] for fit in fits] == [0, 1]
    result = run(*fixtures.two_branches(), checkpoint=path)
    later = result.history["evaluations"] > spent
    assert result.history["temperature"][later].min() >= min(fit["temperature"] for fit in fits)
    unbroken = run(*fixtures.two_branches(), seed=1)
    error = np.hypot(result.log_evidence_error, unbroken.log_evidence_error)
    assert abs(result.log_evidence - unbroken.log_evidence) < TOLERANCE * error


@pytest.mark.parametrize("name", ["sampling", "tempering", "walking", "mixture", "pcn"])
def test_the_documented_part_is_enough_to_resume(name, tmp_path):
    options, path = fixtures.CHECKPOINTS[name].options, tmp_path / "run"
    fixtures.write_one(name, path)
    arrays = read_checkpoint(path)
    assert any(own.startswith(PRIVATE) for own in arrays)
    write_checkpoint(path, {own: a for own, a in arrays.items() if not own.startswith(PRIVATE)})
    result = run(*fixtures.problem(), **options, checkpoint=path)
    assert_right(result)
    later = result.history["evaluations"] > arrays["counts/evaluations"]
    assert "searching" not in result.history["phase"][later]


def test_a_private_part_of_another_form_is_ignored(tmp_path):
    fixtures.write_one("tempering", tmp_path / "run")
    arrays = read_checkpoint(tmp_path / "run")
    arrays |= {"private/form": np.array("other"), "private/state/tree": np.array("not JSON")}
    write_checkpoint(tmp_path / "run", arrays)
    assert_right(run(*fixtures.problem(), method=BLIND, checkpoint=tmp_path / "run"))


@pytest.mark.parametrize("name", ["counts/failed", "kernel/mixture/stds", "draws/mode"])
def test_a_missing_or_misshapen_array_is_noticed(name, tmp_path):
    arrays = read_checkpoint(V1 / "sampling.checkpoint")
    for broken in (arrays | {name: arrays[name][None]}, arrays | {name + "x": arrays[name]}):
        with pytest.raises(KeyError, match=name):
            write_checkpoint(tmp_path / "run", broken)
    del arrays[name]
    with pytest.raises(KeyError, match=name):
        write_checkpoint(tmp_path / "run", arrays)


def test_the_manual_names_every_array():
    words = set(re.findall(r"`([\w/#]+)`", (ROOT / "docs" / "formats.md").read_text()))
    for group, entries in SCHEMA.items():
        assert {group, *(entry.removesuffix("?") for entry in entries)} <= words


def test_the_first_releases_priors_are_factorised_as_they_were(monkeypatch):
    monkeypatch.setattr(factors, "EXACT_POINTS", 10)
    monkeypatch.setattr(
        large, "of_kernel", lambda *_, **__: large.Factor(np.ones(12), DenseMap(np.eye(12)))
    )
    points, precisions = np.linspace(0, 1, 12), []

    def kernel(x, y):
        precisions.append((value := jnp.exp(-jnp.abs(x - y))).dtype)
        return value

    prior = gm.GaussianPrior.from_kernel(kernel, points)
    (first,) = Unknowns(prior, version=1).priors
    assert (precisions[0], precisions[-1]) == (np.float64, np.float32)
    np.testing.assert_allclose(
        covariance_of(first), np.exp(-np.abs(points[:, None] - points)), atol=1e-5
    )
    assert saved_in(V1 / "pcn.checkpoint")["run"]["prior_version"] == 1
