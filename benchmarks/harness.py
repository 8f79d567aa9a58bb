"""What every benchmark shares: its command line, its JSON file and the record of the machine."""

import argparse
import hashlib
import json
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gmis_jax as gm

RESULTS = Path(__file__).with_name("results")
SIZES = ("tiny", "quick", "full")
_PACKAGES = (
    "gmis_jax",
    "jax",
    "diffrax",
    "numpy",
    "scipy",
    "blackjax",
    "nautilus-sampler",
    "cuqipy",
    "dageo",
)

# Programs that are traced within `compiled_apart(label)` serve only under that label. So code that
# patches the package need not clear JAX's caches.
compiled_apart = jax.make_user_context()


def main(
    name: str,
    run: Callable[[argparse.Namespace], Any],
    options: Callable[[argparse.ArgumentParser], Any] | None = None,
) -> None:
    """Run a benchmark from the command line and write `name`.json."""
    parser = argparse.ArgumentParser(description=sys.modules[run.__module__].__doc__)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for results and figures")
    if options:
        options(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    results = run(arguments)
    if results is not None:
        content = stamp(arguments.size) | {"environment": environment(), "results": results}
        text = json.dumps(_plain(content), indent=1, allow_nan=False)
        # One line for each list of numbers keeps the file short.
        text = re.sub(r"\[[-+\d.,enul\s]+\]", lambda found: "".join(found[0].split()), text)
        (arguments.out / f"{name}.json").write_text(text + "\n")


def stamp(size: str) -> dict[str, str]:
    """What makes two runs of a section the same: its size, the code, and the device."""
    root, digest = RESULTS.parents[1], hashlib.sha256(jax.devices()[0].device_kind.encode())
    for path in sorted([*root.glob("gmis_jax/**/*.py"), *root.glob("benchmarks/*.py")]):
        digest.update(path.read_bytes())
    return {"size": size, "source": digest.hexdigest()[:12]}


def by_size(arguments: argparse.Namespace, tiny: Any, quick: Any, full: Any) -> Any:
    return (tiny, quick, full)[SIZES.index(arguments.size)]


def environment() -> dict[str, Any]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "precision": str(jax.numpy.result_type(float)),
        "versions": {name: installed[name] for name in _PACKAGES if name in installed},
    }


def timed_sample(prior: Any, likelihood: Any, **options: Any) -> tuple[gm.Result, float]:
    """Warnings are left in the result, where the benchmarks count them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.SamplingWarning)
        started = time.perf_counter()
        result = gm.sample(prior, likelihood, progress=False, **options)
        return result, time.perf_counter() - started


def seconds_of(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def in_new_process(module: str, function: str, *arguments: Any, limit: float | None = None) -> Any:
    """Call a function where nothing is compiled or cached yet. None if it passes the time limit."""
    code = (
        f"import json, sys; from benchmarks import harness, {module} as m; "
        f"print('\\n' + json.dumps(harness._plain(m.{function}(*json.loads(sys.argv[1])))))"
    )
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=limit, cwd=RESULTS.parents[1]
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        raise RuntimeError(f"{module}.{function}{arguments} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def unseen_problem_options(parser: argparse.ArgumentParser) -> None:
    """Random problems numbered below the default are for tuning."""
    parser.add_argument("--first", type=int, default=9000, help="0 for the tuning set")
    parser.add_argument("--workers", type=int, default=2)


def in_pool(function: Callable[[Any], Any], jobs: Iterable[Any], workers: int) -> list[Any]:
    # New workers now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(workers, maxtasksperchild=70) as pool:
        return list(pool.imap(function, jobs))


def peak_memory_gib() -> float:
    """Of this process, on the host."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not start from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def log(row: dict[str, Any]) -> dict[str, Any]:
    print(
        {name: value for name, value in _plain(row).items() if not isinstance(value, list)},
        flush=True,
    )
    return row


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return value
