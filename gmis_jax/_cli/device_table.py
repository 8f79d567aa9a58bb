"""`gmis-jax devices`: the same runs on the CPU and on the accelerator, each in a new process."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import gmis_jax as gm

from .._base.hardware import default_device

PROBLEMS = ("ode", "bimodal", "heat", "darcy")
_HEADER = (
    "Problem",
    "Device",
    "First run, s",
    "Second, s",
    "Solves",
    "Least ESS",
    "ESS per s",
    "× CPU",
)


def print_table(problems: Sequence[str], draws: int) -> None:
    _print_row(_HEADER)
    for name in problems:
        rows = [_in_new_process(name, draws, {})]
        if rows[0]["platform"] != "cpu":
            rows.insert(0, _in_new_process(name, draws, {"JAX_PLATFORMS": "cpu"}))
        rates = [row["ess"] / row["seconds"][1] for row in rows]
        for row, rate in zip(rows, rates, strict=True):
            counts = (f"{number:,.0f}" for number in (row["solves"], row["ess"], rate))
            seconds = (f"{number:.2f}" for number in row["seconds"])
            _print_row(
                [name, row["device"], *seconds, *counts, f"{rate / rates[0]:.2f}", *row["codes"]]
            )
    print("The second run compiles nothing, and gives the ESS per second.")
    if len(rows) == 1:
        print("JAX sees no GPU. Install gmis_jax with its cuda12 or cuda13 extra to compare one.")


def _print_row(cells: Sequence[str]) -> None:
    name, device, *figures = cells
    print(f"{name:<9}{device:<24}" + "".join(f"{cell:>13}" for cell in figures), flush=True)


def _in_new_process(name: str, draws: int, settings: dict[str, str]) -> dict[str, Any]:
    # A notebook that has used JAX holds most of the card, so the run takes only what it needs.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, **settings}
    command = [sys.executable, "-m", __name__, name, str(draws)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _measured(name: str, draws: int) -> dict[str, Any]:
    problem, device, seconds = getattr(gm.problems, name)(), default_device(), []
    warnings.simplefilter("ignore", gm.SamplingWarning)
    for _ in range(2):
        started = time.perf_counter()
        result = gm.sample(problem.prior, problem.likelihood, draws=draws, progress=False)
        seconds.append(time.perf_counter() - started)
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "seconds": seconds,
        "solves": result.num_evaluations,
        "ess": float(result.ess().min()),
        "codes": [f" {warning.code}" for warning in result.warnings],
    }


if __name__ == "__main__":
    print(json.dumps(_measured(sys.argv[1], int(sys.argv[2]))))
