"""Random linear problems whose difficulty lies in the prior. The truth is drawn from it."""

import functools

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.problems.judging import FIELD, Problem, Quantity

KERNEL_POINTS = np.linspace(0, 1, 50)
# Each is log-normal, with this median and this sd of its log. A known one is at its median.
HYPERPRIORS = {"variance": (1.0, 1.0), "length": (0.2, 0.5)}
# Enough to halve the sd of either hyperparameter.
_KERNEL_DATA = 25
# Normal scores of a hyperparameter, about one conditional posterior sd apart or closer.
_SCORES = np.linspace(-6, 6, 121)

# So many that a few hundred solves cannot span the field.
_ROUGH_POINTS = np.linspace(0, 1, 1000)
# Where fewer cells are read, some are read again, which keeps the shapes.
_READINGS = 10

# With fifteen of these, the seen field and the recharges, there are 8,175 parameters.
_UNSEEN_POINTS = np.linspace(0, 1, 510)
_UNSEEN_LENGTHS = np.geomspace(0.02, 0.3, 15)
_SEEN_POINTS = np.linspace(0, 1, 500)
_SEEN_LENGTH = 0.3
_RECHARGES = 25
# Small beside the unseen fields, so that a ranking by prior variance puts the recharges late.
_RECHARGE_STD = 0.2
# More than the recharges, and fewer than those and the seen field's modes together.
_HEADS = 30


def build_unknown_kernel(number: int) -> Problem:
    """Build local averages of a field. Its variance, its length and both are unknown in turn."""
    generator = np.random.default_rng([11, number])
    inferred = (("variance",), ("length",), ("variance", "length"))[number % 3]
    settings, grids, true = {}, {}, {}
    for name, (median, spread) in HYPERPRIORS.items():
        settings[name], grids[name], true[name] = median, np.array([median]), median
        if name in inferred:
            settings[name] = stats.lognorm(spread, scale=median)
            grids[name] = median * np.exp(spread * _SCORES)
            true[name] = median * np.exp(spread * generator.standard_normal())
    matrix = draw_averages(generator, KERNEL_POINTS, _KERNEL_DATA, generator.uniform(0.005, 0.03))
    noise = 10 ** generator.uniform(-2, -1)
    covariance = true["variance"] * _correlate_smoothly(KERNEL_POINTS, true["length"])
    data = simulate_data(generator, covariance, matrix, noise)

    answers = [
        answer
        for length in grids["length"]
        for answer in _solve_for_variances(length, grids["variance"], matrix, data, noise)
    ]
    logs = {name: np.log(grid) for name, grid in grids.items()}
    logs["variance"], logs["length"] = map(np.ravel, np.meshgrid(logs["variance"], logs["length"]))
    log_prior = sum(
        stats.norm.logpdf(logs[name], np.log(median), spread)
        for name, (median, spread) in HYPERPRIORS.items()
    )
    log_prior -= logsumexp(log_prior)
    answer = cases.mixed_answer(answers, log_prior)
    weights = softmax(log_prior + [at_node.log_evidence for at_node in answers])
    hyperparameters = {}
    for name in inferred:
        mean = weights @ logs[name]
        std = np.sqrt(weights @ (logs[name] - mean) ** 2)
        hyperparameters[name] = Quantity(mean, std, np.log, is_positive)
    return Problem(
        gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, **settings), KERNEL_POINTS),
        gm.GaussianLikelihood(gm.BlackBox(lambda u: matrix @ u), data, noise),
        answer.log_evidence,
        {FIELD: Quantity(answer.mean, answer.std)},
        hyperparameters,
    )


def build_point_readings(number: int) -> Problem:
    """Build a rough field read at 4 to 10 cells, with forecasts at one of them and elsewhere."""
    generator, size = np.random.default_rng([12, number]), len(_ROUGH_POINTS)
    length, noise = 10 ** generator.uniform(-1.7, -0.7), 10 ** generator.uniform(-1.5, -0.7)
    unread, *distinct = generator.choice(size, 1 + generator.integers(4, 11), replace=False)
    read = np.resize(distinct, _READINGS)
    covariance, matrix = correlate_roughly(_ROUGH_POINTS, length), np.eye(size)[read]
    data = simulate_data(generator, covariance, matrix, noise)
    answer = cases.linear_answer(covariance, matrix, data, noise)
    cells = {"read cell": read[0], "unread cell": unread}
    model = gm.BlackBox(lambda u: (u[read], {name: u[cell] for name, cell in cells.items()}))
    return Problem(
        gm.GaussianPrior.on_grid(gm.kernels.Exponential(length), [_ROUGH_POINTS]),
        gm.GaussianLikelihood(model, data, noise),
        answer.log_evidence,
        {FIELD: Quantity(answer.mean, answer.std)},
        forecasts={name: Quantity(answer.mean[i], answer.std[i]) for name, i in cells.items()},
    )


def build_many_priors(number: int) -> Problem:
    """Build heads that see a smooth field and 25 recharges, beside 15 fields that none sees."""
    generator, size = np.random.default_rng([13, number]), len(_SEEN_POINTS)
    of_field = draw_averages(generator, _SEEN_POINTS, _HEADS, generator.uniform(0.02, 0.1))
    # Each head is read in some period, and remembers the recharge of those before it.
    lags = generator.integers(_RECHARGES, size=(_HEADS, 1)) - np.arange(_RECHARGES)
    of_recharge = np.where(lags >= 0, np.exp(-np.abs(lags) / generator.uniform(1, 5)), 0)
    matrix, noise = np.hstack([of_field, of_recharge]), 10 ** generator.uniform(-1.5, -1)
    covariance = _RECHARGE_STD**2 * np.eye(size + _RECHARGES)
    covariance[:size, :size] = _correlate_smoothly(_SEEN_POINTS, _SEEN_LENGTH)
    data = simulate_data(generator, covariance, matrix, noise)
    answer, prior = cases.linear_answer(covariance, matrix, data, noise), _build_named_priors()
    untouched = Quantity(np.zeros(len(_UNSEEN_POINTS)), np.ones(len(_UNSEEN_POINTS)))
    unknowns = dict.fromkeys(prior, untouched) | {
        "conductivity": Quantity(answer.mean[:size], answer.std[:size]),
        "recharge": Quantity(1 + answer.mean[size:], answer.std[size:]),
    }
    model = gm.BlackBox(lambda x: of_field @ x["conductivity"] + of_recharge @ (x["recharge"] - 1))
    return Problem(
        dict(prior), gm.GaussianLikelihood(model, data, noise), answer.log_evidence, unknowns
    )


def correlate_roughly(points: np.ndarray, length: float) -> np.ndarray:
    """Return the matrix of the exponential kernel."""
    return np.exp(-np.abs(points[:, None] - points) / length)


def draw_averages(
    generator: np.random.Generator, points: np.ndarray, count: int, width: float
) -> np.ndarray:
    """Return the weights of Gaussian averages about random places, (count, point)."""
    return softmax(-0.5 * ((points - generator.random((count, 1))) / width) ** 2, axis=1)


def simulate_data(
    generator: np.random.Generator, covariance: np.ndarray, matrix: np.ndarray, noise: float
) -> np.ndarray:
    """Return noisy data of one draw from the prior of mean 0."""
    truth = np.linalg.cholesky(covariance) @ generator.standard_normal(len(covariance))
    return matrix @ truth + noise * generator.standard_normal(len(matrix))


def is_positive(values: np.ndarray) -> np.ndarray:
    return values > 0


def _correlate_smoothly(points: np.ndarray, length: float) -> np.ndarray:
    """Return the matrix of the Matérn 3/2 kernel."""
    scaled = np.sqrt(3) * np.abs(points[:, None] - points) / length
    return (1 + scaled) * np.exp(-scaled)


def _solve_for_variances(
    length: float, variances: np.ndarray, matrix: np.ndarray, data: np.ndarray, noise: float
) -> list[cases.Answer]:
    """Return the answer at each variance, from one eigenproblem of the predictions."""
    cross = _correlate_smoothly(KERNEL_POINTS, length) @ matrix.T
    eigenvalues, axes = np.linalg.eigh(matrix @ cross)
    cross, data, variances = cross @ axes, data @ axes, variances[:, None]
    totals = variances * eigenvalues + noise**2
    means = variances * (data / totals) @ cross.T
    stds = np.sqrt(variances - (variances**2 / totals) @ cross.T**2)
    log_evidences = -0.5 * np.sum(data**2 / totals + np.log(2 * np.pi * totals), axis=1)
    return list(map(cases.Answer, means, stds, log_evidences))


@functools.cache
def _build_named_priors() -> dict[str, gm.GaussianPrior]:
    """Build the 17 priors once, since their eigenproblems cost more than an answer."""
    unseen = {
        f"unseen {index}": gm.GaussianPrior.from_kernel(
            gm.kernels.Exponential(length), _UNSEEN_POINTS
        )
        for index, length in enumerate(_UNSEEN_LENGTHS)
    }
    smooth = gm.kernels.Matern(1.5, _SEEN_LENGTH)
    return unseen | {
        "conductivity": gm.GaussianPrior.from_kernel(smooth, _SEEN_POINTS),
        "recharge": gm.GaussianPrior.independent(np.ones(_RECHARGES), _RECHARGE_STD),
    }
