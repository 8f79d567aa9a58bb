"""The control flow of warm-up, on made-up reports. Nothing here samples."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmis_jax._warmup import reports as read
from gmis_jax._warmup.budget import Budget
from gmis_jax._warmup.policy import Action, Policy, Traits
from gmis_jax._warmup.reports import (
    AddedPeaks,
    Drew,
    InProgress,
    Moved,
    Optimised,
    Origin,
    OutOfSolves,
    ProbedTails,
    Refitted,
    Resampled,
    Searched,
    Started,
    StartedChains,
    TriedStarts,
    Weighed,
)

FROM_PRIOR = (Started(Origin.PRIOR),)
FROM_PEAKS = (Optimised(True), Started(Origin.PEAKS))


def next_action(*reports, spent=0, limit=100_000, **traits):
    return Policy(reports, Traits(**traits), Budget(lambda: spent, limit)).decide().action


def drew(acceptance, temperature=1.0, informed=3, **others):
    return Drew(temperature, acceptance, 400, informed, **others)


def rounds(*acceptances, temperature=1.0, informed=3, has_peaks=False, **others):
    draws = [drew(own, temperature, informed, has_peaks=has_peaks) for own in acceptances]
    return [r for own in draws for r in (own, Refitted(own, temperature, informed, 1024, **others))]


def moved(efficiency=0.1, temperature=1.0, has_mixed=True):
    return Moved(temperature, 0.3, "pcn", efficiency, 0.2, 0.3, has_mixed)


def smc_rounds(*efficiencies, **others):
    return [r for own in efficiencies for r in (Resampled(1.0), moved(own, **others))][1:]


def test_the_start_follows_what_is_at_hand():
    assert next_action() == Action.START_FROM_PRIOR
    assert next_action(is_differentiable=True) == Action.OPTIMISE
    assert next_action(is_differentiable=True, is_handed=True) == Action.TAKE_OVER
    assert next_action(Optimised(True)) == Action.START_FROM_PEAKS
    assert next_action(Optimised(False)) == Action.START_FROM_PRIOR


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        (drew(0.8, has_peaks=True), Action.KEEP_FIT),
        (drew(0.8, has_peaks=True, has_modes=True), Action.POLISH),
        (drew(0.65, has_peaks=True), Action.REFIT),
        (drew(0.4, has_peaks=True), Action.START_FROM_PRIOR),
        (drew(0.4, has_peaks=True, has_modes=True), Action.WIDEN_PEAKS),
        (drew(0.01, has_peaks=True, has_modes=True), Action.START_FROM_PRIOR),
        (drew(0.65, informed=40, has_peaks=True), Action.START_CHAINS_AT_PEAKS),
    ],
)
def test_a_laplace_fit_must_prove_itself(report, expected):
    assert next_action(*FROM_PEAKS, report) == expected


def test_an_earlier_proposal_that_fits_ill_is_given_up():
    handed = Started(Origin.PROPOSAL)
    assert next_action(handed, drew(0.1), is_differentiable=True) == Action.OPTIMISE
    assert next_action(handed, drew(0.1)) == Action.REFIT
    assert next_action(handed, *rounds(0.1), drew(0.1)) == Action.START_FROM_PRIOR


def test_tempering_turns_to_smc_only_after_poor_rounds_that_gain_nothing():
    def after(*acceptances):
        return next_action(*FROM_PRIOR, *rounds(*acceptances, temperature=0.1))

    assert after(0.5, 0.1) == after(0.5, 0.02, 0.05, 0.12) == after(0.1, 0.1, 0.4) == Action.DRAW
    assert after(0.5, 0.1, 0.1) == Action.START_CHAINS


def test_finite_differences_are_tried_once_and_only_if_they_are_affordable():
    failed = rounds(0.5, 0.1, 0.1, temperature=0.1, optimising_cost=10_000)
    assert next_action(*FROM_PRIOR, *failed) == Action.OPTIMISE
    assert next_action(*FROM_PRIOR, *failed, spent=90_000) == Action.START_CHAINS
    assert next_action(Optimised(False), *FROM_PRIOR, *failed) == Action.START_CHAINS


def test_the_final_rounds_end_when_another_would_not_pay():
    assert next_action(*FROM_PRIOR, *rounds(0.8)) == Action.SEARCH
    assert next_action(*FROM_PRIOR, *rounds(0.4, 0.5, 0.6)) == Action.DRAW
    assert next_action(*FROM_PRIOR, *rounds(0.5, 0.6, 0.6)) == Action.SEARCH
    assert next_action(*FROM_PRIOR, *rounds(0.5, 0.6, 0.6, has_heavy_weights=True)) == Action.DRAW
    assert next_action(*FROM_PRIOR, *rounds(0.3, 0.3, 0.3)) == Action.START_CHAINS


def test_smc_ends_when_it_has_mixed_and_gains_nothing():
    start = (*FROM_PRIOR, StartedChains(0.5))
    assert next_action(*start, *smc_rounds(0.1, 0.1, 0.1)) == Action.WEIGH
    assert next_action(*start, *smc_rounds(0.1, 0.1, 0.2)) == Action.RESAMPLE
    assert next_action(*start, *smc_rounds(0.1, 0.1, 0.1, has_mixed=False)) == Action.RESAMPLE


def test_chains_from_peaks_that_stay_apart_are_tempered_if_the_budget_allows():
    apart = (*FROM_PEAKS, StartedChains(1.0, True), *smc_rounds(*[0.1] * 10, has_mixed=False))
    assert next_action(*apart) == Action.START_FROM_PRIOR
    assert next_action(*apart, spent=60_000) == Action.WEIGH


def test_chains_that_start_at_temperature_one_are_no_tempering():
    untempered = (*FROM_PEAKS, *rounds(0.62, 0.4, 0.4, has_peaks=True))
    assert not read.is_tempered((*untempered, StartedChains(1.0)))
    assert read.is_tempered((*untempered, StartedChains(0.0)))


def test_an_audit_that_finds_something_returns_to_the_rounds():
    done = (*FROM_PRIOR, *rounds(0.8))
    assert next_action(*done, InProgress()) == Action.SEARCH
    assert next_action(*done, AddedPeaks(1)) == Action.DRAW
    assert next_action(*done, Searched(0.01)) == Action.PROBE_TAILS
    assert next_action(*done, is_searched=True) == Action.PROBE_TAILS


def test_a_run_can_stop_anywhere():
    assert next_action(*FROM_PRIOR, OutOfSolves(0.3)) == Action.FREEZE
    assert next_action(*FROM_PRIOR, OutOfSolves(1.0)) == Action.COUNT_BASINS
    assert next_action(*FROM_PRIOR, OutOfSolves(1.0, has_chains=True)) == Action.WEIGH


def made_up_report(action, reports, draw, is_spent):
    """Any report that the action could give. The temperature rises by a half at each refit."""
    share, flag = st.floats(0, 1), st.booleans()
    starts = {Origin.PRIOR: 0.0, Origin.WIDENED_PEAKS: 0.25}
    now = 0.0
    for own in reports:
        now = (
            starts.get(own.origin, 1.0)
            if isinstance(own, Started)
            else getattr(own, "temperature", now)
        )
    higher, has_peaks = min(now + 0.5, 1.0), read.has(reports, Optimised)
    if is_spent and action in (Action.DRAW, Action.START_CHAINS, Action.MOVE_CHAINS):
        return OutOfSolves(now, action == Action.MOVE_CHAINS)
    if action == Action.SEARCH:
        is_new = draw(flag) and sum(isinstance(own, AddedPeaks) for own in reports) < 2
        return AddedPeaks(1) if is_new else Searched(0.01)
    return {
        Action.TAKE_OVER: lambda: Started(Origin.PROPOSAL),
        Action.OPTIMISE: lambda: Optimised(draw(flag)),
        Action.START_FROM_PEAKS: lambda: Started(Origin.PEAKS),
        Action.WIDEN_PEAKS: lambda: Started(Origin.WIDENED_PEAKS),
        Action.START_FROM_PRIOR: lambda: Started(Origin.PRIOR),
        Action.DRAW: lambda: drew(
            draw(share), now, draw(st.sampled_from([3, 40])), has_peaks=has_peaks
        ),
        Action.REFIT: lambda: Refitted(reports[-1], higher, 9, 512, draw(flag), 100),
        Action.KEEP_FIT: lambda: Refitted(reports[-1], now, 9, 512),
        Action.POLISH: lambda: Refitted(reports[-1], higher, 9, 512),
        Action.START_CHAINS_AT_PEAKS: lambda: StartedChains(1.0, True),
        Action.START_CHAINS: lambda: StartedChains(now),
        Action.MOVE_CHAINS: lambda: moved(draw(share), now, draw(flag)),
        Action.RESAMPLE: lambda: Resampled(higher),
        Action.WEIGH: lambda: Weighed(now),
        Action.TRY_STARTS: TriedStarts,
        Action.COUNT_BASINS: lambda: Searched(1.0),
        Action.PROBE_TAILS: lambda: ProbedTails(0),
    }[action]()


@settings(max_examples=200)
@given(st.data(), st.builds(Traits, *[st.booleans()] * 5), st.just(math.inf) | st.integers(0, 30))
def test_whatever_is_reported_it_ends_and_only_a_budget_spares_the_audits(data, traits, limit):
    reports, actions = [], []
    while Action.FREEZE not in actions:
        assert len(actions) < 300
        decision = Policy(reports, traits, Budget(lambda: 0, math.inf)).decide()
        actions.append(decision.action)
        if decision.action != Action.FREEZE:
            is_spent = len(actions) > limit
            reports.append(made_up_report(decision.action, reports, data.draw, is_spent))
    if not read.has(reports, OutOfSolves):
        assert actions[-2] == Action.PROBE_TAILS
        assert traits.is_searched or actions[-3] == Action.SEARCH


def test_named_fields_are_tried_once_before_the_search_and_even_without_solves():
    done = (*FROM_PRIOR, *rounds(0.8))
    assert next_action(*done, has_starts=True) == Action.TRY_STARTS
    assert next_action(*FROM_PRIOR, OutOfSolves(1.0), has_starts=True) == Action.TRY_STARTS
    assert next_action(*done, TriedStarts(), has_starts=True) == Action.SEARCH
    again = (*done, TriedStarts(), AddedPeaks(1), *rounds(0.8))
    assert next_action(*again, has_starts=True) == Action.SEARCH
