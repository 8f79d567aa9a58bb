"""The random problems for small budgets, by family and number."""

from benchmarks.problems import forecast_problems, linear_problems, many_data, physical_modes
from benchmarks.problems.judging import FIELD, Problem, Quantity
from benchmarks.problems.predictive_problems import FAMILIES as PREDICTIVE_FAMILIES
from benchmarks.problems.predictive_problems import predictive_problem

_BUILDERS = {
    "unknown kernel": linear_problems.build_unknown_kernel,
    "point readings": linear_problems.build_point_readings,
    "bounded forecasts": forecast_problems.build_bounded_forecasts,
    "dry cells": forecast_problems.build_dry_cells,
    "many data": many_data.build_many_data,
    "many priors": linear_problems.build_many_priors,
    "echo": physical_modes.build_echo,
    "plume": physical_modes.build_plume,
}
FAMILIES = (*PREDICTIVE_FAMILIES, *_BUILDERS)


def list_numbers(family: str, first: int, count: int) -> range:
    """Return a family's first `count` problem numbers from `first` on.

    The predictive families take the numbers in turn. Each other family has them all.
    """
    if family not in PREDICTIVE_FAMILIES:
        return range(first, first + count)
    step = len(PREDICTIVE_FAMILIES)
    start = first + (PREDICTIVE_FAMILIES.index(family) - first) % step
    return range(start, start + step * count, step)


def build_problem(family: str, number: int) -> Problem:
    """Build one problem with its exact answer. The number must be one of `list_numbers`."""
    if family not in FAMILIES:
        raise ValueError(f"There is no family {family!r}. Choose from {FAMILIES}.")
    if family in _BUILDERS:
        return _BUILDERS[family](number)
    if number not in (following := list_numbers(family, number, 1)):
        raise ValueError(f"{family!r} has no problem {number}. Its next is {following[0]}.")
    prior, likelihood, answer = predictive_problem(number)
    unknowns = {FIELD: Quantity(answer.mean, answer.std)}
    return Problem(prior, likelihood, answer.log_evidence, unknowns)
