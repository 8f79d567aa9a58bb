"""Random problems with thousands of data whose noise is not Gaussian.

Each datum sees one of ten orthogonal combinations of the unknowns, so the posterior is a product of
ten lines, each found by quadrature.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks.problems.judging import FIELD, Problem, Quantity

_UNKNOWNS = 10
# Every problem has this many predictions, which keeps the shapes. Surplus data are missing.
_MOST_DATA = 6000
_FEWEST_DATA = 4100
# Across the part of a line that matters, these are about a tenth of an sd apart.
_NODES = 151
# The first narrowing finds the peak, and the second its width.
_NARROWINGS = 2
# Nodes whose log density is this far below the highest hold no mass that matters.
_NEGLIGIBLE = 25.0


def build_many_data(number: int) -> Problem:
    """Build sparse Poisson counts for an even number, and Student's t noise for an odd one."""
    generator, is_counted = np.random.default_rng([16, number]), number % 2 == 0
    rotation = np.linalg.qr(generator.standard_normal((_UNKNOWNS, _UNKNOWNS)))[0]
    seen, gains = np.arange(_MOST_DATA) % _UNKNOWNS, generator.uniform(1, 2, _MOST_DATA)
    exposure = 10 ** generator.uniform(-2.8, -2.2)
    scale, df = 10 ** generator.uniform(-0.7, 0), int(generator.integers(2, 5))

    def respond(signals: np.ndarray) -> np.ndarray:
        return exposure * np.exp(signals) if is_counted else signals

    def predict(u: np.ndarray) -> np.ndarray:
        return respond(gains * (rotation @ u)[seen])

    true = predict(generator.standard_normal(_UNKNOWNS))
    if is_counted:
        data = generator.poisson(true).astype(float)
    else:
        data = true + scale * generator.standard_t(df, _MOST_DATA)
    data[generator.integers(_FEWEST_DATA, _MOST_DATA + 1) :] = np.nan

    def compute_log_density(line: int, nodes: np.ndarray) -> np.ndarray:
        rows = (seen == line) & np.isfinite(data)
        predicted = respond(gains[rows] * nodes[:, None])
        if is_counted:
            terms = stats.poisson.logpmf(data[rows], predicted)
        else:
            terms = stats.t.logpdf(data[rows] - predicted, df, scale=scale)
        return terms.sum(axis=1) + stats.norm.logpdf(nodes)

    lines = [_integrate(functools.partial(compute_log_density, line)) for line in range(_UNKNOWNS)]
    means, variances, log_evidences = np.transpose(lines)
    if is_counted:
        likelihood = gm.PoissonLikelihood(gm.BlackBox(predict), data)
    else:
        likelihood = gm.StudentTLikelihood(gm.BlackBox(predict), data, scale, df)
    return Problem(
        gm.GaussianPrior.independent(np.zeros(_UNKNOWNS), 1.0),
        likelihood,
        log_evidences.sum(),
        {FIELD: Quantity(means @ rotation, np.sqrt(variances @ rotation**2))},
    )


def _integrate(log_density: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float, float]:
    """Return the mean, the variance and the log of the mass of a density with one peak."""
    nodes = np.linspace(-8, 8, _NODES)
    heights = log_density(nodes)
    for _ in range(_NARROWINGS):
        kept, step = nodes[heights > heights.max() - _NEGLIGIBLE], nodes[1] - nodes[0]
        nodes = np.linspace(kept[0] - step, kept[-1] + step, _NODES)
        heights = log_density(nodes)
    weights = softmax(heights)
    mean = weights @ nodes
    return mean, weights @ (nodes - mean) ** 2, logsumexp(heights) + np.log(nodes[1] - nodes[0])
