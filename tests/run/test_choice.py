"""When a run turns to its emulator, on made-up runs."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmis_jax as gm
from gmis_jax._run import choice
from gmis_jax._warmup.mixture_fit import Fit
from gmis_jax._warmup.outcome import Frozen, Shortfall
from gmis_jax._warmup.plan import Plan
from gmis_jax._warmup.policy import Action, Decision, Traits
from gmis_jax._warmup.reports import Drew, Refitted
from tests.helpers import assert_posterior, run

SMALL_MODEL = SimpleNamespace(sizes=(10,), prior=SimpleNamespace(cells=100))


def is_due(stage, spent, budget, exact=None, **others):
    state = {"emulation": None, "drawn": None, "counts": SimpleNamespace(evaluations=spent)}
    made_up = SimpleNamespace(stage=stage, **state | others)
    return choice.is_emulator_due(
        made_up, gm.Auto(exact=exact), Plan(None, 128, None, 20_000, budget), 1
    )


def tempering(acceptance, dimension=700, has_gradient=False):
    state = SimpleNamespace(
        due=Decision(Action.DRAW, "made up"),
        traits=Traits(is_differentiable=has_gradient),
        fit=Fit(np.zeros((min(dimension, 96), dimension)), None, None, 0.1),
        reports=[Refitted(Drew(0.1, acceptance, 500, 3), 0.1, 3, 512)],
    )
    return SimpleNamespace(current=state)


@pytest.mark.parametrize(
    ("budget", "exact", "expected"),
    [(1000, None, True), (1000, True, False), (5000, None, False), (math.inf, False, True)],
)
def test_only_a_small_budget_or_the_user_puts_it_first(budget, exact, expected):
    plan = Plan(None, 128, None, 20_000, budget)
    assert choice.starts_with_emulator(gm.Auto(exact=exact), plan) == expected


def test_a_kernel_must_promise_enough_and_be_finished():
    assert not is_due(Frozen(None, None, efficiency=0.2), 3000, 6000)
    assert is_due(Frozen(None, None, efficiency=0.1), 3000, 6000)
    unfinished = Frozen(None, None, shortfalls=(Shortfall("tempering_unfinished"),))
    assert is_due(unfinished, 3000, 6000)
    assert not is_due(unfinished, 3000, 6000, exact=True)
    assert not is_due(unfinished, 3000, 6000, drawn="some draws")


@pytest.mark.parametrize("budget", [5000, math.inf])
def test_it_takes_over_only_where_blind_tempering_fails_in_a_large_space(budget):
    assert is_due(tempering(0.3), 1000, budget)
    for stage in (tempering(0.7), tempering(0.3, dimension=50), tempering(0.3, has_gradient=True)):
        assert not is_due(stage, 1000, budget)


@given(st.integers(1500, 10**6))
def test_warm_up_leaves_it_a_thousand_solves(budget):
    spent = next(n for n in range(0, budget, 128) if is_due(tempering(0.7), n, budget))
    assert choice.emulator_budget(budget - spent, None, SMALL_MODEL) >= 1000


def test_a_program_that_asks_for_endless_draws_gets_what_fits():
    plan = Plan(None, 128, None, 10**9, 1000)
    assert choice.emulated_draws(plan, None, 400) == 20_000
    assert choice.emulated_draws(plan, None, 2**20) == 1024
    assert choice.emulated_draws(plan, False, 400) == 10**9


def test_an_earlier_proposal_gives_exact_draws_from_a_small_budget(linear, linear_result):
    method = gm.Auto(proposal=linear_result.proposal)
    result = run(linear.prior, linear.likelihood, method=method, max_evaluations=1400)
    assert result.approximation_error is None
    assert_posterior(result, linear.answer)


@pytest.mark.parametrize(
    "code", ["tempering_unfinished", "warm_up_unfinished", "search_unfinished"]
)
def test_a_kernel_frozen_too_soon_is_reopened_once_the_budget_has_grown(code):
    def should_reopen(budget, *shortfalls, spent=10_000, then=6000):
        kernel = Frozen(None, None, shortfalls=shortfalls, is_revisable=True, warm_up_budget=then)
        made_up = SimpleNamespace(
            stage=kernel, drawn="some", counts=SimpleNamespace(evaluations=spent)
        )
        return choice.should_reopen(made_up, Plan(None, 128, None, 20_000, budget))

    assert should_reopen(math.inf, Shortfall(code))
    assert not should_reopen(15_000, Shortfall(code))
    assert not should_reopen(10_000, Shortfall(code), spent=3000)
    assert not should_reopen(math.inf, Shortfall("unfitted_peak"))
    # As an older release saved it.
    assert should_reopen(math.inf, Shortfall(code), then=0) == (code == "tempering_unfinished")
