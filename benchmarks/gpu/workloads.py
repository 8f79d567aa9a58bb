"""The cases that a card must get right, and how each is run and judged in a process of its own."""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import by_name, cases
from benchmarks.problems.fields import observed_field
from benchmarks.sections import efficiency, peers

NUTS = "BlackJAX NUTS"
NUTS_CASE = "counts"

# The most that the errors of exact draws may be, at the worst point of any run.
EXACT_LIMITS = {
    # In posterior sd. It is five standard errors at an ESS of 2,500.
    "mean_error": 0.1,
    # Relative. Trajectories mix squares more slowly than means, so `counts` reaches 0.07.
    "std_error": 0.15,
    # Four standard errors of an even split, at that ESS.
    "weight_error": 0.04,
    # In the log evidence. Sound runs of 4,000 draws are off by about 0.003.
    "evidence_error": 0.05,
}
# Root mean squares in posterior sd: what the benchmarks call a good approximate answer.
EMULATED_LIMITS = {"mean_error": 0.15, "std_error": 0.15}

# The fewest that reach the ESS which the limits suppose. The costly cases take no more.
_FEW_DRAWS = 4000
# Far too few for exact draws, so that `Auto` turns to an emulator.
_EMULATED_SOLVES = 300
# Along each axis of the field, the places whose draws are kept.
_PROBES = 5
# The survey's noise, which leaves each data set's posterior far from the others'.
_SURVEY_NOISE = 0.1
# What its `Task` allows: half of this for warm-up at most, and a quarter for drawing.
_NUTS_SECONDS = 40


class Size(NamedTuple):
    """`side` is the field's. Every one of the `runs` but the first finds its programs compiled."""

    draws: int
    side: int
    data_sets: int
    runs: int


SIZES = {
    "tiny": Size(draws=_FEW_DRAWS, side=8, data_sets=2, runs=1),
    # A card shares its calls among 16 data sets at most.
    "full": Size(draws=20_000, side=256, data_sets=16, runs=2),
}


class Workload(NamedTuple):
    """`sample` takes a seed, and gives one result for each of the `answers`.

    With `probes`, the draws hold only those flat points of the field.
    """

    sample: Callable[[int], list[gm.Result]]
    answers: list[cases.Answer]
    probes: np.ndarray | None = None
    is_emulated: bool = False


def _sample_one(case: cases.Case, seed: int, **options: Any) -> list[gm.Result]:
    return [gm.sample(case.prior, case.likelihood, seed=seed, progress=False, **options)]


def _build_named(name: str, size: Size) -> Workload:
    case = by_name.case_of(name)
    return Workload(functools.partial(_sample_one, case, draws=size.draws), [case.answer])


def _build_field(size: Size) -> Workload:
    case, _ = observed_field(size.side)
    line = np.linspace(0, size.side - 1, _PROBES).round().astype(int)
    probes = np.ravel_multi_index(np.ix_(line, line), case.prior.shape).ravel()
    options = {"draws": _FEW_DRAWS, "keep": lambda u: u.ravel()[probes]}
    return Workload(functools.partial(_sample_one, case, **options), [case.answer], probes)


def _build_emulated(size: Size) -> Workload:
    case = cases.ode_like()
    options = {"method": gm.Auto(derivatives=False), "max_evaluations": _EMULATED_SOLVES}
    sample = functools.partial(_sample_one, case, **options)
    return Workload(sample, [case.answer], is_emulated=True)


def _build_survey(size: Size) -> Workload:
    """Blurred readings of several truths. The model is linear, so each has a closed form."""
    points, prior, covariance = cases.exponential_prior(50, 0.5)
    matrix = cases.blur(points, 6, 0.1)
    generator = np.random.default_rng(0)
    truths = generator.multivariate_normal(np.zeros(len(points)), covariance, size.data_sets)
    readings = generator.normal(truths @ matrix.T, _SURVEY_NOISE)

    def forward(u: jax.Array) -> jax.Array:
        return matrix @ u

    likelihoods = [gm.GaussianLikelihood(forward, data, _SURVEY_NOISE) for data in readings]

    def sample(seed: int) -> list[gm.Result]:
        survey = gm.sample_each(prior, likelihoods, draws=_FEW_DRAWS, seed=seed, progress=False)
        if survey.errors:
            raise next(iter(survey.errors.values()))
        return list(survey.values())

    answers = [cases.linear_answer(covariance, matrix, data, _SURVEY_NOISE) for data in readings]
    return Workload(sample, answers)


WORKLOADS: dict[str, Callable[[Size], Workload]] = {
    **{
        name: functools.partial(_build_named, name) for name in ("ode", "bimodal", "heat", "counts")
    },
    "field": _build_field,
    "emulated": _build_emulated,
    "survey": _build_survey,
}


def measure_errors(workload: Workload, result: gm.Result, answer: cases.Answer) -> dict[str, float]:
    """Return the errors that `answer` has a reference for. One that cannot be measured is NaN.

    Both the draws and the moments count, since a card sums the moments apart from the draws.
    """
    mean, std = cases.flat(result.mean()), cases.flat(result.std())
    # Two fields with exactly those moments.
    moments = np.stack([mean - std, mean + std])
    if workload.is_emulated:
        return _take_worst([cases.typical_errors(answer, rows) for rows in (result.draws, moments)])
    kept = slice(None) if workload.probes is None else workload.probes
    at_probes = answer._replace(mean=answer.mean[kept], std=answer.std[kept])
    of_draws = efficiency.measures(result, at_probes)
    if np.isnan(answer.log_evidence):
        del of_draws["evidence_error"]
    of_moments = cases.errors(answer._replace(mode_weights=None), moments)
    return _take_worst([of_draws, of_moments])


def _take_worst(rows: list[dict[str, Any]]) -> dict[str, float]:
    """Return the greatest of each error that the first row has. NaN is worse than any number."""
    return {
        name: float(np.max([row[name] for row in rows if name in row]))
        for name in EXACT_LIMITS
        if name in rows[0]
    }


def judge(workload: Workload, results: list[gm.Result]) -> dict[str, Any]:
    """Return the worst errors of one run, and its `faults`, of which a right run has none."""
    faults = []
    if any((result.approximation_error is None) == workload.is_emulated for result in results):
        faults.append("the draws are exact" if workload.is_emulated else "the draws are not exact")
    if not all(result.draws.size for result in results):
        return {"faults": [*faults, "there are no draws"]}
    pairs = zip(results, workload.answers, strict=True)
    errors = _take_worst([measure_errors(workload, *pair) for pair in pairs])
    limits = EMULATED_LIMITS if workload.is_emulated else EXACT_LIMITS
    faults += [
        f"{name} is {error:.2g}, and may be {limits[name]}"
        for name, error in errors.items()
        if not error <= limits[name]
    ]
    return errors | {"faults": faults}


def _start_on(platform: str) -> None:
    """Start JAX, which is no sampler's cost. It turns to the CPU by itself if a card fails."""
    jax.block_until_ready(jax.numpy.zeros(1))
    if (found := jax.default_backend()) != platform:
        raise RuntimeError(f"This run was meant for the {platform}, but JAX took the {found}.")


def run_case(name: str, size: str, platform: str, path: str) -> bool:
    """Time and judge each run of a case, and write the runs so far to `path` as each one ends."""
    _start_on(platform)
    workload, runs = WORKLOADS[name](SIZES[size]), []
    for seed in range(SIZES[size].runs):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=gm.SamplingWarning):
            results = workload.sample(seed)
        run = {
            "seconds": time.perf_counter() - started,
            "solves": sum(result.num_evaluations for result in results),
            "warnings": sorted({warning.code for result in results for warning in result.warnings}),
            **judge(workload, results),
        }
        # An emulator's chains mix well however wrong it is.
        if not workload.is_emulated and all(result.draws.size for result in results):
            run["ess"] = min(result.ess().min() for result in results)
        runs.append(run)
        harness.write_json(Path(path), runs)
    return True


def run_nuts(name: str, size: str, platform: str, path: str) -> bool:
    """Time the rival as `peers` does, and write its one run to `path`. It is not judged."""
    _start_on(platform)
    run = peers.theirs(name, 0, NUTS, _NUTS_SECONDS, SIZES[size].draws)
    harness.write_json(Path(path), [run])
    return True
