"""The paper's four schemes, and Auto, on its three problems at its settings."""

import argparse
from typing import Any, NamedTuple

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases


class Settings(NamedTuple):
    adapted: int
    kept: int
    refit_every: int
    beta: float
    temperatures: tuple[float, ...] | None = None

    def mixture(self, components: int | None = None) -> gm.MixtureIS:
        return gm.MixtureIS(
            components,
            refit_every=self.refit_every,
            adapt_draws=self.adapted,
            temperatures=self.temperatures,
        )


SETTINGS = {
    "ode": Settings(200_000, 100_000, 1000, 0.1),
    "bimodal": Settings(400_000, 100_000, 1000, 0.5),
    "heat": Settings(100_000, 50_000, 500, 0.1, tuple(np.linspace(0, 1, 11))),
}


def schemes(settings: Settings) -> dict[str, Any]:
    return {
        "prior": gm.PriorIS(),
        "pCN": gm.PCN(settings.beta),
        "one Gaussian": settings.mixture(1),
        "mixture": settings.mixture(),
        "Auto": gm.Auto(),
    }


def curves(result: gm.Result) -> dict[str, Any]:
    history = result.history
    shown = np.flatnonzero(history["phase"] != "searching")
    stretches = np.array_split(shown, min(len(shown), 60))
    return {
        "mean": result.mean()[::3],
        "samples": result.draws.reshape(-1, 100)[:: result.onsager_machlup.size // 16, ::3].round(
            2
        ),
        "trace": result.onsager_machlup[0, :300].round(1),
        "autocorrelation": result.autocorrelation(40, of=result.onsager_machlup),
        "lag_one": result.autocorrelation(1)[1, ::3],
        "evaluations_so_far": [history["evaluations"][rows[-1]] for rows in stretches],
        "acceptance_so_far": [history["acceptance"][rows].mean() for rows in stretches],
        "ess_at_points": result.ess()[::3],
    }


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    divisor, rows = harness.by_size(arguments, 400, 20, 1), []
    for name in harness.by_size(arguments, ["bimodal"], ["bimodal"], SETTINGS):
        case, full = cases.CASES[name](), SETTINGS[name]
        settings = full._replace(adapted=full.adapted // divisor, kept=full.kept // divisor)
        for scheme, method in schemes(settings).items():
            result, _ = harness.timed_sample(
                case.prior, case.likelihood, method=method, draws=settings.kept
            )
            row = {
                "problem": name,
                "scheme": scheme,
                "seed": 0,
                "draws": settings.kept,
                "acceptance": result.acceptance_rate,
                "ess": result.ess().min(),
                "warned": bool(result.warnings),
                **cases.errors(case.answer, result.draws.reshape(-1, 100)),
            }
            rows.append(harness.log(row) | curves(result))
    return rows


if __name__ == "__main__":
    harness.main(run)
