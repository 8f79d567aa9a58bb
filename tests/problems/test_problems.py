import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.sections import device
from gmis_jax.problems import _darcy, _heat
from gmis_jax.problems._tridiagonal import thomas
from tests.helpers import run, standard_normal


@pytest.mark.parametrize("n", [2, 7, 100, 1001])
def test_ode_matches_its_closed_form(n):
    problem = gm.problems.ode(n)
    rate = np.asarray(problem.prior.sample(1)[0], float)
    fine = np.linspace(0, 1, 20 * (n - 1) + 1)
    integral = cumulative_trapezoid(np.interp(fine, problem.points, rate), fine)[n - 2 :: n - 1]
    np.testing.assert_allclose(
        problem.likelihood.forward(jnp.asarray(rate)), np.exp(-integral), rtol=1e-5
    )
    np.testing.assert_array_equal(problem.data, gm.problems.ode().data)


@pytest.mark.parametrize(("condition", "leak"), [("insulated", 0.0), ("robin", 1.0)])
def test_heat_matches_the_reference_and_reports_blow_up(condition, leak):
    solve = jax.jit(functools.partial(_heat.sensor_history, leak=leak))
    for known in cases.REFERENCE["heat_forward"]:
        expected = np.full(50, np.inf) if known[condition] is None else known[condition]
        np.testing.assert_allclose(solve(jnp.array(known["flux"])), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("setting", "values", "order"), [("substeps", (2, 4, 8), 2), ("nodes", (11, 21, 41), 3)]
)
def test_the_heat_solvers_order_of_convergence(setting, values, order, float64):
    flux = jnp.sin(2 * jnp.linspace(0, 2, 6401)) ** 3
    coarse, middle, fine = (
        _heat.sensor_history(flux, 1.0, **{"substeps": 16, setting: value}) for value in values
    )
    observed = np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max())
    assert order - 0.2 < observed < order + 1.2


def test_the_heat_jacobian_and_its_solve(float64):
    temperature, args = jnp.linspace(-1, 0.7, 9), (jnp.array([0.3, 1.0]), 1.0)
    below, on, above = _heat._jacobian(0.4, temperature, args)
    matrix = jnp.diag(below[1:], -1) + jnp.diag(on) + jnp.diag(above[:-1], 1)
    np.testing.assert_allclose(
        matrix, jax.jacobian(_heat.heating, 1)(0.4, temperature, args), atol=1e-9
    )
    np.testing.assert_allclose(
        thomas((-below, 9 - on, -above), temperature),
        np.linalg.solve(9 * np.eye(9) - matrix, temperature),
    )


def test_darcy_converges_at_second_order(float64):
    centre = 0.7367135  # Of the solution of −Δp = 10 on the unit square, by its Fourier series.
    errors = [centre - np.e * _darcy.pressure(jnp.ones((n, n)))[n // 2, n // 2] for n in (17, 33)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)
    problem = gm.problems.darcy(33)
    misfit = (problem.likelihood.forward(problem.truth) - problem.data) / 0.02
    assert np.abs(misfit).max() < 3


def test_map_estimate_finds_the_gaussian_mean(precision):
    linear = cases.linear()
    found = gm.map_estimate(linear.prior, linear.likelihood, starts=4)
    assert found.converged.tolist() == [True]
    np.testing.assert_allclose(found.field, linear.answer.mean, atol=0.01)
    assert found.values[0] < run(linear.prior, linear.likelihood, draws=1000).onsager_machlup.min()


def test_map_estimate_lists_a_flat_minimum_once():
    case = cases.deblurring()
    assert len(gm.map_estimate(case.prior, case.likelihood).values) == 1


def test_map_estimate_finds_each_mode():
    case = cases.bimodal()
    fields = gm.map_estimate(case.prior, case.likelihood).fields
    np.testing.assert_allclose(
        fields[np.argsort(-fields[:, 25])], case.answer.mode_means, atol=0.01
    )


def test_map_estimate_passes_over_a_failed_branch():
    likelihood = gm.MixtureLikelihood(
        [lambda u: jnp.sqrt(-1 - u[0] ** 2), lambda u: -0.5 * (u[0] - 2) ** 2], [1, 1]
    )
    np.testing.assert_allclose(
        gm.map_estimate(standard_normal(2), likelihood).field, [1, 0], atol=0.01
    )
    with pytest.raises(TypeError, match="differentiable"):
        gm.map_estimate(standard_normal(2), gm.BlackBox(np.sum))


def test_an_accelerators_heat_solver_agrees_with_a_cpus_and_blows_up_with_it():
    fluxes = gm.problems.heat().prior.sample(60)

    def histories():
        return np.array(jax.vmap(lambda q: _heat.sensor_history(q, 0.0))(fluxes))

    expected = histories()
    with device.as_on_an_accelerator():
        found = histories()
    assert 0.2 < np.isinf(expected).mean() < 0.7
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-3)
