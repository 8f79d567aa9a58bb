"""Make `reference.json`, or check it, without gmis_jax's samplers or solvers.

Each posterior comes from importance sampling. The proposal is a mixture of two Student
distributions, one of them inflated, which starts at the Laplace approximation and is adapted to
weighted draws. Only fresh draws from the final proposal count, and the spread between batches of
them gives the standard errors.

`ode` uses the closed form exp(−∫u). `heat` and `heat_strong` sample each boundary condition on its
own, and weight the two by their evidences. They and `heat_forward` use the solvers in `rod.py`.
The fluxes of `heat_forward` are inputs, and are read from the stored file.
"""

import argparse
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t, norm

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases
from benchmarks.problems.references import rod

POINTS, BATCHES = 100, 20
LEAKS = {"insulated": 0.0, "robin": 1.0}
# The stored posteriors are rounded to these decimals, and all else to four.
_DECIMALS = {"log_evidence": 3, "probability_insulated": 3}
_ROWS_PER_SOLVE = 1000

Forward = Callable[[np.ndarray], np.ndarray]


class Model(NamedTuple):
    """Forward maps of rows of standard normal coefficients. `rough` only shapes the proposal."""

    forward: Forward
    rough: Forward
    dimension: int
    data: np.ndarray
    noise: float


class Weighted(NamedTuple):
    draws: np.ndarray
    log_weights: np.ndarray

    def batch(self, number: int) -> "Weighted":
        return Weighted(self.draws[number::BATCHES], self.log_weights[number::BATCHES])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        weights = softmax(self.log_weights)
        return weights @ self.draws, np.cov(self.draws.T, aweights=weights, ddof=0)

    def ess(self) -> float:
        return 1 / np.sum(softmax(self.log_weights) ** 2)

    def answer(self, modes: np.ndarray, unseen_variance: Any = 0) -> cases.Answer:
        mean, covariance = self.moments()
        variance = np.sum(modes * (covariance @ modes), axis=0) + unseen_variance
        log_evidence = logsumexp(self.log_weights) - np.log(len(self.draws))
        return cases.Answer(mean @ modes, np.sqrt(variance), log_evidence)


class Estimate(NamedTuple):
    values: dict[str, Any]
    standard_errors: dict[str, Any]
    ess: float


def laplace(model: Model) -> tuple[np.ndarray, np.ndarray]:
    identity, step = np.eye(model.dimension), 1e-6

    def residuals(rows: np.ndarray) -> np.ndarray:
        return np.hstack([(model.rough(rows) - model.data) / model.noise, rows])

    def jacobian(z: np.ndarray) -> np.ndarray:
        values = residuals(np.vstack([z, z + step * identity]))
        return (values[1:] - values[0]).T / step

    fit = least_squares(
        lambda z: residuals(z[None])[0], np.zeros(len(identity)), jacobian, ftol=1e-4
    )
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac)


def weighted_draws(
    model: Model, mean: np.ndarray, covariance: np.ndarray, count: int, generator: Any
) -> Weighted:
    shares = np.array([0.9, 0.1])
    parts = [multivariate_t(mean, covariance, df=30), multivariate_t(mean, 1.5 * covariance, df=4)]
    sizes = generator.multinomial(count, shares)
    draws = np.vstack([part.rvs(n, generator) for part, n in zip(parts, sizes, strict=True)])
    draws = generator.permutation(draws)
    log_proposal = logsumexp([part.logpdf(draws) for part in parts], axis=0, b=shares[:, None])
    with np.errstate(all="ignore"):
        log_likelihood = np.concatenate(
            [
                norm.logpdf(model.forward(rows), model.data, model.noise).sum(axis=1)
                for rows in np.array_split(draws, max(count // _ROWS_PER_SOLVE, 1))
            ]
        )
    log_weights = log_likelihood + norm.logpdf(draws).sum(axis=1) - log_proposal
    return Weighted(draws, np.where(np.isnan(log_weights), -np.inf, log_weights))


def importance_sample(model: Model, count: int, generator: Any) -> Weighted:
    mean, covariance = laplace(model)
    rough = model._replace(forward=model.rough)
    for _ in range(3):
        pilot = weighted_draws(rough, mean, covariance, max(count // 10, 2000), generator)
        # A pilot with few effective draws should not overwrite the fit.
        trust = pilot.ess() / (pilot.ess() + 5 * model.dimension)
        new_mean, new_covariance = pilot.moments()
        mean = mean + trust * (new_mean - mean)
        covariance = covariance + trust * (new_covariance - covariance)
    return weighted_draws(model, mean, covariance, count, generator)


def estimate(summary: Callable[..., dict[str, Any]], *samples: Weighted) -> Estimate:
    values = summary(*samples)
    batches = [summary(*(sample.batch(i) for sample in samples)) for i in range(BATCHES)]
    errors = {
        key: np.std([batch[key] for batch in batches], axis=0, ddof=1) / np.sqrt(BATCHES)
        for key in values
    }
    return Estimate(values, errors, min(sample.ess() for sample in samples))


def ode(count: int) -> Estimate:
    """Only the 20 integrals are sampled: given them, the rate is Gaussian."""
    t, data = np.linspace(0, 1, POINTS), gm.problems.ode().data
    covariance = np.exp(-np.abs(t[:, None] - t) / 2)
    # This mesh holds every knot and every observation time, so the trapezoid rule is exact.
    fine = np.linspace(0, 1, len(data) * (POINTS - 1) + 1)
    hats = [np.interp(fine, t, row) for row in np.eye(POINTS)]
    integrals = cumulative_trapezoid(hats, fine, initial=0)[:, POINTS - 1 :: POINTS - 1].T
    factor = np.linalg.cholesky(integrals @ covariance @ integrals.T)
    modes = np.linalg.solve(factor, integrals @ covariance)

    def forward(rows: np.ndarray) -> np.ndarray:
        return np.exp(-rows @ factor.T)

    def summary(sample: Weighted) -> dict[str, Any]:
        return _entries(sample.answer(modes, np.diag(covariance - modes.T @ modes)))

    model = Model(forward, forward, len(modes), data, noise=0.05)
    return estimate(summary, importance_sample(model, count, np.random.default_rng(0)))


def heat(count: int, strong: bool) -> Estimate:
    t, data = np.linspace(0, rod.DURATION, POINTS), gm.problems.heat(strong=strong).data
    variances, vectors = np.linalg.eigh(np.exp(-0.5 * ((t[:, None] - t) / 0.3) ** 2))
    kept = variances > 1e-10 * variances[-1]
    modes, generator = (vectors[:, kept] * np.sqrt(variances[kept])).T, np.random.default_rng(0)

    def given(leak: float) -> Weighted:
        model = Model(
            forward=lambda rows: rod.histories(rows @ modes, leak),
            rough=lambda rows: rod.histories(rows @ modes, leak, cells=10),
            dimension=len(modes),
            data=data,
            noise=0.1,
        )
        return importance_sample(model, count, generator)

    def summary(*samples: Weighted) -> dict[str, Any]:
        answer = cases.mixed_answer([s.answer(modes) for s in samples], np.log([0.8, 0.2]))
        means = {f"mean_{name}": mean for name, mean in zip(LEAKS, answer.mode_means, strict=True)}
        return _entries(answer) | {"probability_insulated": answer.mode_weights[0]} | means

    return estimate(summary, *map(given, LEAKS.values()))


POSTERIORS: dict[str, Callable[[int], Estimate]] = {
    "ode": lambda count: ode(4 * count),
    "heat": lambda count: heat(count, strong=False),
    "heat_strong": lambda count: heat(count, strong=True),
}


def heat_forward(stored: dict[str, Any]) -> dict[str, Any]:
    found = {"label": stored["label"], "flux": stored["flux"]}
    for condition, leak in LEAKS.items():
        history = rod.precise_history(np.array(stored["flux"]), leak)
        found[condition] = None if history is None else history.round(6).tolist()
    return found


def gaps_in_standard_errors(found: Estimate, stored: dict[str, Any]) -> dict[str, float]:
    """The largest for each key. The stored value's own Monte Carlo and rounding errors count."""
    gaps = {}
    for key, value in found.values.items():
        variance = found.standard_errors[key] ** 2 * (1 + found.ess / stored["reference_ess"])
        variance += 10.0 ** (-2 * _DECIMALS.get(key, 4)) / 12
        gaps[key] = float(np.max(np.abs(value - stored[key]) / np.sqrt(variance)))
    return gaps


def forward_gap(found: list[float] | None, stored: list[float] | None) -> float:
    """Infinite if only one of the two blows up."""
    if found is None or stored is None:
        return 0.0 if found is stored else np.inf
    return float(np.abs(np.subtract(found, stored)).max())


def print_differences(estimates: dict[str, Estimate], forwards: list[dict[str, Any]]) -> None:
    for name, found in estimates.items():
        stored = cases.REFERENCE[name]
        print(f"{name}: ESS {found.ess:.0f}, stored {stored['reference_ess']}")
        for key, errors in gaps_in_standard_errors(found, stored).items():
            gap = np.abs(found.values[key] - stored[key]).max()
            print(f"  {key}: differs by at most {gap:.2g}, and {errors:.1f} standard errors")
    for found, stored in zip(forwards, cases.REFERENCE["heat_forward"], strict=True):
        for condition in LEAKS:
            gap = forward_gap(found[condition], stored[condition])
            print(f"heat_forward, {found['label']}, {condition}: differs by at most {gap:.2g}")


def as_json(estimates: dict[str, Estimate], forwards: list[dict[str, Any]]) -> str:
    content = {
        name: {key: np.round(v, _DECIMALS.get(key, 4)).tolist() for key, v in found.values.items()}
        | {"reference_ess": round(found.ess)}
        for name, found in estimates.items()
    }
    text = json.dumps(content | {"heat_forward": forwards}, indent=1, allow_nan=False)
    return re.sub(r"\[[-+\d.,e\s]+\]", lambda found: "".join(found[0].split()), text) + "\n"


def _entries(answer: cases.Answer) -> dict[str, Any]:
    return {"mean": answer.mean, "std": answer.std, "log_evidence": answer.log_evidence}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=harness.SIZES, default="full")
    parser.add_argument("--out", type=Path, help="the file to write")
    parser.add_argument("--check", action="store_true", help="compare with the stored file")
    arguments = parser.parse_args()
    if not (arguments.out or arguments.check):
        parser.error("give --out, --check or both")
    count = harness.by_size(arguments, tiny=2000, quick=20_000, full=150_000)
    estimates = {name: posterior(count) for name, posterior in POSTERIORS.items()}
    forwards = [heat_forward(stored) for stored in cases.REFERENCE["heat_forward"]]
    if arguments.out:
        arguments.out.write_text(as_json(estimates, forwards))
    if arguments.check:
        print_differences(estimates, forwards)


if __name__ == "__main__":
    main()
