import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._diagnostics.valleys import mode_labels
from gmis_jax._mixture.components import Components, Gaussian
from gmis_jax._moves.particles import Record
from tests.helpers import TOLERANCE, both_routes, run, standard_normal


def double_wells(u):
    return -1.2 * jnp.sum((u[:2] ** 2 - 2) ** 2)


def beaded_ring(u):
    return -50 * (jnp.hypot(u[0], u[1]) - 2) ** 2 + 2 * jnp.cos(4 * jnp.arctan2(u[1], u[0]))


@both_routes
@pytest.mark.parametrize("log_likelihood", [double_wells, beaded_ring])
def test_modes_joined_by_thin_bridges_are_listed_apart(log_likelihood, method, seed):
    result = run(standard_normal(6), log_likelihood, method=method, seed=seed)
    assert len(result.modes) == 4
    for mode in result.modes:
        # A plane through a bridge leaves a little of it on the wrong side.
        assert abs(mode.weight - 0.25) < TOLERANCE * mode.weight_error + 0.01
        assert np.linalg.norm(mode.mean) > 1.5


def test_keep_leaves_the_modes_as_they_are():
    whole = run(standard_normal(6), double_wells)
    kept = run(standard_normal(6), double_wells, keep=lambda u: u[-1])
    for first, second in zip(whole.modes, kept.modes, strict=True):
        assert first.weight == second.weight
        np.testing.assert_allclose(first.mean, second.mean, atol=0.2)


@pytest.mark.slow
def test_a_bent_ridge_is_one_mode():
    case = cases.ridge()
    assert len(run(case.prior, case.likelihood, draws=8000).modes) == 1


def test_a_mode_is_still_a_pair_and_keeps_its_error(tmp_path):
    result = run(standard_normal(6), double_wells, draws=2000)
    weight, mean = mode = result.modes[0]
    assert (weight, mean.shape) == (mode.weight, (6,))
    assert f"{weight:.3f} ± {mode.weight_error:.3f}" in result.summary()
    result.save(tmp_path / "result.nc")
    for again in (gm.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result))):
        assert again.modes[0].weight_error == mode.weight_error > 0
    assert result.clusters(2)[0].weight_error > 0


@pytest.mark.parametrize(("gap", "expected"), [(0, 1), (0.3, 2)])
def test_a_thin_ring_is_one_mode_however_little_its_components_overlap(gap, expected):
    """With a gap on both sides, it is two."""
    generator, count = np.random.default_rng(0), 24
    angles = generator.uniform(0, np.pi - gap, 8000) + np.pi * generator.integers(2, size=8000)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    points *= generator.normal(1.5, 0.004, (8000, 1))
    _, owners = np.unique((angles / (2 * np.pi) * count).astype(int), return_inverse=True)
    gaussians = tuple(
        Gaussian(points[owners == j].mean(axis=0), np.eye(2), np.full(2, 0.004))
        for j in np.unique(owners)
    )
    components = Components(np.bincount(owners) / 8000, gaussians, np.unique(owners))
    record = Record(
        *[None] * 4, owners[None], np.ones((1, 8000), bool), None, None, points[None], None
    )
    assert mode_labels(record, components, False).max() + 1 == expected
