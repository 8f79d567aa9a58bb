"""Problems with known answers, for the benchmarks and the tests.

The answers come from closed forms, quadrature or `reference.json`, never from gmis_jax.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t, norm

import gmis_jax as gm
from gmis_jax.problems._ode import _integration_weights

REFERENCE = json.loads((Path(__file__).parent / "references/reference.json").read_text())


class Answer(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float
    mode_weights: np.ndarray | None = None
    mode_means: np.ndarray | None = None


class Case(NamedTuple):
    prior: Any
    likelihood: Any
    answer: Answer


def linear_answer(
    covariance: np.ndarray, matrix: np.ndarray, data: np.ndarray, noise: Any
) -> Answer:
    """For data = matrix @ u + noise, with u ~ N(0, covariance)."""
    predictive = matrix @ covariance @ matrix.T + np.diag(np.broadcast_to(noise, len(data)) ** 2)
    gain = np.linalg.solve(predictive, matrix @ covariance).T
    variance = np.diag(covariance) - np.sum(gain * (covariance @ matrix.T), axis=1)
    misfit = data @ np.linalg.solve(predictive, data)
    log_evidence = -0.5 * (misfit + np.linalg.slogdet(2 * np.pi * predictive)[1])
    return Answer(gain @ data, np.sqrt(variance), log_evidence)


def mixed_answer(answers: list[Answer], log_weights: Any) -> Answer:
    odds = np.array([answer.log_evidence for answer in answers]) + log_weights
    weights, means = softmax(odds), np.array([answer.mean for answer in answers])
    variance = (
        weights @ (np.array([answer.std for answer in answers]) ** 2 + means**2)
        - (weights @ means) ** 2
    )
    return Answer(weights @ means, np.sqrt(variance), logsumexp(odds), weights, means)


def exponential_prior(n: int, length: float) -> tuple[np.ndarray, Any, np.ndarray]:
    t = np.linspace(0, 1, n)
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(length), t)
    return t, prior, np.exp(-np.abs(t[:, None] - t) / length)


def blur(t: np.ndarray, count: int, width: float) -> np.ndarray:
    rows = np.exp(-0.5 * ((np.linspace(0, 1, count)[:, None] - t) / width) ** 2)
    return rows / rows.sum(axis=1, keepdims=True)


def hidden(case: Case) -> Case:
    """The same problem, with the likelihood's structure hidden inside a plain function."""
    return case._replace(likelihood=lambda u: case.likelihood(u))


def stored(name: str, n: int = 100) -> Case:
    problem = gm.problems.ode(n) if name == "ode" else gm.problems.heat(n, name == "heat_strong")
    known = REFERENCE[name]

    def on_mesh(key: str) -> np.ndarray:
        return np.interp(np.linspace(0, 1, n), np.linspace(0, 1, 100), known[key])

    answer = Answer(on_mesh("mean"), on_mesh("std"), known["log_evidence"])
    if name != "ode":
        insulated = known["probability_insulated"]
        means = np.array([on_mesh("mean_insulated"), on_mesh("mean_robin")])
        answer = answer._replace(
            mode_weights=np.array([insulated, 1 - insulated]), mode_means=means
        )
    return Case(problem.prior, problem.likelihood, answer)


def ode_like() -> Case:
    """`ode` by its closed form, which spares NUTS the cost of differentiating through diffrax."""
    case, matrix = stored("ode"), np.cumsum(_integration_weights(100), axis=0)
    likelihood = gm.GaussianLikelihood(lambda u: jnp.exp(-(matrix @ u)), case.likelihood.data, 0.05)
    return case._replace(likelihood=likelihood)


def bimodal(amplitude: float = 1, n: int = 100) -> Case:
    problem = gm.problems.bimodal(n, amplitude)
    t = problem.points
    noise = (100 * np.r_[0.5, np.ones(n - 2), 0.5] / (n - 1)) ** -0.5
    covariance, signal = np.exp(-np.abs(t[:, None] - t) / 2), amplitude * np.sin(2 * np.pi * t)
    one = linear_answer(covariance, np.eye(n), signal, noise)
    unnormalising = np.sum(np.log(np.sqrt(2 * np.pi) * noise))
    answer = mixed_answer([one, one._replace(mean=-one.mean)], unnormalising)
    return Case(problem.prior, problem.likelihood, answer)


def linear(n: int = 50, count: int = 6, width: float = 0.1, noise: float = 0.1) -> Case:
    t, prior, covariance = exponential_prior(n, 0.5)
    matrix = blur(t, count, width)
    data = matrix @ (np.sin(5 * t) + (t > 0.6)) + noise * np.random.default_rng(0).standard_normal(
        count
    )
    likelihood = gm.GaussianLikelihood(lambda u: matrix @ u, data, noise_std=noise)
    return Case(prior, likelihood, linear_answer(covariance, matrix, data, noise))


def deblurring() -> Case:
    """In 52 directions the data more than halve the prior's variance."""
    return linear(n=128, count=64, width=0.01, noise=0.02)


def _modes(
    prior: Any, covariance: np.ndarray, matrix: np.ndarray, centres: Any, noises: Any, weights: Any
) -> Case:
    """A plain function whose modes have exactly these posterior `weights`."""
    answers = [
        linear_answer(covariance, matrix, c, s) for c, s in zip(centres, noises, strict=True)
    ]
    log_weights = np.log(weights) - [answer.log_evidence for answer in answers]
    parts = [
        gm.GaussianLikelihood(lambda u: matrix @ u, c, s)
        for c, s in zip(centres, noises, strict=True)
    ]

    def log_likelihood(u: Any) -> Any:
        return jnp.logaddexp.reduce(jnp.stack([part(u) for part in parts]) + log_weights)

    return Case(prior, log_likelihood, mixed_answer(answers, log_weights))


def three_modes() -> Case:
    """Modes of different shapes and widths, with weights 0.6, 0.3 and 0.1."""
    t, prior, covariance = exponential_prior(100, 0.5)
    matrix = blur(t, 6, 0.1)
    signals = [1.2 * np.sin(2 * np.pi * t), 1 - 2.5 * t**2, -1.2 + 1.5 * t]
    return _modes(
        prior, covariance, matrix, [matrix @ s for s in signals], [0.1, 0.15, 0.06], [0.6, 0.3, 0.1]
    )


def late_mode() -> Case:
    """A narrow mode that holds half the posterior, but under 0.1% at middling temperatures."""
    prior, centres = (
        gm.GaussianPrior.independent(np.zeros(20), 1),
        [np.full(4, 0.8), np.full(4, -0.9)],
    )
    return _modes(prior, np.eye(20), np.eye(4, 20), centres, [0.35, 0.05], [0.5, 0.5])


def hidden_mode(seed: int = 0) -> Case:
    """Three unequal modes in eight directions. One has a tenth of the posterior, lies 4 prior sd
    out, and has a basin of about 1.5% of the prior."""
    generator = np.random.default_rng(seed)
    matrix = np.linalg.qr(generator.normal(size=(24, 8)))[0].T
    centres = np.array([[1.5], [2.0], [4.0]]) * np.linalg.qr(generator.normal(size=(8, 3)))[0].T
    noises = np.array([[0.05], [0.04], [0.04]]) * np.exp(generator.uniform(-0.3, 0.3, 8))
    prior = gm.GaussianPrior.independent(np.zeros(24), 1)
    return _modes(prior, np.eye(24), matrix, centres, noises, [0.6, 0.3, 0.1])


def far_mode() -> Case:
    """A mode 3.5 prior sd out, which the data favour only at the end of tempering."""
    t, prior, covariance = exponential_prior(100, 0.5)
    matrix = blur(t, 4, 0.15)
    return _modes(
        prior, covariance, matrix, [np.full(4, -0.5), np.full(4, 2.4)], [0.1, 0.1], [0.6, 0.4]
    )


def funnel() -> Case:
    """A field whose amplitude is unknown too: the larger it is, the tighter the field is held."""
    t, field, covariance = exponential_prior(50, 0.5)
    matrix, noise = blur(t, 10, 0.05), 0.1
    data = matrix @ (0.25 * np.sin(5 * t)) + noise * np.random.default_rng(1).standard_normal(10)
    grid = np.linspace(-9, 7, 801)
    given = [linear_answer(covariance, np.exp(s) * matrix, data, noise) for s in grid]
    given = [
        Answer(np.append(a.mean, s), np.append(a.std, 0), a.log_evidence)
        for a, s in zip(given, grid, strict=True)
    ]
    answer = mixed_answer(given, norm(-1, 1.5).logpdf(grid) + np.log(grid[1] - grid[0]))
    prior = {"field": field, "log_amplitude": gm.GaussianPrior.independent(-1, 1.5)}
    likelihood = gm.GaussianLikelihood(
        lambda u: jnp.exp(u["log_amplitude"]) * (matrix @ u["field"]), data, noise
    )
    return Case(prior, likelihood, Answer(*answer[:3]))


def ridge() -> Case:
    """A thin parabola: u₁ − u₀² is observed as −1 with sd 0.05."""
    grid = np.linspace(-5, 5, 2001)
    given = [linear_answer(np.eye(1), np.eye(1), np.array([x**2 - 1]), 0.05) for x in grid]
    given = [
        Answer(np.r_[x, a.mean, np.zeros(8)], np.r_[0, a.std, np.ones(8)], a.log_evidence)
        for a, x in zip(given, grid, strict=True)
    ]
    answer = mixed_answer(given, norm.logpdf(grid) + np.log(grid[1] - grid[0]))
    likelihood = gm.GaussianLikelihood(lambda u: u[1] - u[0] ** 2, [-1], 0.05)
    return Case(gm.GaussianPrior.independent(np.zeros(10), 1), likelihood, Answer(*answer[:3]))


def saturating(count: int = 30, dimension: int = 150) -> Case:
    """exp(2x) is observed for `count` mixtures x of the unknowns. Each has a wall and a plateau."""
    matrix = np.linalg.qr(np.random.default_rng(3).normal(size=(dimension, count)))[0].T
    data, noise, grid = np.linspace(0.1, 1, count), 0.2, np.linspace(-7, 3, 4001)
    log_densities = norm.logpdf(grid) + norm(np.exp(2 * grid), noise).logpdf(data[:, None])
    weights = softmax(log_densities, axis=1)
    means = weights @ grid
    variances = 1 + (weights @ grid**2 - means**2 - 1) @ matrix**2
    log_evidence = np.sum(logsumexp(log_densities, axis=1) + np.log(grid[1] - grid[0]))
    return Case(
        gm.GaussianPrior.independent(np.zeros(dimension), 1),
        gm.GaussianLikelihood(lambda u: jnp.exp(2 * matrix @ u), data, noise),
        Answer(means @ matrix, np.sqrt(variances), log_evidence),
    )


PLATEAU_NOISE, _CEILING = 0.06, 0.26


def _levelled(x: Any, xp: Any) -> Any:
    return _CEILING * xp.expm1(xp.minimum((x - 1) / _CEILING, 10))


def plateau_marginal() -> tuple[np.ndarray, np.ndarray]:
    """A grid of u₀ in `plateau`, and the log of its prior times its likelihood there."""
    grid = np.linspace(-7, 2, 20_001)
    return grid, norm.logpdf(grid) + norm.logpdf(_levelled(grid, np), 0, PLATEAU_NOISE)


def plateau(dimension: int = 4) -> Case:
    """The response to u₀ levels off, so under 1% of the posterior holds most of its variance."""
    noise, (grid, log_densities) = PLATEAU_NOISE, plateau_marginal()
    weights, rest = softmax(log_densities), np.zeros(dimension - 1)
    others = linear_answer(np.eye(len(rest)), np.eye(len(rest)), rest, noise)
    answer = Answer(
        np.append(weights @ grid, others.mean),
        np.append(np.sqrt(weights @ grid**2 - (weights @ grid) ** 2), others.std),
        logsumexp(log_densities) + np.log(grid[1] - grid[0]) + others.log_evidence,
    )
    likelihood = gm.GaussianLikelihood(
        lambda u: u.at[0].set(_levelled(u[0], jnp)), np.zeros(dimension), noise
    )
    return Case(gm.GaussianPrior.independent(np.zeros(dimension), 1), likelihood, answer)


def poisson() -> Case:
    """Counts in 16 bins, with a log-Gaussian rate. The answer is by Laplace importance sampling."""
    t, prior, covariance = exponential_prior(64, 0.5)
    matrix, generator = np.kron(np.eye(16), np.full(4, 0.25)), np.random.default_rng(2)
    counts = generator.poisson(10 * np.exp(matrix @ (1.5 * np.sin(7 * t))))

    def of_bins(x: Any, xp: Any = np) -> Any:
        return xp.sum(counts * (x + np.log(10)) - 10 * xp.exp(x) - gammaln(counts + 1), axis=-1)

    binned, x = matrix @ covariance @ matrix.T, np.log((counts + 1) / 10)
    for _ in range(30):
        curvature = np.linalg.inv(binned) + np.diag(10 * np.exp(x))
        x = x + np.linalg.solve(curvature, counts - 10 * np.exp(x) - np.linalg.solve(binned, x))
    laplace = multivariate_t(x, np.linalg.inv(curvature), df=20, seed=generator)
    draws = laplace.rvs(400_000)
    log_weights = (
        of_bins(draws) + multivariate_normal(cov=binned).logpdf(draws) - laplace.logpdf(draws)
    )
    weights, gain = softmax(log_weights), np.linalg.solve(binned, matrix @ covariance).T
    spread = covariance + gain @ (np.cov(draws.T, aweights=weights) - binned) @ gain.T
    answer = Answer(
        gain @ (weights @ draws),
        np.sqrt(np.diag(spread)),
        logsumexp(log_weights) - np.log(len(draws)),
    )
    return Case(prior, lambda u: of_bins(matrix @ u, jnp), answer)


PAPER: dict[str, Callable[[], Case]] = {
    "ode": functools.partial(stored, "ode"),
    "bimodal": bimodal,
    "bimodal_2": functools.partial(bimodal, 2),
    "heat": functools.partial(stored, "heat"),
    "heat_strong": functools.partial(stored, "heat_strong"),
}
HARDER: dict[str, Callable[[], Case]] = {
    "three_modes": three_modes,
    "late_mode": late_mode,
    "hidden_mode": hidden_mode,
    "far_mode": far_mode,
    "deblurring": deblurring,
    "deblurring_hidden": lambda: hidden(deblurring()),
    "funnel": funnel,
    "ridge": ridge,
    "poisson": poisson,
    "saturating": saturating,
}
CASES = PAPER | HARDER


def flat(field: Any, leading: int = 0) -> np.ndarray:
    """The parts of a field, or of draws with `leading` axes, side by side."""
    parts = field.values() if isinstance(field, dict) else [field]
    return np.concatenate([np.reshape(p, (*np.shape(p)[:leading], -1)) for p in parts], axis=-1)


def errors(
    answer: Answer, draws: np.ndarray, weights: np.ndarray | None = None
) -> dict[str, float]:
    """The worst errors of draws (row, point): of the mean in sd, of the sd, and of mode weights."""

    def moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.average(rows, axis=0, weights=weights)
        return mean, np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=weights))

    draws = draws.astype(float)
    mean, std = moments(draws)
    found = {
        "mean_error": float(np.max(np.abs(mean - answer.mean) / answer.std)),
        "std_error": float(np.max(np.abs(std / answer.std - 1))),
    }
    if answer.mode_weights is not None:
        centres = answer.mode_means
        nearest = np.argmax(draws @ centres.T - 0.5 * np.sum(centres**2, axis=1), axis=1)
        shares = np.bincount(nearest, weights, len(centres))
        found["weight_error"] = float(np.max(np.abs(shares / shares.sum() - answer.mode_weights)))
    return found


def typical_errors(answer: Answer, fields: np.ndarray) -> dict[str, float]:
    """Root mean squares in posterior sd, over the leading points, which the answer covers."""
    rows = fields.reshape(-1, fields.shape[-1])[:, : len(answer.mean)].astype(float)
    pairs = {"mean_error": rows.mean(0) - answer.mean, "std_error": rows.std(0) - answer.std}
    return {name: np.sqrt(np.mean((own / answer.std) ** 2)) for name, own in pairs.items()}
