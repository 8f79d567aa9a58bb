"""Run every benchmark, one after another, and write the report.

The same command resumes: it skips whatever this very code has measured already.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import harness
from benchmarks.report import page


def is_done(path: Path, stamp: dict[str, object]) -> bool:
    return path.exists() and stamp.items() <= json.loads(path.read_text()).items()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, parents=[harness.options()])
    parser.add_argument("--cuda-python", help="a Python with the CUDA compiler, for `device`")
    parser.add_argument("--only", nargs="+", choices=page.SECTIONS, default=page.SECTIONS)
    arguments, started = parser.parse_args(), time.perf_counter()
    shared = vars(harness.options().parse_known_args()[0]).items()
    options = [f"--{name.replace('_', '-')}={value}" for name, value in shared if value is not None]
    # In another process, since this one must leave a GPU's memory to the sections.
    usual_device = harness.in_new_process(harness.device_kind)
    for name in arguments.only:
        python, variables, device = sys.executable, dict(os.environ), usual_device
        if name == "device" and arguments.cuda_python:
            python, variables["JAX_PLATFORMS"], device = arguments.cuda_python, "cpu", "cpu"
        script = Path(__file__).with_name("sections") / f"{name}.py"
        if is_done(arguments.out / f"{name}.json", harness.stamp(script, arguments, device)):
            print(f"== {name} is done", flush=True)
            continue
        print(f"== {name}, after {(time.perf_counter() - started) / 60:.0f} minutes", flush=True)
        command = [python, "-m", f"benchmarks.sections.{name}", *options]
        subprocess.run(command, env=variables, check=True)
    page.write(arguments.out, page.DOCS if arguments.out == harness.RESULTS else arguments.out)
    print(f"== All done, after {(time.perf_counter() - started) / 60:.0f} minutes")


if __name__ == "__main__":
    main()
