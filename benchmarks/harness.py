"""What every benchmark shares: its command line, its JSON file and the record of the machine."""

import argparse
import contextlib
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
from threadpoolctl import threadpool_limits

import gmis_jax as gm
from benchmarks.unfinished import Journal

RESULTS = Path(__file__).with_name("results")
_ROOT = Path(__file__).parents[1]
# Each with the section that reads it.
_OUTSIDE_FILES = {
    "ab_data": ("aristoff_bangerth", "the folder of the Aristoff–Bangerth files"),
    "freyberg": ("accuracy", "a script of Freyberg's aquifer: see `problems/unshipped.py`"),
}
SIZES = ("tiny", "quick", "full")
_PACKAGES = (
    "gmis_jax",
    "jax",
    "diffrax",
    "numpy",
    "scipy",
    "blackjax",
    "nautilus-sampler",
    "dageo",
)

# Programs that are traced within `compiled_apart(label)` serve only under that label. So code that
# patches the package need not clear JAX's caches.
compiled_apart = jax.make_user_context()
_journal = Journal()


def options() -> argparse.ArgumentParser:
    """Those of every section."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--out", type=Path, default=RESULTS, help="the folder for results")
    parser.add_argument("--seeds", type=int, default=3, help="of accuracy, peers and meshes")
    parser.add_argument("--workers", type=int, default=2, help="for the runs that are not timed")
    parser.add_argument(
        "--first",
        type=int,
        default=9000,
        help="the first random problem; 0 for tuning",
    )
    for name, (_, meaning) in _OUTSIDE_FILES.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=os.path.abspath, help=meaning)
    return parser


def main(
    run: Callable[[argparse.Namespace], Any],
    more_options: Callable[[argparse.ArgumentParser], Any] | None = None,
) -> None:
    """Run a script from the command line, and write its results to a JSON file of its name."""
    global _journal
    script, started = Path(run.__code__.co_filename), time.perf_counter()
    parser = argparse.ArgumentParser(description=run.__globals__["__doc__"], parents=[options()])
    if more_options:
        more_options(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    header = stamp(script, arguments, device_kind())
    _journal = Journal(arguments.out / f"{script.stem}.unfinished", header)
    if (results := run(arguments)) is not None:
        minutes = None if _journal.is_resumed else (time.perf_counter() - started) / 60
        content = header | {"minutes": minutes, "environment": environment(), "results": results}
        write_json(arguments.out / f"{script.stem}.json", content)
    _journal.close()


def write_json(path: Path, content: Any) -> None:
    """Replace the file in one step, so that a process which is killed leaves a whole one."""
    text = json.dumps(_plain(content), indent=1, allow_nan=False)
    # One line for each list of numbers keeps the file short.
    text = re.sub(r"\[[-+\d.,enul\s]+\]", lambda found: "".join(found[0].split()), text)
    draft = path.with_suffix(".draft")
    draft.write_text(text + "\n")
    draft.replace(path)


def stamp(script: Path, arguments: argparse.Namespace, device: str) -> dict[str, Any]:
    """What makes two runs of a section the same: the options, the code and the device."""
    files = [name for name, (section, _) in _OUTSIDE_FILES.items() if section == script.stem]
    return {name: getattr(arguments, name) for name in ("size", "seeds", "first")} | {
        "has_its_files": all(getattr(arguments, name) for name in files),
        "device": device,
        "source": digest_source(),
        "script": _digest([script]),
    }


def digest_source() -> str:
    """Return a digest of the package, the problems and the rivals."""
    folders = ("gmis_jax", "benchmarks/problems", "benchmarks/rivals")
    return _digest(sorted(path for folder in folders for path in (_ROOT / folder).rglob("*.py")))


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def device_kind() -> str:
    return jax.devices()[0].device_kind


def by_size(arguments: argparse.Namespace, tiny: Any, quick: Any, full: Any) -> Any:
    return (tiny, quick, full)[SIZES.index(arguments.size)]


def environment() -> dict[str, Any]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "platform": jax.default_backend(),
        "device": device_kind(),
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


def in_new_process(
    function: Callable[..., Any],
    *arguments: Any,
    limit: float | None = None,
    variables: dict[str, str] | None = None,
) -> Any:
    """Call a function where nothing is compiled or cached yet. None if it passes the time limit.

    The `variables` are added to its environment.
    """
    # A script that is being run knows its module's name only from its spec.
    module, name = function.__globals__["__spec__"].name, function.__name__
    if (job := f"{module}.{name}{arguments}") in _journal:
        return _journal[job]
    code = (
        f"import json, sys; from benchmarks import harness; from {module} import {name}; "
        f"print('\\n' + json.dumps(harness._plain({name}(*json.loads(sys.argv[1])))))"
    )
    command, result = [sys.executable, "-c", code, json.dumps(arguments)], None
    # Each process would otherwise take three quarters of a card.
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | (variables or {})
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=limit, cwd=_ROOT, env=variables
        )
        if done.returncode:
            raise RuntimeError(
                f"{job} failed with status {done.returncode}:\n{done.stderr[-3000:]}"
            )
        result = json.loads(done.stdout.splitlines()[-1])
    _journal.note(job, result)
    return result


def in_pool(function: Callable[[Any], Any], jobs: Iterable[Any], workers: int) -> list[Any]:
    named = {repr(job): job for job in jobs}
    done = {name: _journal[name] for name in named if name in _journal}
    due = {name: job for name, job in named.items() if name not in done}
    # New workers now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(workers, _one_thread, (), 70) as pool:
        for name, result in zip(due, pool.imap(function, due.values()), strict=True):
            done[name] = _plain(result)
            _journal.note(name, done[name])
    return [done[name] for name in named]


def _one_thread() -> None:
    """Workers whose linear algebra takes every core slow each other many times over."""
    threadpool_limits(1)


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
