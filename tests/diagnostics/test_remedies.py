"""A summary leads with one cause, and following its remedy mends the run."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._diagnostics.causes import causes_of
from tests.helpers import codes, run, standard_normal

PRIOR = standard_normal(3)


def gaussian(u):
    return -8 * jnp.sum((u - 1) ** 2)


def advice_of(result):
    """The argument that the summary's first remedy names, and its value."""
    summary = " ".join(result.summary().split())
    name, value = re.search(r"Raise `(\w+)` to (?:about )?([\d,]*\d)", summary).groups()
    return {name: int(value.replace(",", ""))}


def test_an_unfinished_warm_up_is_the_one_cause_and_its_draws_give_no_estimates(tmp_path):
    prior = {"rate": standard_normal(1), "u": PRIOR}
    likelihood = gm.GaussianLikelihood(lambda u: u["u"] ** 3, [1, 1, 1], 0.001)
    options = {"method": gm.Auto(exact=True), "checkpoint": tmp_path / "run"}
    result = run(prior, likelihood, max_evaluations=600, **options)
    summary, by_code = result.summary(), dict(zip(codes(result), result.warnings, strict=True))
    assert {"tempering_unfinished", "budget_ended", "poor_fit"} <= set(by_code)
    assert (summary.count("WARNING"), "±" in summary, "units" in summary) == (1, False, False)
    assert "`tempering_unfinished`" in by_code["poor_fit"].remedy
    assert run(prior, likelihood, **options | advice_of(result)).warnings == []
    assert "Auto(exact=False)" in summary
    approximate = run(prior, likelihood, method=gm.Auto(exact=False), max_evaluations=600)
    assert np.abs(approximate.mean()["u"] - 1).max() < 0.01


@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"target_ess": 20_000, "max_evaluations": 15_000}, "max_evaluations"),
        ({"draws": 20_000, "max_evaluations": 15_000}, "max_evaluations"),
        ({"draws": 200}, "draws"),
        ({"draws": 1000, "method": gm.PCN()}, "draws"),
    ],
)
def test_the_remedy_names_the_limit_that_was_met_and_a_value_that_is_enough(options, argument):
    result = run(PRIOR, gaussian, **options)
    assert (list(advice_of(result)), result.summary().count("WARNING")) == ([argument], 1)
    assert "`draws`" not in result.summary() or "draws" in options
    assert run(PRIOR, gaussian, **options | advice_of(result)).warnings == []


def test_the_budget_that_derivatives_ask_for_gets_them():
    short = run(PRIOR, gaussian, max_evaluations=2000)
    needed = int(re.search(r"they need about ([\d,]+)", short.summary())[1].replace(",", ""))
    assert run(PRIOR, gaussian, max_evaluations=needed).num_derivatives > short.num_derivatives


def test_a_summary_gives_one_r_hat():
    summary = run(PRIOR, gaussian, method=gm.PCN(beta=0.02), draws=400).summary()
    first, second = re.findall(r"R-hat\s+(?:is\s+)?(\d+\.\d+)", summary)
    assert first == second


def test_a_poor_fit_is_its_own_cause_unless_warm_up_was_cut_short():
    assert causes_of(["budget_ended", "low_ess", "poor_fit"]) == {"low_ess": "budget_ended"}
    found = causes_of(["budget_ended", "tempering_unfinished", "low_ess", "model_raised"])
    assert found == dict.fromkeys(["budget_ended", "low_ess"], "tempering_unfinished")
