"""Random problems that show their predictions, each with an answer by quadrature.

The data respond to a few orthogonal averages of the field. Two of those are coupled and the rest
act alone, so the posterior is a product of one plane and some lines.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks.problems import cases

FAMILIES = ("smooth", "two modes", "steps", "plateau", "hard bound")
POINTS, DATA = np.linspace(0, 1, 60), 12
_LINE, _SIDE = np.linspace(-6, 6, 6001), np.linspace(-6, 6, 1201)

Response = Callable[[np.ndarray], np.ndarray]


def predictive_problem(number: int) -> cases.Case:
    generator, family = np.random.default_rng([7, number]), FAMILIES[number % len(FAMILIES)]
    prior, root = _prior(generator)
    count = int(generator.integers(3, DATA + 1))
    places, width = generator.random(count), generator.uniform(0.05, 0.2)
    averages = np.exp(-0.5 * ((POINTS - places[:, None]) / width) ** 2)
    directions = np.linalg.qr((averages @ root).T)[0].T
    sensing = directions @ np.linalg.inv(root)

    truth = generator.standard_normal(count)
    special, truth[0] = _special(family, truth[0], generator)
    responses = [special, *(_bent(generator) for _ in range(count - 1))]
    coupling, noise = generator.uniform(-0.3, 0.3), 10 ** generator.uniform(-1.5, -0.5, count)
    mixing = np.linalg.qr(generator.standard_normal((DATA, count)))[0]

    def whitened(z: np.ndarray) -> np.ndarray:
        each = np.array([respond(own) for respond, own in zip(responses, z, strict=True)])
        each[1] += coupling * z[0] * z[1]
        return each / noise

    readings = whitened(truth) + generator.standard_normal(count)
    unexplained = (np.eye(DATA) - mixing @ mixing.T) @ generator.standard_normal(DATA)
    model = gm.BlackBox(lambda u: mixing @ whitened(sensing @ u))
    likelihood = gm.GaussianLikelihood(model, mixing @ readings + unexplained, 1)

    def heights(i: int, z: np.ndarray, more: np.ndarray | float = 0) -> np.ndarray:
        return -0.5 * (z**2 + ((responses[i](z) + more) / noise[i] - readings[i]) ** 2)

    x, y = np.meshgrid(_SIDE, _SIDE)
    joint = (heights(0, x) + heights(1, y, coupling * x * y)).ravel()
    weights, log_evidence = softmax(joint), logsumexp(joint) + 2 * np.log(_SIDE[1] - _SIDE[0])
    log_evidence -= (unexplained @ unexplained + (DATA + count) * np.log(2 * np.pi)) / 2
    mean, covariance = np.zeros(count), np.zeros((count, count))
    plane = np.array([x.ravel(), y.ravel()])
    mean[:2], covariance[:2, :2] = plane @ weights, np.cov(plane, aweights=weights, ddof=0)
    for i in range(2, count):
        weights = softmax(heights(i, _LINE))
        log_evidence += logsumexp(heights(i, _LINE)) + np.log(_LINE[1] - _LINE[0])
        mean[i] = weights @ _LINE
        covariance[i, i] = weights @ (_LINE - mean[i]) ** 2
    seen = root @ directions.T
    variance = np.sum(root**2, 1) + np.sum(seen @ (covariance - np.eye(count)) * seen, axis=1)
    return cases.Case(prior, likelihood, cases.Answer(seen @ mean, np.sqrt(variance), log_evidence))


def _prior(generator: np.random.Generator) -> tuple[gm.GaussianPrior, np.ndarray]:
    """A rough one or a smooth one, and the root of its covariance."""
    length = generator.uniform(0.1, 0.5)
    distances = np.abs(POINTS - POINTS[:, None]) / length
    if generator.random() < 0.5:
        kernel, covariance = gm.kernels.Exponential(length), np.exp(-distances)
    else:
        scaled = np.sqrt(3) * distances
        kernel, covariance = gm.kernels.Matern(1.5, length), (1 + scaled) * np.exp(-scaled)
    return gm.GaussianPrior.from_kernel(kernel, POINTS), np.linalg.cholesky(covariance)


def _bent(generator: np.random.Generator) -> Response:
    rate = generator.uniform(0.05, 0.5) * generator.choice([-1, 1])
    return lambda z: np.expm1(rate * z) / rate


def _special(family: str, truth: float, generator: np.random.Generator) -> tuple[Response, float]:
    """The response to the first average, and a true value at which its trait matters."""
    size, side = generator.uniform(0.3, 1), generator.choice([-1, 1])
    if family == "two modes":
        offset = generator.uniform(-0.3, 0.3)
        return lambda z: (z - offset) ** 2, side * generator.uniform(1, 2)
    if family == "steps":
        return lambda z: size * np.floor(z / size), truth
    if family == "plateau":
        return lambda z: size * np.tanh(z / size), truth
    if family == "hard bound":
        bound = side * truth + 0.1 * size
        return lambda z: np.where(side * z < bound, z, np.inf), truth
    return lambda z: np.expm1(side * size * z) / size, truth
