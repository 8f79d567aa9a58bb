"""Run every benchmark, one after another, and write the report."""

import argparse
import subprocess
import sys
from pathlib import Path

from . import harness, report

NAMES = (
    "efficiency",
    "hyperparameters",
    "priors",
    "pools",
    "paper",
    "calibration",
    "reliability",
    "speed",
    "peers",
    "meshes",
    "aristoff_bangerth",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=harness.SIZES, default="full")
    parser.add_argument("--out", type=Path, help="folder for results and report, in place of docs/")
    parser.add_argument("--data", help="folder of the Aristoff–Bangerth files")
    arguments = parser.parse_args()
    results = arguments.out or harness.RESULTS
    for name in NAMES:
        print(f"== {name}", flush=True)
        command = [
            sys.executable,
            "-m",
            f"benchmarks.{name}",
            "--size",
            arguments.size,
            "--out",
            results,
        ]
        if name == "aristoff_bangerth" and arguments.data:
            command += ["--data", arguments.data]
        subprocess.run(command, check=True)
    report.write(results, arguments.out or report.DOCS)
