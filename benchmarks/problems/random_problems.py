"""Random problems with exact answers, from families of shapes.

The prior is standard normal, and the likelihood depends on x, a rotation of the unknowns. It is a
sum over modes, and each mode observes its offset z = x − centre along every informed axis:

    skew      (exp(b z) − 1) / b in place of z
    ridge     z₁ − a z₀² in place of z₁
    funnel    z exp(s z₀) in place of z₁, z₂ and z₃
    bound     fields with z₀ below a limit are impossible

Given x₀ the other axes are independent, so quadrature gives the answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm, special_ortho_group

import gmis_jax as gm
from benchmarks.problems.cases import Answer, mixed_answer

FAMILIES = ("gaussian", "ridge", "funnel", "skew", "bound")
MOST_MODES = 6
# Few sizes, so that few programs are compiled.
_DIMENSIONS = (12, 40, 112)
_FUNNEL_AXES = 3


class Shapes(NamedTuple):
    """Arrays (mode, axis) and (mode,). Unused modes have log weight −∞, and axes precision 0."""

    rotation: np.ndarray
    centres: np.ndarray
    precisions: np.ndarray
    skews: np.ndarray
    bends: np.ndarray
    flares: np.ndarray
    limits: np.ndarray
    log_weights: np.ndarray

    def residuals(self, u: Any, xp: Any) -> tuple[Any, Any]:
        """Whitened, (..., mode, axis); and whether each mode's bound allows the field."""
        z = (u @ self.rotation.T)[..., None, :] - self.centres
        first, is_skewed = z[..., :1], self.skews != 0
        skewed = xp.expm1(xp.minimum(self.skews * z, 20)) / xp.where(is_skewed, self.skews, 1)
        seen = (
            xp.where(is_skewed, skewed, z) * xp.exp(xp.minimum(self.flares * first, 20))
            - self.bends * first**2
        )
        return seen * self.precisions, z[..., 0] > self.limits

    def terms(self, u: Any, xp: Any = np) -> Any:
        residuals, is_allowed = self.residuals(u, xp)
        return xp.where(is_allowed, self.log_weights - 0.5 * xp.sum(residuals**2, axis=-1), -xp.inf)

    def predictions(self, u: Any, xp: Any) -> Any:
        """Of a problem with one mode, whose data are 0."""
        residuals, is_allowed = self.residuals(u, xp)
        return xp.where(is_allowed[..., :1], residuals[..., 0, :], xp.inf)


class RandomProblem(NamedTuple):
    """The `answer` describes the informed axes of x."""

    traits: dict[str, Any]
    shapes: Shapes
    answer: Answer

    @property
    def prior(self) -> gm.GaussianPrior:
        return gm.GaussianPrior.independent(np.zeros(len(self.shapes.rotation)), 1)

    @property
    def likelihood(self) -> Any:
        shapes, is_black_box = self.shapes, self.traits["black_box"]
        if self.traits["predictions"]:
            forward = lambda u: shapes.predictions(u, jnp)  # noqa: E731
            if is_black_box:
                forward = gm.BlackBox(lambda u: shapes.predictions(u, np), vectorized=True)
            return gm.GaussianLikelihood(forward, np.zeros(len(shapes.rotation)), 1)
        if is_black_box:
            return gm.BlackBox(lambda u: np.logaddexp.reduce(shapes.terms(u), -1), vectorized=True)
        return lambda u: jax.nn.logsumexp(shapes.terms(u, jnp))

    def informed(self, draws: np.ndarray) -> np.ndarray:
        return draws @ self.shapes.rotation[: self.traits["informed"]].T

    def responsibilities(self, draws: np.ndarray) -> np.ndarray:
        """(row, mode). Their posterior means are the modes' weights."""
        parts = np.array_split(draws, len(draws) // 2000 + 1)
        terms = np.concatenate([self.shapes.terms(part) for part in parts])
        return softmax(np.maximum(terms[:, : self.traits["modes"]], -1e300), axis=1)

    def basins(self, draws: int = 40_000) -> np.ndarray:
        """The share of the prior in which each mode's term is the largest."""
        fields = np.random.default_rng(0).standard_normal((draws, len(self.shapes.rotation)))
        shares = self.responsibilities(fields)
        return np.mean(shares > 0.5, axis=0)


def random_problem(number: int) -> RandomProblem:
    generator = np.random.default_rng(number)

    def log_uniform(low: float, high: float, *shape: int) -> Any:
        return np.exp(generator.uniform(np.log(low), np.log(high), shape))

    family, informed = FAMILIES[number % len(FAMILIES)], round(float(log_uniform(2, 100)))
    count = 1 if generator.random() < 1 / 3 else int(generator.integers(2, MOST_MODES + 1))
    traits = {"number": number, "family": family, "modes": count, "informed": informed}
    traits["black_box"] = bool(number // len(FAMILIES) % 2)
    traits["predictions"] = bool(count == 1 and generator.random() < 0.5)

    size = next(n for n in _DIMENSIONS if n >= informed)
    axes, table = np.arange(size), (MOST_MODES, size)
    directions = generator.standard_normal(table) * (axes < informed)
    distances = generator.uniform(0.5, 4, (MOST_MODES, 1))
    centres = distances * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    stds = (
        log_uniform(0.05, 0.2)
        * log_uniform(0.6, 1.7, MOST_MODES, 1)
        * log_uniform(0.7, 1.4, *table)
    )
    skews, bends, flares = np.zeros((3, *table))
    limits = np.full(MOST_MODES, -np.inf)
    if family in ("ridge", "funnel"):
        stds[:, 0] = generator.uniform(0.3, 0.8, MOST_MODES)
    if family == "ridge":
        bends[:, 1] = generator.uniform(-1, 1, MOST_MODES)
    elif family == "funnel":
        flares[:, 1 : 1 + _FUNNEL_AXES] = generator.uniform(-1.5, 1.5, (MOST_MODES, 1))
    elif family == "skew":
        skews = generator.uniform(-0.25, 0.25, table) / stds * (axes < 8)
    elif family == "bound":
        limits = generator.uniform(-1.5, 0.5, MOST_MODES) * stds[:, 0]
    rotation = special_ortho_group.rvs(size, random_state=generator)
    parts = (centres, (axes < informed) / stds, skews, bends * (axes < informed), flares, limits)
    shapes = Shapes(rotation, *parts, np.zeros(MOST_MODES))

    answers = [_of_one_mode(shapes, mode, informed) for mode in range(count)]
    log_weights = np.full(MOST_MODES, -np.inf)
    weights = 0.03 + (1 - 0.03 * count) * generator.dirichlet(np.ones(count))
    log_weights[:count] = np.log(weights) - [answer.log_evidence for answer in answers]
    if traits["predictions"]:
        log_weights[0] = -size / 2 * np.log(2 * np.pi)
    answer = mixed_answer(answers, log_weights[:count])
    return RandomProblem(traits, shapes._replace(log_weights=log_weights), answer)


def _of_one_mode(shapes: Shapes, mode: int, informed: int) -> Answer:
    centre, precision, skew, bend, flare = (part[mode, :informed] for part in shapes[1:6])

    def on_grid(axis: int, lowest: float) -> tuple[np.ndarray, np.ndarray]:
        """Midpoints in z, and the log mass of each cell."""
        edges = np.linspace(max(lowest, -7 - centre[axis]), 7 - centre[axis], 20_001)
        z = (edges[1:] + edges[:-1]) / 2
        seen = np.expm1(np.minimum(skew[axis] * z, 20)) / skew[axis] if skew[axis] else z
        log_prior = norm.logpdf(z + centre[axis]) + np.log(edges[1] - edges[0])
        return z, log_prior - 0.5 * (precision[axis] * seen) ** 2

    first, log_masses = on_grid(0, shapes.limits[mode])
    means, variances = np.zeros((2, informed, len(first)))
    means[0] = first + centre[0]
    for axis in range(1, informed):
        if skew[axis]:
            z, own = on_grid(axis, -np.inf)
            means[axis] = softmax(own) @ z + centre[axis]
            variances[axis] = softmax(own) @ (z + centre[axis] - means[axis, 0]) ** 2
            log_masses += logsumexp(own)
            continue
        # The residual is gain · x − datum.
        gain = precision[axis] * np.exp(flare[axis] * first)
        datum = gain * centre[axis] + precision[axis] * bend[axis] * first**2
        variances[axis] = 1 / (1 + gain**2)
        means[axis] = gain * datum * variances[axis]
        log_masses += 0.5 * (np.log(variances[axis]) - datum**2 * variances[axis])
    weights = softmax(log_masses)
    mean = means @ weights
    variance = (variances + (means - mean[:, None]) ** 2) @ weights
    return Answer(mean, np.sqrt(variance), logsumexp(log_masses))
