"""The tables of `make gpu`."""

from typing import Any

from .rows import describe_machine, table

_UNMEASURED = "This section is unmeasured."
_ERRORS = ("mean_error", "std_error", "weight_error", "evidence_error")
_CASES_NOTE = """\
Each case has a new process. Its first run includes compiling, and its second has another seed. The
speed-up is the CPU's seconds over the card's, for the second run. A card takes larger batches and
more chains, so compare the ESS too. The solves and the ESS are the first run's, and the errors are
the worse of both."""
_NUTS_NOTE = """\
On `counts`, both samplers' seconds include compiling and warm-up. NUTS has the settings of the
[peers](#peers), with one chain, which leaves most of a card idle."""

Job = dict[str, Any]


def describe(record: dict[str, Any] | None) -> str:
    """Return the section's text for the content of `gpu.json`, or for None if there is no file."""
    if record is None:
        return _UNMEASURED
    if record["environment"]["platform"] == "cpu":
        return f"{_UNMEASURED} The file comes from a test on a CPU, so its figures are left out."
    hardware, software = describe_machine(record["environment"])
    machine = [record["minutes"], record["size"], hardware, software, record["source"]]
    ours = [job for job in record["jobs"] if job["sampler"] == "Auto"]
    on_card = [job for job in record["jobs"] if job["platform"] != "cpu"]
    parts = [
        table("Minutes|Size|Machine|Software|Digest of the code", [machine]),
        _CASES_NOTE,
        _tabulate_cases(ours),
    ]
    if compared := [job for job in on_card if job["case"] == "counts"]:
        parts += [_NUTS_NOTE, _tabulate_samplers(compared)]
    return "\n\n".join(parts)


def _read(job: Job, run: int, key: str) -> Any:
    return job["runs"][run].get(key) if run < len(job["runs"]) else None


def _divide(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


def _describe_outcome(job: Job) -> str:
    status = job["status"]
    if status == "wrong":
        return "**wrong**: " + next(run["faults"][0] for run in job["runs"] if run["faults"])
    if job["runs"] and status not in ("right", "timed"):
        return f"{status}, after a run that ended"
    return status


def _tabulate_cases(jobs: list[Job]) -> str:
    on_cpu = {job["case"]: job for job in jobs if job["platform"] == "cpu"}

    def list_cells(job: Job) -> list[Any]:
        cpu, runs = on_cpu[job["case"]], job["runs"]
        speed_up = _divide(_read(cpu, 1, "seconds"), _read(job, 1, "seconds"))
        is_right = job["status"] == cpu["status"] == "right"
        codes = sorted({code for run in runs for code in run["warnings"]})
        return [
            f"`{job['case']}`",
            "CPU" if job is cpu else "GPU",
            _describe_outcome(job),
            _read(job, 0, "seconds"),
            _read(job, 1, "seconds"),
            speed_up if is_right and job is not cpu else None,
            _read(job, 0, "solves"),
            _read(job, 0, "ess"),
            *(
                max((run[key] for run in runs if run.get(key) is not None), default=None)
                for key in _ERRORS
            ),
            ", ".join(f"`{code}`" for code in codes),
        ]

    header = (
        "Case|Device|Outcome|First run, s|Second, s|Speed-up|Solves|Least ESS"
        "|Mean error|Sd error|Weight error|Log evidence error|Warnings"
    )
    return table(
        header, (list_cells(job) for name in on_cpu for job in jobs if job["case"] == name)
    )


def _tabulate_samplers(jobs: list[Job]) -> str:
    def list_cells(job: Job) -> list[Any]:
        seconds, ess = _read(job, 0, "seconds"), _read(job, 0, "ess")
        others = (_read(job, 0, key) for key in ("solves", "mean_error", "std_error"))
        return [
            job["sampler"],
            _describe_outcome(job),
            seconds,
            ess,
            _divide(ess, seconds),
            *others,
        ]

    header = "On the GPU|Outcome|Seconds|Least ESS|ESS per second|Solves|Mean error|Sd error"
    return table(header, map(list_cells, jobs))
