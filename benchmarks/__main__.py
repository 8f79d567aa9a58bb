"""Run every benchmark, one after another, and write the report.

A section whose results are those of this very code is skipped, so the same command resumes.
"""

import argparse
import json
import os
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
    "first_run",
    "device",
    "peers",
    "accuracy",
    "small_budgets",
    "reuse",
    "survey_line",
    "meshes",
    "aristoff_bangerth",
)


def is_done(path: Path, size: str) -> bool:
    # In another process, since this one must leave a GPU's memory to the sections.
    stamp = harness.in_new_process("harness", "stamp", size)
    return path.exists() and stamp.items() <= json.loads(path.read_text()).items()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=harness.SIZES, default="full")
    parser.add_argument("--out", type=Path, help="folder for results and report, in place of docs/")
    parser.add_argument("--data", help="folder of the Aristoff–Bangerth files")
    parser.add_argument("--sounding", help="the Coompana table, 16-A_KN2.dat")
    parser.add_argument("--cuda-python", help="a Python with the CUDA compiler, for `device`")
    parser.add_argument("--again", action="store_true", help="repeat the finished sections too")
    arguments = parser.parse_args()
    results = arguments.out or harness.RESULTS
    files = {
        "aristoff_bangerth": ["--data", arguments.data],
        "peers": ["--sounding", arguments.sounding],
    }
    for name in NAMES:
        if not arguments.again and is_done(results / f"{name}.json", arguments.size):
            print(f"== {name} is done", flush=True)
            continue
        print(f"== {name}", flush=True)
        options = ["--size", arguments.size, "--out", results]
        options += files[name] if name in files and files[name][1] else []
        python, variables = sys.executable, dict(os.environ)
        if name == "device" and arguments.cuda_python:
            python, variables["JAX_PLATFORMS"] = arguments.cuda_python, "cpu"
        subprocess.run([python, "-m", f"benchmarks.{name}", *options], env=variables, check=True)
    report.write(results, arguments.out or report.DOCS)
