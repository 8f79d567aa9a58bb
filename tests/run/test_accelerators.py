"""An accelerator's sizes and programs, run on the device that there is and lowered for CUDA."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.sections import device
from gmis_jax._base import hardware
from gmis_jax._methods.method import Method
from gmis_jax._mixture.components import Components
from gmis_jax._moves.transition import Steps
from gmis_jax._run import device_stretches, drawing_stage, sizes, stretches
from gmis_jax._run.store import Keeper
from gmis_jax._solves.evaluator import Evaluator
from gmis_jax._warmup.outcome import SEARCHING, Frozen
from gmis_jax._warmup.plan import Plan
from tests.helpers import (
    assert_posterior,
    both_routes,
    codes,
    evaluator_of,
    force_local_moves,
    run,
    saved_in,
    standard_normal,
    surrogate_at_once,
)

PATHS = Steps(0.3, 2.0, 0.3, path_length=0.5, leaps=2, uses_gradient=True)


@dataclasses.dataclass(frozen=True)
class Given(Method):
    """No warm-up: the prior as the mixture, with these steps."""

    steps: Steps | None
    thinning: int = 1

    def _warm_up(self, state, evaluator, plan, block):
        rows = np.zeros((plan.chains or 4, evaluator.unknowns.dimension), np.float32)
        start = evaluator.states_at(rows, len(rows))
        return Frozen(Components.prior(1), start, self.thinning, self.steps), SEARCHING


def log_likelihood(u):
    return jnp.where(u[1] > 2, jnp.nan, -((u[0] - 1) ** 2))


@pytest.mark.parametrize("method", [Given(None, 3), Given(Steps(0.5), 2), Given(PATHS, 3)])
@pytest.mark.slow
def test_one_static_program_with_one_wait_gives_the_draws_of_a_cpu(method):
    options = {"method": method, "draws": 1996, "batch_size": 64, "keep": lambda u: u[:2]}
    expected = run(standard_normal(3), log_likelihood, **options)
    with device.as_on_an_accelerator(), device.Watch().watching() as watch:
        result = run(standard_normal(3), log_likelihood, **options)
    np.testing.assert_allclose(result.draws, expected.draws, atol=1e-4)
    np.testing.assert_allclose(result.std(), expected.std(), rtol=1e-4)
    assert result.acceptance_rate == expected.acceptance_rate
    assert result.num_failed >= expected.num_failed > 0
    assert 1 <= result.num_evaluations / expected.num_evaluations < 1.01

    assert {own[1:] for own in watch.frozen()} == {(0, 0, 0)}
    drawing = watch.tallies["sampling"]
    # Setting out takes the chains' fields and densities, and the moments' origin. Each call then
    # gives its table and what `keep` made of it, in one wait.
    assert drawing["copies"] == 2 * drawing["frozen_calls"] + 3
    assert drawing["round_trips"] <= drawing["frozen_calls"] + 3
    assert drawing["frozen_calls"] < 30


@pytest.mark.parametrize("method", [Given(None), Given(PATHS, 3)])
@pytest.mark.slow
def test_static_loops_never_pass_the_budget(method):
    with device.as_on_an_accelerator():
        result = run(standard_normal(3), log_likelihood, method=method, max_evaluations=1111)
    # Twelve steps of four chains, and the gradients of nine, are the least that a call takes.
    assert 1111 - 4 * (12 + 9 * 4) < result.num_evaluations <= 1111


def test_the_counts_see_what_an_accelerator_waits_for():
    def slow(x, count):
        x = jax.lax.fori_loop(0, count, lambda _, x: x @ x, x)
        x = jax.lax.fori_loop(0, 7, lambda _, x: jnp.sin(x), x)
        return jax.lax.cond(x[0, 0] > 0, jnp.cos, jnp.exp, x)

    assert device.lowered(jax.jit(slow), np.eye(3), 2, turns=5) == (12, 2, 0, 1)


@pytest.mark.parametrize("name", ["ode", "bimodal", "heat", "darcy"])
def test_the_examples_lower_for_cuda_without_a_callback(name):
    problem = getattr(gm.problems, name)(16)
    evaluator = evaluator_of(problem.prior, problem.likelihood)
    rows = np.zeros((4, evaluator.unknowns.dimension), np.float32)

    def solve(rows):
        fields = evaluator.unknowns.field_map(rows)
        values = evaluator.program.on_rows(evaluator.constants, fields)
        return values, evaluator.derivatives(rows, evaluator.only(0))

    assert device.lowered(jax.jit(solve), rows).callbacks == 0


def test_the_heat_solver_takes_one_sequential_step_for_each_in_time():
    assert device.heat_solver().steps == 200


def products_in(function, *arguments):
    """The precision of each matrix product, as CUDA would be given it."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {re.search("HIGHEST|HIGH|DEFAULT|$", line)[0] or "DEFAULT" for line in lines}


@pytest.mark.parametrize(
    ("setting", "own", "expected"),
    [
        (None, None, {"HIGHEST"}),
        ("high", None, {"HIGH"}),
        (None, "default", {"DEFAULT", "HIGHEST"}),
    ],
)
def test_a_model_is_traced_at_full_precision_unless_the_user_chose(setting, own, expected):
    matrix = np.random.default_rng(0).random((3, 3))

    @jax.jit
    def forward(u):
        return jnp.convolve(jnp.matmul(matrix, u, precision=own), matrix[0], "same")

    prior = standard_normal(3).transform(lambda u: matrix @ u)
    with jax.default_matmul_precision(setting):
        evaluator = evaluator_of(prior, gm.GaussianLikelihood(forward, np.full(3, 20), 0.01))
        derivatives, kept = evaluator.derivatives, Keeper(forward, evaluator.unknowns, False)
    rows = np.zeros((4, 3), "f")
    assert products_in(evaluator.program.on_rows, evaluator.constants, rows) == expected
    assert products_in(type(derivatives).at_rows, derivatives, rows, np.zeros(1)) == expected
    assert products_in(kept.kept, rows[None]) == expected
    assert jax.default_matmul_precision.value is None


def test_the_clock_has_no_say_in_what_is_compiled(compilations, monkeypatch):
    options = {"method": Given(None, 3), "draws": 1996, "batch_size": 64}
    with device.as_on_an_accelerator():
        for seconds in (1e-9, 1e9):
            monkeypatch.setattr(drawing_stage, "_BLOCK_SECONDS", seconds)
            compilations.clear()
            run(standard_normal(3), log_likelihood, **options)
    assert compilations == []


@both_routes
@pytest.mark.slow
def test_a_whole_run_lowers_at_full_precision_with_few_round_trips(method):
    case = cases.three_modes()
    with device.as_on_an_accelerator(), device.Watch().watching() as watch:
        result = run(case.prior, lambda u: case.likelihood(u), method=method)
    assert_posterior(result, case.answer)
    assert {own[2:] for own in watch.programs.values()} == {(0, 0)}
    assert watch.tallies["adapting"]["round_trips"] <= 30 * watch.tallies["adapting"]["blocks"]


@pytest.mark.slow
def test_a_thousand_short_chains_give_the_posterior(linear, monkeypatch):
    force_local_moves(monkeypatch)
    surrogate_at_once(monkeypatch)
    with device.as_on_an_accelerator(), device.Watch().watching() as watch:
        result = run(linear.prior, linear.likelihood)
    assert result.draws.shape[:2] == (1000, 20)
    assert not result.warnings
    assert_posterior(result, linear.answer)
    assert {own.waits for own in watch.frozen()} == {0}
    assert {own[2:] for own in watch.programs.values()} == {(0, 0)}


def test_many_chains_that_stand_still_are_not_taken_for_many_draws():
    method = gm.PCN(beta=0.001, warmup_steps=0)
    result = run(standard_normal(2), lambda u: -(u[0] ** 2), method=method, chains=1000)
    assert "low_ess" in codes(result)


@pytest.mark.parametrize(("gib", "side", "batch"), [(24, 16, 2048), (24, 256, 1024), (2, 256, 64)])
def test_the_batch_follows_the_devices_memory(gib, side, batch, monkeypatch):
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    monkeypatch.setattr(hardware, "device_memory", lambda: gib * 2**30)
    evaluator = evaluator_of(standard_normal(4 * side**2), jnp.sum)
    plan = sizes.plan_batch(
        Plan(np.zeros(2), 0, None, 20_000, np.inf), gm.Auto(), evaluator, None, None
    )
    assert (plan.batch, plan.filling_chains) == (batch, min(batch // 2, 1024))


def full_device(*_):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB.")


# With `keep`, a CPU draws in one program, as an accelerator does.
@pytest.mark.parametrize(
    ("method", "keep"), [(gm.Auto(), jnp.asarray), (gm.MixtureIS(adapt_draws=8000), None)]
)
@pytest.mark.slow
def test_running_out_of_memory_halves_the_batch(method, keep, monkeypatch, tmp_path):
    case = cases.stored("ode")
    solve, batches = Evaluator.__call__, []
    keys, step = device_stretches._keys, stretches._step_independently

    def in_warm_up(evaluator, rows, *rest):
        is_full = len(rows) > 256 and evaluator.spent > 1000
        return (full_device if is_full else solve)(evaluator, rows, *rest)

    def in_one_program(setting, call):
        batches.append(call.shape.batch)
        return (full_device if batches[-1] > 128 and call.steps.start else keys)(setting, call)

    def by_the_host(setting, chains, steps):
        batches.append(setting.plan.batch)
        return (full_device if batches[-1] > 128 and steps.start else step)(setting, chains, steps)

    monkeypatch.setattr(Evaluator, "__call__", in_warm_up)
    monkeypatch.setattr(device_stretches, "_keys", in_one_program)
    monkeypatch.setattr(stretches, "_step_independently", by_the_host)
    options = {"method": method, "keep": keep, "draws": 4000, "checkpoint": tmp_path / "run"}
    result = run(case.prior, case.likelihood, **options)
    assert 128 < batches[0] <= 256
    assert 64 < batches[-1] <= 128
    assert_posterior(result, case.answer)
    np.testing.assert_array_equal(run(case.prior, case.likelihood, **options).draws, result.draws)


@pytest.mark.parametrize(
    "text",
    [
        "RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB.",
        "INTERNAL: RET_CHECK failure: Failed to create cuFFT batched plan with scratch allocator",
        "INTERNAL: cuSolver error CUSOLVER_STATUS_ALLOC_FAILED",
    ],
)
def test_a_checkpoint_moves_to_a_smaller_card(text, linear, monkeypatch, tmp_path):
    options, solve = {"checkpoint": tmp_path / "run"}, Evaluator.__call__
    first = run(linear.prior, linear.likelihood, draws=2000, **options)

    def on_a_small_card(evaluator, rows, *rest):
        if len(rows) > 128:
            raise jax.errors.JaxRuntimeError(text)
        return solve(evaluator, rows, *rest)

    monkeypatch.setattr(Evaluator, "__call__", on_a_small_card)
    longer = run(linear.prior, linear.likelihood, draws=4000, **options)
    assert saved_in(tmp_path / "run")["run"]["batch"] == 128
    np.testing.assert_array_equal(longer.draws[:, :500], first.draws)
    assert_posterior(longer, linear.answer)
    # The smaller batches must not repeat the random numbers of the larger ones.
    assert np.isin(longer.draws[:, 520:, 0], first.draws[..., 0]).mean() < 0.01


def test_another_error_of_the_device_is_not_taken_for_a_lack_of_memory():
    assert not hardware.is_out_of_memory(jax.errors.JaxRuntimeError("INTERNAL: illegal address"))


def test_a_device_with_no_room_for_the_chains_says_so(linear, monkeypatch):
    monkeypatch.setattr(Evaluator, "__call__", full_device)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Lower `chains`"):
        run(linear.prior, linear.likelihood)
