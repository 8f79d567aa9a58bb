"""Errors, warnings and efficiency on a problem for each route through the warm-up.

Run it before and after any change to the warm-up. With --without, it shows what a mechanism buys.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases, hierarchical_cases, large_cases
from benchmarks.problems.random_problems import random_problem
from benchmarks.sections import reliability
from gmis_jax._warmup.options import Options

DRAWS, BUDGET, SEEDS = 8000, 1_000_000, 3
SWITCHES = tuple(name for name, value in Options()._asdict().items() if value is True)

_CASES: dict[str, Callable[[], cases.Case]] = cases.CASES | {
    "long_field": functools.partial(cases.linear, n=400),
    "plateau": cases.plateau,
    "unknown_noise": lambda: hierarchical_cases.unknown_noise().case,
    "unknown_length": lambda: hierarchical_cases.unknown_length().case,
    "counts": large_cases.LARGE["counts"],
}
# A name in _CASES or the number of a random problem, and whether derivatives may be used.
PROBLEMS: tuple[tuple[str | int, bool], ...] = (
    ("bimodal", False),
    ("three_modes", True),
    ("late_mode", False),
    ("hidden_mode", True),
    ("long_field", False),
    ("deblurring", False),
    ("deblurring_hidden", False),
    ("poisson", False),
    ("funnel", True),
    ("ridge", True),
    ("ridge", False),
    ("plateau", True),
    ("unknown_noise", True),
    ("unknown_length", True),
    ("saturating", True),
    ("counts", True),
    *((number, True) for number in (11, 12, 24, 61, 73, 2099)),
    *((number, False) for number in (8, 19, 26, 36, 38, 67, 99)),
)


def label(problem: str | int) -> str:
    if isinstance(problem, str):
        return problem
    return "{family} {number} ({modes} × {informed})".format(**random_problem(problem).traits)


class _Consulted:
    """Options that note which of them a run reads. One that it never reads cannot matter to it."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        if name == "defensive_shares":
            return functools.partial(Options.defensive_shares, self)
        self.names.add(name)
        return getattr(Options(), name)


def measure(
    name: str | int, problem: Any, derivatives: bool, seed: int, options: Any, draws: int
) -> dict[str, Any]:
    method = gm.Auto(derivatives=None if derivatives else False, exact=True)
    settings = {"method": method, "draws": draws, "max_evaluations": BUDGET, "seed": seed}
    with mock.patch.object(gm.Auto, "_options", options):
        result, seconds = harness.timed_sample(problem.prior, problem.likelihood, **settings)
    if isinstance(name, str):
        fields = cases.flat(result.draws, 2).reshape(-1, len(problem.answer.mean))
        errors = cases.errors(problem.answer, fields)
    else:
        errors = reliability.judged(problem, result)
    limits = {
        "mean_error": reliability.MEAN_ERROR,
        "std_error": reliability.STD_ERROR,
        "weight_error": reliability.WEIGHT_ERROR,
    }
    sizes = [cases.flat(result.ess()), *map(result._bulk_ess, result.hyperparameters.values())]
    return (
        {"problem": label(name), "derivatives": derivatives, "seed": seed, "seconds": seconds}
        | {key: errors[key] for key in limits if key in errors}
        | {
            "is_right": all(errors.get(key, 0) < limit for key, limit in limits.items()),
            "warnings": " ".join(warning.code for warning in result.warnings),
            "evaluations": result.num_evaluations,
            "efficiency": 1000 * min(map(np.min, sizes)) / result.num_evaluations,
        }
    )


def of_problem(
    job: tuple[str | int, bool], seeds: int, switches: list[str], draws: int
) -> list[dict[str, Any]]:
    """For each seed a run with every mechanism, and one without each of those that it used."""
    (name, derivatives), rows = job, []
    problem = _CASES[name]() if isinstance(name, str) else random_problem(name)
    for seed in range(seeds):
        whole = measure(name, problem, derivatives, seed, consulted := _Consulted(), draws)
        rows.append(harness.log(whole))
        for switch in sorted(consulted.names.intersection(switches)):
            row = measure(name, problem, derivatives, seed, Options(**{switch: False}), draws)
            ratio = row["efficiency"] / whole["efficiency"]
            rows.append(harness.log(row | {"without": switch, "efficiency_ratio": ratio}))
    return rows


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    seeds, switches = harness.by_size(arguments, 1, 1, SEEDS), arguments.without
    measured = functools.partial(of_problem, seeds=seeds, switches=switches, draws=DRAWS)
    if arguments.size == "tiny":
        return measured(("plateau", True))
    return [row for rows in harness.in_pool(measured, PROBLEMS, arguments.workers) for row in rows]


def _more_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--without", nargs="+", choices=SWITCHES, default=[])


if __name__ == "__main__":
    harness.main(run, _more_options)
