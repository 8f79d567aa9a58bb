import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import gmis_jax as gm
from benchmarks.problems import cases, hierarchical_cases
from gmis_jax._warmup.peaks import laplace_fits
from tests.helpers import (
    BLIND,
    TOLERANCE,
    assert_posterior,
    codes,
    force_local_moves,
    run,
    standard_normal,
    surrogate_at_once,
    z_score,
)

FIELD, DATA = jnp.array([0.5, 1.0, 2.5]), np.array([1, np.nan, 3])


def identity(u):
    return u


def test_each_noise_model_is_normalised_and_skips_missing_data():
    field, data = np.array([0.5, 2.5]), np.array([1, 3])
    student = gm.StudentTLikelihood(identity, DATA, [1, 2, 3], df=3)
    poisson = gm.PoissonLikelihood(identity, DATA)
    varying = gm.GaussianLikelihood(identity, DATA, lambda u: u[0] * jnp.array([1, 2, 3]))
    expected = [
        stats.t(3, field, [1, 3]).logpdf(data).sum(),
        stats.poisson(field).logpmf(data).sum(),
        stats.norm(field, [0.5, 1.5]).logpdf(data).sum(),
    ]
    assert [own(FIELD) for own in (student, poisson, varying)] == pytest.approx(expected, 1e-5)
    assert gm.JointLikelihood([student, poisson, varying])(FIELD) == pytest.approx(sum(expected))


def test_a_rate_of_zero_is_impossible_only_where_something_was_counted():
    likelihood = gm.PoissonLikelihood(identity, [0, 2])
    assert likelihood(jnp.array([0, 2.0])) == pytest.approx(stats.poisson(2).logpmf(2))
    assert np.isfinite(jax.grad(likelihood)(jnp.array([0, 2.0]))).all()
    assert likelihood(jnp.array([1, 0.0])) == likelihood(jnp.array([jnp.inf, 1])) == -np.inf
    assert np.isnan(likelihood(jnp.array([-1, 2.0])))


@pytest.mark.parametrize("count", [1, 30, 3000, 200_000])
@pytest.mark.parametrize("size", [1e-2, 1, 30])
@pytest.mark.slow
def test_an_unknown_noise_level_is_integrated_out(count, size, float64):
    errors = size * np.random.default_rng(count).standard_normal(count)
    level = stats.exp(stats.Normal(sigma=1.5))
    value = gm.GaussianLikelihood(identity, np.zeros(count), level)(jnp.asarray(errors))
    logs = np.linspace(-12, 12, 200_001)
    heights = stats.norm(0, 1.5).logpdf(logs) - count * (logs + np.log(2 * np.pi) / 2)
    heights -= errors @ errors / 2 * np.exp(-2 * logs)
    assert value == pytest.approx(special.logsumexp(heights) + np.log(logs[1] - logs[0]), abs=2e-3)


@pytest.mark.slow
def test_so_is_a_student_scale_for_each_column():
    errors, levels = np.array([[0.1, 2], [-0.3, 40], [0.2, -1]]), stats.uniform(0, [1, 5])
    value = gm.StudentTLikelihood(identity, np.zeros((3, 2)), levels)(jnp.asarray(errors))
    parts = [
        integrate.quad(
            lambda s, own=own, top=top: stats.t(4, 0, s).pdf(own).prod() / top, 0, top, epsabs=0
        )[0]
        for own, top in zip(errors.T, (1, 5), strict=True)
    ]
    assert value == pytest.approx(np.log(parts).sum(), abs=2e-3)


def assert_hyperparameter(draws, mean, std):
    assert z_score(draws, mean) < TOLERANCE
    assert z_score((draws - mean) ** 2, std**2) < TOLERANCE


@pytest.mark.parametrize("is_black_box", [False, True])
@pytest.mark.slow
def test_an_unknown_noise_level_matches_quadrature_and_costs_no_solve(is_black_box):
    solved = []

    def observe(u):
        solved.append(u.tobytes())
        return u[hierarchical_cases.READINGS]

    options = {"forward": gm.BlackBox(observe)} if is_black_box else {}
    case, moments = hierarchical_cases.unknown_noise(**options)
    result = run(case.prior, case.likelihood, draws=8000)
    assert_posterior(result, case.answer)
    assert_hyperparameter(result.hyperparameters["noise_std"], *moments["noise_std"])
    assert codes(result) == []
    assert result.pareto_k is not None, "the funnel should not need local moves"
    if is_black_box:
        assert len(solved) == result.num_evaluations
        sampled = solved[-8000:]
        assert len(set(sampled)) == len(sampled)


@pytest.mark.slow
def test_a_lucky_fit_on_the_way_into_the_noises_funnel_is_no_start(monkeypatch):
    case, with_peaks = hierarchical_cases.unknown_noise()[0], laplace_fits.with_peaks

    def with_a_lucky_one(*arguments):
        monkeypatch.setattr(laplace_fits, "with_peaks", with_peaks)
        state, is_settled = with_peaks(*arguments)
        top = state.peaks[0]
        lucky = top._replace(gaussian=top.gaussian.widened(1e3), log_evidence=-15.0)
        assert lucky.height < top.height
        return state._replace(peaks=(*state.peaks, lucky)), is_settled

    monkeypatch.setattr(laplace_fits, "with_peaks", with_a_lucky_one)
    result = run(case.prior, case.likelihood, draws=2000)
    assert "tempering" in result.history["phase"]
    assert result.pareto_k is not None, "the funnel should not need local moves"


def on_a_line(log_likelihood):
    """The answer for one standard normal unknown."""
    grid = np.linspace(-8, 8, 8001)
    heights = stats.norm.logpdf(grid) + [log_likelihood(x) for x in grid[:, None]]
    weights = special.softmax(heights)
    mean = weights @ grid
    std = np.sqrt(weights @ (grid - mean) ** 2)
    return cases.Answer(
        np.array([mean]), np.array([std]), special.logsumexp(heights) + np.log(0.002)
    )


@pytest.mark.parametrize("method", [gm.Auto(), gm.MixtureIS(adapt_draws=2000), gm.PCN()])
@pytest.mark.slow
def test_a_joint_likelihood_of_a_jax_model_and_a_black_box(method):
    readings, counts = np.array([0.4, 0.6, 9, 0.5]), np.array([4, 7])
    student = gm.StudentTLikelihood(lambda u: u * jnp.ones(4), readings, 0.3)
    poisson = gm.PoissonLikelihood(gm.BlackBox(lambda u: np.exp(u + np.arange(2))), counts)
    result = run(
        standard_normal(1),
        gm.JointLikelihood({"a": student, "b": poisson}),
        method=method,
        draws=4000,
    )
    student, rates = stats.t(4, readings, 0.3), lambda x: np.exp(x + np.arange(2))
    answer = on_a_line(
        lambda x: (
            (special.xlogy(counts, rates(x)) - rates(x) - special.gammaln(counts + 1)).sum()
            + np.sum(student.logpdf(readings) - 2.5 * np.log1p(((x - readings) / 0.3) ** 2 / 4))
        )
    )
    assert_posterior(result, answer)
    assert "poor_fit" not in codes(result)


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.slow
def test_the_noise_may_be_a_function_of_the_unknowns(xp):
    data = np.array([0.3, -2.0, 1.1, 4.0])
    forward = gm.BlackBox(lambda x: np.zeros(4))
    likelihood = gm.GaussianLikelihood(
        forward, data, lambda x: xp.exp(x["level"]) * np.arange(1, 5)
    )
    result = run({"level": standard_normal(1)}, likelihood, draws=4000)
    scales = np.arange(1, 5)
    answer = on_a_line(
        lambda x: np.sum(
            -((data / scales) ** 2) * np.exp(-2 * x) / 2 - x - np.log(scales * np.sqrt(2 * np.pi))
        )
    )
    assert_posterior(result, answer)


@pytest.mark.slow
def test_a_noise_level_of_a_branch_that_does_not_hold_keeps_its_prior():
    level = stats.lognorm(0.2)
    branches = [gm.GaussianLikelihood(lambda u, s=shift: u + s, [0, 0], level) for shift in (0, 30)]
    result = run(standard_normal(2), gm.MixtureLikelihood(branches, [1, 1]), draws=4000)
    assert list(result.hyperparameters) == ["0.noise_std", "1.noise_std"]
    assert_hyperparameter(result.hyperparameters["1.noise_std"], level.mean(), level.std())


@pytest.mark.slow
def test_a_mixture_within_a_joint_likelihood_is_multiplied_out():
    either = gm.MixtureLikelihood(
        [lambda u: -((u[0] - 1) ** 2), lambda u: -((u[0] + 1) ** 2)], [1, 3]
    )
    joint = gm.JointLikelihood([either, gm.GaussianLikelihood(identity, 0.5, 1)])
    result = run(standard_normal(1), joint, draws=4000)
    answer = on_a_line(
        lambda x: (
            np.log(np.exp(-((x[0] - 1) ** 2)) / 4 + 0.75 * np.exp(-((x[0] + 1) ** 2)))
            - ((x[0] - 0.5) ** 2 + np.log(2 * np.pi)) / 2
        )
    )
    assert_posterior(result, answer)
    assert len(result.branch_probabilities) == 2


@pytest.mark.slow
def test_a_surrogate_learns_counts_through_their_link(monkeypatch):
    force_local_moves(monkeypatch)
    surrogate_at_once(monkeypatch)
    counts = np.array([0, 3, 12, 40])
    result = run(
        standard_normal(4), gm.PoissonLikelihood(jnp.exp, counts), method=BLIND, draws=4000
    )
    answers = [
        on_a_line(lambda x, y=y: y * x[0] - np.exp(x[0]) - special.gammaln(y + 1)) for y in counts
    ]
    means, stds, evidences = (
        np.hstack(part) for part in zip(*(own[:3] for own in answers), strict=True)
    )
    assert_posterior(result, cases.Answer(means, stds, evidences.sum()))
    assert result.acceptance_rate > 0.7


@pytest.mark.slow
def test_the_minimiser_has_the_hyperparameters():
    case, moments = hierarchical_cases.unknown_noise(2)
    prior = {"u": case.prior, "shift": stats.uniform(-0.01, 0.02)}
    likelihood = gm.GaussianLikelihood(
        lambda x: case.likelihood.forward(x["u"]) + x["shift"],
        case.likelihood.data,
        stats.lognorm(0.1, scale=0.14),
    )
    best = gm.map_estimate(prior, gm.JointLikelihood({"wells": likelihood}), starts=2)
    mean, std = moments["noise_std"]
    assert best.hyperparameters["wells.noise_std"][0] == pytest.approx(mean, abs=std)
    assert abs(best.field["shift"]) < 0.01
    assert np.max(np.abs(best.field["u"] - case.answer.mean) / case.answer.std) < 0.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gm.PoissonLikelihood(identity, [1, -2]), "none negative.*-2"),
        (lambda: gm.PoissonLikelihood(identity, [1.5]), "whole numbers"),
        (lambda: gm.StudentTLikelihood(identity, [1], 1, df=0), "`df` must be positive"),
        (lambda: gm.StudentTLikelihood(identity, [1], -1), "`scale` must be positive"),
        (lambda: gm.GaussianLikelihood(identity, [1], stats.norm(1)), "`noise_std` must be pos"),
        (lambda: gm.GaussianLikelihood(identity, [1, 2, 3], stats.expon([0, 0])), r"shape \(2,\)"),
        (lambda: gm.GaussianLikelihood(identity, [1, 2, 3], lambda u: u[:2])(FIELD), "`noise_std`"),
        (lambda: gm.JointLikelihood([]), "one or more"),
        (lambda: gm.JointLikelihood({1: identity}), "strings"),
    ],
)
def test_bad_parameters_are_refused_before_any_solve(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("method", [gm.MixtureIS(adapt_draws=2000), gm.PCN(), gm.PriorIS()])
@pytest.mark.slow
def test_every_method_infers_a_noise_level_and_a_variance(method):
    level, variance = stats.lognorm(0.4), stats.lognorm(0.6)
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1, variance), [0.0])
    result = run(prior, gm.GaussianLikelihood(identity, 2.5, level), method=method, draws=8000)
    shares = (np.arange(600) + 0.5) / 600
    grids = dict(
        zip(
            ("variance", "noise_std"),
            np.meshgrid(variance.ppf(shares), level.ppf(shares)),
            strict=True,
        )
    )
    weights = stats.norm(0, np.sqrt(grids["variance"] + grids["noise_std"] ** 2)).pdf(2.5)
    for name, values in grids.items():
        mean = np.average(np.log(values), weights=weights)
        assert z_score(np.log(result.hyperparameters[name]), mean) < TOLERANCE
