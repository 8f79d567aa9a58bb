"""Fail if a program of the device benchmark did not compile for a T4, or does not fit one."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any


def faults(runs: list[dict[str, Any]]) -> list[str]:
    not_compiled = {"faults": ["Nothing was compiled, since the CUDA compiler is not installed."]}
    return [
        f"{run['problem']}: {fault}"
        for run in runs
        for fault in (run["t4"] or not_compiled)["faults"]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the device.json of benchmarks.device")
    runs = json.loads(parser.parse_args().results.read_text())["results"]["runs"]
    if found := faults(runs):
        sys.exit("\n".join(found))
    print(f"All {sum(run['t4']['programs'] for run in runs)} programs compile for a T4 and fit it.")
