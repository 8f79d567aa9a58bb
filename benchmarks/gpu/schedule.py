"""Check the answers on a card, and time them beside the same machine's CPU, within ten minutes.

The status is 0 if every answer is right, 1 if one is wrong, 2 if nothing could be run, and 3 if a
case crashed or did not end.
"""

import argparse
import json
import signal
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import harness, rivals
from benchmarks.gpu import workloads

# It leaves a minute of the ten for starting Python, and for writing the page.
_SECONDS = 540
# JAX starts in a few seconds, unless a driver hangs.
_START_SECONDS = 60
# A job may take this many times as long as each of those after it would then have. So one that
# hangs leaves time for the rest, and the first of 15 gets two minutes.
_SHARES = 4
_AUTO = "Auto"
_WRONG = 1
_UNFINISHED = 3

Job = dict[str, Any]


def plan_jobs(names: list[str], platform: str) -> list[Job]:
    """List the card's jobs first, since they matter most if the time runs out."""
    jobs = [(name, _AUTO, platform) for name in names]
    if workloads.NUTS_CASE in names:
        jobs.append((workloads.NUTS_CASE, workloads.NUTS, platform))
    if platform != "cpu":
        jobs += [(name, _AUTO, "cpu") for name in names]
    return [
        {
            "case": name,
            "sampler": sampler,
            "platform": platform,
            "status": "not run" if rivals.is_installed(sampler) else "not installed",
            "runs": [],
        }
        for name, sampler, platform in jobs
    ]


def _choose_variables(is_on_cpu: bool, size: str) -> dict[str, str]:
    variables = {"JAX_PLATFORMS": "cpu"} if is_on_cpu else {}
    if size == "full":
        # A first run's seconds must include its compiling.
        variables["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    return variables


def run_job(job: Job, size: str, limit: float) -> None:
    """Run a job in a new process for at most `limit` seconds, and note in it how that ended.

    The runs that it finished are kept however it ends, and a wrong one decides its status.
    """
    function = workloads.run_case if job["sampler"] == _AUTO else workloads.run_nuts
    variables = _choose_variables(job["platform"] == "cpu", size)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.json"
        arguments = (job["case"], size, job["platform"], str(path))
        try:
            if harness.in_new_process(function, *arguments, limit=limit, variables=variables):
                job["status"] = "right" if job["sampler"] == _AUTO else "timed"
            else:
                job.update(status="out of time", error=f"It was stopped after {limit:.0f} seconds.")
        except RuntimeError as error:
            job.update(status="crashed", error=str(error))
        finally:
            job["runs"] = json.loads(path.read_text()) if path.exists() else []
            if any(run.get("faults") for run in job["runs"]):
                job["status"] = "wrong"


def run_jobs(record: dict[str, Any], path: Path, started: float, seconds: float) -> None:
    """Run the `record`'s jobs until `seconds` after `started`, and keep its file up to date."""

    def save() -> None:
        harness.write_json(path, record | {"minutes": (time.monotonic() - started) / 60})

    due = [job for job in record["jobs"] if job["status"] == "not run"]
    try:
        for number, job in enumerate(due):
            if (left := started + seconds - time.monotonic()) <= 0:
                break
            # This is what the file says of it if the command is killed.
            job["status"] = "cut off"
            save()
            later = len(due) - number - 1
            run_job(job, record["size"], left * _SHARES / (_SHARES + later))
            _print_job(job)
    except KeyboardInterrupt:
        print("Interrupted.", flush=True)
    finally:
        save()


def _print_job(job: Job) -> None:
    seconds = "".join(f", {run['seconds']:.3g} s" for run in job["runs"])
    lines = ["{case} by {sampler} on the {platform}: {status}".format(**job) + seconds]
    lines += [fault for run in job["runs"] for fault in run.get("faults", ())]
    lines += job.get("error", "").splitlines()
    print("\n    ".join(lines), flush=True)


def choose_exit_status(jobs: list[Job]) -> int:
    """The rival has no say in it."""
    statuses = {job["status"] for job in jobs if job["sampler"] == _AUTO}
    if "wrong" in statuses:
        return _WRONG
    return 0 if statuses == {"right"} else _UNFINISHED


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    names = list(workloads.WORKLOADS)
    parser.add_argument("--out", type=Path, default=Path("out/gpu"), help="the folder for gpu.json")
    parser.add_argument("--cpu", action="store_true", help="run on the CPU alone, as a test")
    parser.add_argument("--size", choices=workloads.SIZES, default="full")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="the limit for all of it")
    return parser


def _find_machine(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> dict[str, Any]:
    """Ask another process, since this one must leave the card alone. Exit if there is none."""
    limit = min(_START_SECONDS, arguments.seconds)
    variables = _choose_variables(arguments.cpu, arguments.size)
    try:
        machine = harness.in_new_process(harness.environment, limit=limit, variables=variables)
    except RuntimeError as error:
        parser.error(f"JAX does not start. {error}")
    if machine is None:
        parser.error(f"JAX did not start within {limit:g} seconds.")
    if machine["platform"] == "cpu" and not arguments.cpu:
        parser.error(
            "JAX sees no GPU, so nothing was run. If there is a card, check `nvidia-smi` and "
            "JAX_PLATFORMS, and install the cuda12 or cuda13 extra, whichever suits its driver. "
            "To test this command on the CPU, add --cpu."
        )
    return machine


def main(options: list[str] | None = None) -> int:
    started = time.monotonic()
    parser = _make_parser()
    arguments = parser.parse_args(options)
    if not 0 < arguments.seconds < float("inf"):
        parser.error("--seconds must be a positive number.")
    machine = _find_machine(parser, arguments)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder: {error}")
    record = {
        "size": arguments.size,
        "source": harness.digest_source(),
        "environment": machine,
        "jobs": plan_jobs(list(dict.fromkeys(arguments.only)), machine["platform"]),
    }
    path = arguments.out / "gpu.json"
    # As at Ctrl-C, the job under way is then stopped, and does not go on holding the card.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        run_jobs(record, path, started, arguments.seconds)
    finally:
        signal.signal(signal.SIGTERM, usual_handler)
    for job in record["jobs"]:
        if job["status"] in ("not installed", "not run", "cut off"):
            _print_job(job)
    print(f"Wrote {path}.")
    return choose_exit_status(record["jobs"])
