"""A checkpoint's place on the disk: other runs, links, and folders that cannot be written."""

import errno
import fcntl
import os
import shutil

import numpy as np
import psutil
import pytest

import gmis_jax as gm
from gmis_jax._base.files import exclusive
from tests.helpers import assert_same_result, python, run, saved_in, standard_normal


def sampled(path, model=lambda u: -u @ u, draws=400):
    options = {"method": gm.PriorIS(), "draws": draws, "checkpoint": path}
    return run(standard_normal(2), gm.BlackBox(model), **options)


@pytest.mark.parametrize("name", ["run", "link"])
def test_a_second_run_is_refused_before_it_solves(name, tmp_path):
    (tmp_path / "link").symlink_to("run")
    refusals = []

    def model(u):
        if not refusals:
            with pytest.raises(ValueError, match="in use by another run") as caught:
                sampled(tmp_path / name, lambda u: pytest.fail("it solved"))
            refusals.append(caught)
        return -u @ u

    first = sampled(tmp_path / "run", model)
    assert (len(refusals), first.num_failed) == (1, 0)
    assert sorted(os.listdir(tmp_path)) == ["link", "run"]
    assert_same_result(sampled(tmp_path / name), first)


@pytest.mark.slow
def test_a_killed_run_leaves_no_lock_even_if_its_forked_child_lives_on(tmp_path):
    code = """
        import os, sys, time, gmis_jax as gm
        def model(u):
            if child := os.fork():
                print(child, flush=True)
            time.sleep(100)
        gm.sample(gm.GaussianPrior.independent(0, 1), gm.BlackBox(model), checkpoint=sys.argv[1])
    """
    holder = python(code, tmp_path / "run")
    child = psutil.Process(int(holder.stdout.readline()))
    try:
        with pytest.raises(ValueError, match="in use by another run"):
            sampled(tmp_path / "run")
        holder.kill()
        holder.wait()
        (tmp_path / "run.0123abcd.partial").touch()
        assert sampled(tmp_path / "run").complete
        assert os.listdir(tmp_path) == ["run"]
    finally:
        holder.kill()
        child.kill()
        holder.communicate()


def test_a_file_system_with_no_locks_still_keeps_a_second_run_out(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    for _ in range(2):
        first, second = (exclusive("checkpoint", tmp_path / "run") for _ in range(2))
        with first, pytest.raises(ValueError, match="in use by another run"):
            second.__enter__()


def test_a_link_stays_one(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "scratch" / "run")
    for draws in (400, 800):
        sampled(tmp_path / "link", draws=draws)
        assert (tmp_path / "link").is_symlink()
        assert saved_in(tmp_path / "scratch" / "run")["draws"]["accepted"].size == draws


def test_only_a_finished_run_opens_in_a_read_only_folder(tmp_path, monkeypatch):
    folder, create = tmp_path / "archive", os.open
    first = sampled(folder / "run")

    def refusing(path, flags, *rest, **options):
        if flags & os.O_CREAT and str(folder) in str(path):
            raise PermissionError(13, "Permission denied")
        return create(path, flags, *rest, **options)

    # Permissions do not bind root, whom the tests may run as.
    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.setattr(os, "access", lambda path, _: path != folder)
    assert_same_result(sampled(folder / "run"), first)
    with pytest.raises(ValueError, match="unfinished, so copy it"):
        sampled(folder / "run", draws=800)
    with pytest.raises(ValueError, match="cannot be written"):
        sampled(folder / "new")
    longer = sampled(shutil.copy(folder / "run", tmp_path), draws=800)
    np.testing.assert_array_equal(longer.draws[:, :100], first.draws)
