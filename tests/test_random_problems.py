import functools
import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import by_family, cases, judging, linear_problems, physical_modes
from benchmarks.problems.by_family import build_problem
from benchmarks.problems.judging import FIELD, SENTINEL
from benchmarks.problems.predictive_problems import FAMILIES as PREDICTIVE_FAMILIES
from benchmarks.problems.predictive_problems import predictive_problem
from benchmarks.problems.random_problems import FAMILIES, random_problem
from benchmarks.report import answers as tables
from benchmarks.sections import reliability, small_budgets
from gmis_jax._diagnostics.catalogue import CodedWarning
from tests.helpers import TOLERANCE


@pytest.mark.parametrize("family", FAMILIES)
def test_the_answers_agree_with_importance_sampling(family):
    problems = map(random_problem, range(FAMILIES.index(family), 1000, len(FAMILIES)))
    problem = next(own for own in problems if own.traits["informed"] == 2)
    # Twice as wide as the prior in the informed plane, to reach the remote modes.
    plane = 2 * np.random.default_rng(0).standard_normal((500_000, 2))
    draws = plane @ problem.shapes.rotation[:2]
    values = np.concatenate([logsumexp(problem.shapes.terms(p), 1) for p in np.split(draws, 50)])
    values += np.log(4) - 3 / 8 * np.sum(plane**2, axis=1)
    weights, answer = softmax(values), problem.answer
    evidence = logsumexp(values) - np.log(len(draws))
    assert abs(evidence - answer.log_evidence) < TOLERANCE * np.linalg.norm(weights)
    assert np.linalg.norm(weights) < 0.1
    offsets = problem.informed(draws) - answer.mean
    shares = problem.responsibilities(draws) - answer.mode_weights
    for error in (offsets, offsets**2 - answer.std**2, shares):
        assert np.all(np.abs(weights @ error) <= TOLERANCE * np.sqrt(weights**2 @ error**2) + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [2099, 3065, 4126, 5194],
    ids=[
        "a peak on a bound",
        "a mode that few chains hold",
        "the ends of a ridge",
        "a bound in the way",
    ],
)
def test_no_part_of_the_posterior_is_lost(number):
    row = reliability.measure(number)
    assert row["is_right"]
    may_hide_modes = row["modes"] > 1 and row["informed"] > 12
    assert row["warnings"] == ["more_modes_likely"] * may_hide_modes


@pytest.mark.slow
def test_a_light_remote_plateau_is_not_lost_in_silence():
    row = reliability.measure(3173, budget=100_000)
    assert row["is_right"] or row["warnings"] == ["uncertain_spread"]


def record_noise(monkeypatch, name="GaussianLikelihood"):
    """Return a list that gains the arguments, after the data, of each such likelihood."""
    recorded, build = [], getattr(gm, name)

    def record(forward, data, *noise):
        recorded.append(noise)
        return build(forward, data, *noise)

    monkeypatch.setattr(gm, name, record)
    return recorded


def resample(log_weights, count):
    weights = softmax(log_weights)
    return np.random.default_rng(1).choice(len(weights), count, p=weights)


def assert_is_right(problem, unknowns, hyperparameters=None, forecasts=None, limit=0.12):
    errors = judging.judge_draws(problem, unknowns, hyperparameters or {}, forecasts or {})
    error, name = judging.find_worst(errors)
    assert error < limit, name


@functools.cache
def draw_by_kalman_update(family, number, count=12_000):
    """Return a linear problem, with draws from nothing but its prior's samples and its solver."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        recorded = record_noise(monkeypatch)
        problem = build_problem(family, number)
    ((noise,),), (forward, data) = recorded, (problem.likelihood.forward, problem.likelihood.data)
    is_named = isinstance(problem.prior, dict)
    priors = problem.prior if is_named else {FIELD: problem.prior}
    fields = {
        name: np.asarray(prior.sample(count, seed))
        for seed, (name, prior) in enumerate(priors.items())
    }

    def solve_all():
        rows = (
            dict(zip(fields, parts, strict=True)) for parts in zip(*fields.values(), strict=True)
        )
        outputs = [forward(row if is_named else row[FIELD]) for row in rows]
        return zip(
            *(part if isinstance(part, tuple) else (part, {}) for part in outputs), strict=True
        )

    predictions = np.array(next(solve_all()))
    total = np.cov(predictions.T) + noise**2 * np.eye(len(data))
    noisy = data + noise * np.random.default_rng(0).standard_normal(predictions.shape)
    pulls = np.linalg.solve(total, (noisy - predictions).T).T
    centred = (predictions - predictions.mean(axis=0)) / (count - 1)
    fields = {name: part + pulls @ (centred.T @ part) for name, part in fields.items()}
    _, extras = solve_all()
    forecasts = {name: np.array([row[name] for row in extras]) for name in extras[0]}
    log_evidence = stats.multivariate_normal.logpdf(data, predictions.mean(axis=0), total)
    return problem, fields, forecasts, log_evidence


@pytest.mark.parametrize("family", ["point readings", "bounded forecasts", "dry cells"])
def test_linear_answers_and_their_forecasts_agree_with_an_ensemble(family):
    problem, fields, forecasts, log_evidence = draw_by_kalman_update(family, 0)
    assert set(forecasts) == set(problem.forecasts)
    assert_is_right(problem, fields, forecasts=forecasts)
    assert abs(log_evidence - problem.log_evidence) < 0.2


def test_the_answer_for_many_priors_agrees_with_an_ensemble():
    # Not cached, since these draws are large.
    problem, fields, _, log_evidence = draw_by_kalman_update.__wrapped__("many priors", 0, 3000)
    assert (len(fields), sum(part.shape[1] for part in fields.values())) == (17, 8175)
    assert_is_right(problem, fields, limit=0.2)
    assert abs(log_evidence - problem.log_evidence) < 0.5


@pytest.mark.parametrize(
    ("number", "names"), [(0, {"variance"}), (1, {"length"}), (2, {"variance", "length"})]
)
def test_an_unknown_kernels_answer_agrees_with_importance_sampling(number, names, monkeypatch):
    recorded, generator, count = record_noise(monkeypatch), np.random.default_rng(0), 4000
    problem, points = build_problem("unknown kernel", number), linear_problems.KERNEL_POINTS
    assert set(problem.hyperparameters) == names
    matrix = np.array([problem.likelihood.forward(unit) for unit in np.eye(len(points))]).T
    drawn = {
        name: median * np.exp(spread * generator.standard_normal(count) * (name in names))
        for name, (median, spread) in linear_problems.HYPERPRIORS.items()
    }
    answers = []
    for variance, length in zip(drawn["variance"], drawn["length"], strict=True):
        scaled = np.sqrt(3) * np.abs(points[:, None] - points) / length
        covariance = variance * (1 + scaled) * np.exp(-scaled)
        answers.append(
            cases.linear_answer(covariance, matrix, problem.likelihood.data, *recorded[0])
        )
    means, stds, log_weights = (np.array(part) for part in list(zip(*answers, strict=True))[:3])
    rows = resample(log_weights, 20_000)
    fields = generator.normal(means[rows], stds[rows])
    assert_is_right(problem, fields, {name: values[rows] for name, values in drawn.items()})
    gap = logsumexp(log_weights) - np.log(count) - problem.log_evidence
    assert abs(gap) < TOLERANCE * np.linalg.norm(softmax(log_weights))


@pytest.mark.parametrize("number", [0, 1], ids=["counts", "Student's t"])
def test_the_answer_for_many_data_agrees_with_importance_sampling(number, monkeypatch):
    recorded = record_noise(monkeypatch, "StudentTLikelihood")
    problem = build_problem("many data", number)
    is_observed = np.isfinite(problem.likelihood.data)
    data, count = problem.likelihood.data[is_observed], 3000
    assert 4100 <= len(data) <= 6000

    def compute_log_density(u):
        predicted = problem.likelihood.forward(u)[is_observed]
        if recorded:
            ((scale, df),) = recorded
            terms = stats.t.logpdf(data, df, predicted, scale)
        else:
            terms = stats.poisson.logpmf(data, predicted)
        return terms.sum() - 0.5 * np.sum(u**2 + np.log(2 * np.pi))

    def compute_slopes(u):
        return optimize.approx_fprime(u, compute_log_density, 1e-4)

    # Any proposal gives the same limit, so it may be centred on the answer that is under test.
    centre = problem.unknowns[FIELD].mean
    covariance = np.linalg.inv(-optimize.approx_fprime(centre, compute_slopes, 1e-4))
    proposal = stats.multivariate_t(centre, (covariance + covariance.T) / 2, df=10, seed=0)
    draws = proposal.rvs(count)
    log_weights = np.array(list(map(compute_log_density, draws))) - proposal.logpdf(draws)
    error = np.linalg.norm(softmax(log_weights))
    assert error < 0.05
    assert_is_right(problem, draws[resample(log_weights, 20_000)], limit=TOLERANCE * error)
    assert abs(logsumexp(log_weights) - np.log(count) - problem.log_evidence) < TOLERANCE * error


@pytest.mark.parametrize(
    ("family", "number", "axes"),
    [
        ("echo", 0, [np.linspace(-0.3, 1.1, 701)]),
        ("plume", 4, [np.linspace(-0.7, -0.2, 26), np.linspace(-1.8, 1.8, 91)]),
    ],
)
def test_a_refined_grid_agrees_with_an_even_one_solved_among_the_data(family, number, axes):
    problem, physics = build_problem(family, number), getattr(physical_modes, family.upper())
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    prior, data = problem.prior[physics.field_name], problem.likelihood.data
    modes = np.asarray(prior.field(np.eye(len(prior.eigenvalues)))) - prior.mean
    matrices = physics.build_matrices(nodes)
    answers = [
        cases.linear_answer(modes.T @ modes, matrix, data - matrix @ prior.mean, physics.noise)
        for matrix in matrices
    ]
    log_prior = stats.norm.logpdf(nodes).sum(axis=1) + sum(np.log(a[1] - a[0]) for a in axes)
    mixed, exact = cases.mixed_answer(answers, log_prior), problem.unknowns[physics.field_name]
    assert abs(mixed.log_evidence - problem.log_evidence) < 0.01
    assert np.all(np.abs(prior.mean + mixed.mean - exact.mean) < 0.01 * exact.std)
    np.testing.assert_allclose(mixed.std, exact.std, rtol=0.01)
    exact, weights = problem.unknowns[physics.numbers_name], mixed.mode_weights
    offsets = (exact.scale(nodes) - exact.mean) / exact.std
    np.testing.assert_allclose(weights @ offsets, 0, atol=0.02)
    np.testing.assert_allclose(weights @ offsets**2, 1, atol=0.04)
    unknowns = {physics.field_name: modes[0], physics.numbers_name: nodes[0]}
    np.testing.assert_allclose(problem.likelihood.forward(unknowns), matrices[0] @ modes[0])


def test_no_part_of_a_ring_that_is_thinner_than_the_first_cells_is_lost():
    def compute_log_density(nodes):
        radii = np.linalg.norm(nodes - [0.3, 1], axis=1)
        return stats.norm.logpdf(radii, 0.7, 0.003) - np.log(2 * np.pi * 0.7)

    nodes, weights, log_mass = physical_modes._refine_grid(
        compute_log_density, physical_modes.PLUME
    )
    np.testing.assert_allclose([np.exp(log_mass), *(weights @ nodes)], [1, 0.3, 1], rtol=0.01)


def test_the_stored_problems_keep_their_families_and_numbers():
    stored = json.loads((harness.RESULTS / "small_budgets.json").read_text())
    for family in PREDICTIVE_FAMILIES:
        numbers = {row["seed"] for row in stored["results"] if row["problem"] == family}
        assert numbers == set(by_family.list_numbers(family, stored["first"], len(numbers)))
    problem, case = build_problem("steps", 9002), predictive_problem(9002)
    np.testing.assert_array_equal(problem.likelihood.data, case.likelihood.data)
    with pytest.raises(ValueError, match="next is 9002"):
        build_problem("steps", 9000)


def judge_spoilt_draws(family, name=None, spoil=None, warnings=()):
    """Return the row for 2,000 right draws, of which one quantity may be spoilt."""
    problem, fields, forecasts, _ = draw_by_kalman_update(family, 0)
    draws = {key: part[: small_budgets.DRAWS] for key, part in (fields | forecasts).items()}
    if name:
        draws[name] = spoil(draws[name])
    draws = {key: np.float32(part).reshape(4, -1, *part.shape[1:]) for key, part in draws.items()}
    result = SimpleNamespace(
        draws=draws.pop(FIELD),
        extras=draws,
        hyperparameters={},
        sample_stats={"accepted": np.ones((4, 500))},
        warnings=warnings,
        num_evaluations=300,
        approximation_error=0.05,
        log_evidence=problem.log_evidence + 0.3,
        log_evidence_error=0.1,
    )
    return small_budgets.judge_result(problem, result)


@pytest.mark.parametrize("family", ["point readings", "bounded forecasts", "dry cells"])
def test_right_draws_pass_easily(family):
    row = judge_spoilt_draws(family)
    assert row["worst_error"] < small_budgets.WORST_TOLERABLE / 3
    assert (row["warned"], row["named_budget"]) == (False, None)
    assert row["evidence_score"] == pytest.approx(3)


def widen_the_narrowest_entry(draws):
    factors = np.where(draws.std(axis=0) == draws.std(axis=0).min(), 3, 1)
    return draws.mean(axis=0) + factors * (draws - draws.mean(axis=0))


def replace_some(value):
    return lambda draws: np.where(np.arange(len(draws)) % 20 == 0, value, draws)


@pytest.mark.parametrize(
    ("family", "name", "spoil", "blamed"),
    [
        ("point readings", FIELD, widen_the_narrowest_entry, "field: std_at_worst_entry"),
        ("point readings", "read cell", lambda x: x + x.std(), "read cell: mean"),
        ("point readings", "read cell", lambda x: x[:0], "read cell:"),
        ("bounded forecasts", "flow", replace_some(-1), "flow (impossible)"),
        ("bounded forecasts", "days", replace_some(0.5), "days (impossible)"),
        ("bounded forecasts", "flood", np.zeros_like, "flood:"),
        ("dry cells", "level", lambda x: np.nan_to_num(x, nan=np.nanmean(x)), "level (NaN)"),
        ("dry cells", "head", lambda x: np.where(x == SENTINEL, 0, x), "head (sentinel)"),
        ("dry cells", "head", replace_some(SENTINEL / 20), "head:"),
        ("dry cells", "map", lambda x: x + 0 * x[:, 1:2, 1:2], "map (NaN)"),
    ],
)
def test_wrong_draws_are_flagged_by_name(family, name, spoil, blamed):
    row = judge_spoilt_draws(family, name, spoil)
    assert small_budgets.WORST_TOLERABLE < row["worst_error"] <= judging.LARGEST_ERROR
    assert row["worst_name"].startswith(blamed)
    assert row["std_error"] < 0.1


def test_a_hyperparameter_is_judged_by_its_log():
    problem = build_problem("unknown kernel", 0)
    exact, scores = problem.hyperparameters["variance"], np.array([0.0, 2.0])
    drawn = {"variance": np.exp(exact.mean + exact.std * scores)}
    errors = judging.judge_draws(problem, {}, drawn, {})
    assert errors["variance"] == pytest.approx((1, 0, 0))


@pytest.mark.parametrize(
    ("code", "remedy", "expected"),
    [
        ("inaccurate_emulator", "Raise `max_evaluations` to about 1,500, and go on.", (True, 1500)),
        ("inaccurate_emulator", "Raise `max_evaluations` to about 600.", (True, 600)),
        ("inaccurate_emulator", "No budget is sure to mend this.", (True, None)),
        ("unfitted_peak", "Raise any `max_evaluations`.", (True, None)),
        ("many_failures", "Mend about 20 solves.", (False, None)),
    ],
)
def test_a_warning_and_its_budget_are_recorded(code, remedy, expected):
    row = judge_spoilt_draws("dry cells", warnings=[CodedWarning(code, "Beware.", remedy)])
    assert (row["warned"], row["named_budget"]) == expected


def test_a_named_budget_is_enough_only_if_its_run_is_right_and_silent(monkeypatch):
    reruns = {600: (False, 0.2), 700: (True, 0.2), 800: (False, 0.6)}

    def look_up(function, jobs, workers):
        return [dict(zip(("warned", "worst_error"), reruns[job[2]], strict=True)) for job in jobs]

    monkeypatch.setattr(harness, "in_pool", look_up)
    rows = [
        {"problem": "echo", "seed": 0, "budget": budget, "named_budget": named}
        for budget, named in [(300, 600), (300, 700), (300, 800), (300, None), (1000, 2000)]
    ]
    small_budgets.rerun_at_named_budgets(rows, 1)
    assert [row.get("was_enough") for row in rows] == [True, False, False, None, None]


def test_the_table_counts_silent_errors_and_budgets_that_were_enough():
    common = {"problem": "echo", "seed": 0, "budget": 300, "mean_error": 0.1, "std_error": 0.1}
    common |= {"stated_error": 0.1, "worst_error": 0.7, "worst_name": "delay: std"}
    rows = [
        common | {"warned": False},
        common | {"warned": False, "worst_error": 0.2},
        common | {"warned": True, "was_enough": True},
        common | {"warned": True, "was_enough": False},
        common | {"warned": True},
    ]
    assert "| 3 of 5 | 0.7 (0.2 to 0.7) | 1 of 5 | 1 of 2 |" in tables.small_budgets(rows, None)
