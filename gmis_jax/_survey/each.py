"""Invert each data set of a survey, and keep track of them all."""

import collections
import inspect
import os
import sys
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from tqdm import tqdm

from .._base.checks import whole_number
from .._diagnostics.catalogue import SamplingWarning, coded
from .._emulator.inheritance import Predicted
from .._likelihoods.values import LogLikelihood
from .._priors.unknowns import Prior, Unknowns
from .._run.request import request_of
from .folder import Folder
from .identity import DataSet, data_sets_of
from .jobs import Common, Done, Job
from .runners import Runner, runs_together
from .survey import Survey

# The latest solves of a model that the next data set may choose from.
_SHARED = 4096
# The values that those solves may hold.
_SHARED_VALUES = 2**22
# Between the updates of a progress bar in a file.
_SECONDS_IN_A_FILE = 30


def sample_each(
    prior: Prior,
    likelihoods: Sequence[LogLikelihood] | Mapping[Any, LogLikelihood],
    *,
    folder: str | os.PathLike[str] | None = None,
    workers: int = 1,
    executor: Any = None,
    **options: Any,
) -> Survey:
    """Draw from one posterior for each of the `likelihoods`, all under the same `prior`.

    Args:
        prior: As for `sample`.
        likelihoods: A list or a dict of them. Those that have the same `forward` object share its
            solves, so list neighbours next to each other.
        folder: Where each result is saved as it ends. Results are then loaded on demand, and the
            same call resumes.
        workers: The local processes to spread the data sets over.
        executor: In place of those, a Dask client, a Dask scheduler's address, or a
            `concurrent.futures` executor.
        **options: Those of `sample`, except `checkpoint`. Each applies to every data set alone.

    Returns:
        A mapping from each position or key to its `Result`. A data set that raises is in its
        `errors` instead, and does not stop the rest. Ctrl-C returns those that are done.
    """
    _check(unknowns := Unknowns(prior), options)
    progress, workers = options.pop("progress", True), whole_number("workers", workers)
    data_sets = data_sets_of(prior, likelihoods)
    together = runs_together(unknowns, (data_set.likelihood for data_set in data_sets))
    with ExitStack() as resources:
        runner = Runner(Common.of(prior, options), workers, executor, together, resources)
        saved = None if folder is None else Folder(folder, unknowns, options, resources)
        survey = Survey([data_set.key for data_set in data_sets], saved.load if saved else None)
        waiting = []
        for data_set in data_sets:
            if saved and (codes := saved.warnings_of(data_set)) is not None:
                survey._note(data_set.key, codes)
            else:
                waiting.append(data_set)
        bar = resources.enter_context(_bar(progress, len(data_sets), len(survey)))
        with suppress(KeyboardInterrupt):
            for data_set, done in _invert_all(waiting, runner, saved is not None):
                _record(survey, saved, data_set, done)
                bar.set_postfix_str(f"{survey._doubtful:,} need a second look", refresh=False)
                bar.update()
    if survey._doubtful or len(survey) < len(data_sets):
        warning = coded("survey_needs_a_look", f"\n{survey.summary()}")
        warnings.warn(warning, SamplingWarning, stacklevel=2)
    return survey


def _check(unknowns: Unknowns, options: dict[str, Any]) -> None:
    known = [name for name in inspect.signature(request_of).parameters if name != "checkpoint"]
    for name in options.keys() - set(known):
        remedy = "Give `folder`" if name == "checkpoint" else f"It takes {', '.join(known)}"
        raise TypeError(f"sample_each has no option `{name}`. {remedy}.")
    request_of(**options).method._for(unknowns)


def _invert_all(
    data_sets: list[DataSet], runner: Runner, is_saved: bool
) -> Iterator[tuple[DataSet, Done]]:
    """Invert the data sets, and yield each as it ends.

    Each one starts from the solves that those of its model have left by then.
    """
    shared: dict[Hashable, Predicted] = {}
    to_come = collections.Counter(data_set.model for data_set in data_sets)

    def jobs() -> Iterator[Job]:
        checked = set()
        for data_set in data_sets:
            to_come[data_set.model] -= 1
            solves = (
                shared.get(data_set.model)
                if to_come[data_set.model]
                else shared.pop(data_set.model, None)
            )
            witness, testimony = data_set.witness, None
            # The first data set of each model pays for its witness, if one is needed.
            if (
                data_set.model not in checked
                and (runner.is_remote or is_saved)
                and witness.has_solved
            ):
                testimony = witness.testimony
            checked.add(data_set.model)
            checks, witness.tally.solves = witness.tally.solves, 0
            yield Job(data_set.likelihood, data_set.seed, solves, testimony, checks)

    for number, done in runner.run(jobs()):
        data_set = data_sets[number]
        if done.solves and to_come[data_set.model]:
            rows = min(_SHARED, _SHARED_VALUES // sum(part.shape[1] for part in done.solves))
            shared[data_set.model] = done.solves.append_to(shared.get(data_set.model), rows)
        yield data_set, done


def _record(survey: Survey, saved: Folder | None, data_set: DataSet, done: Done) -> None:
    if done.result is None:
        assert done.error is not None
        survey.errors[data_set.key] = done.error
        return
    result = done.result
    codes = [warning.code for warning in result.warnings]
    if saved:
        # An error here ends the survey, since no later result could be saved either.
        saved.save(data_set, result, codes)
    survey._note(data_set.key, codes, None if saved else result)


def _bar(enabled: bool, total: int, done: int) -> tqdm:
    # Notebooks show standard error as a warning.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    is_live = stream is sys.stdout or getattr(stream, "isatty", lambda: False)()
    return tqdm(
        desc="data sets",
        total=total,
        initial=done,
        unit="set",
        disable=not enabled,
        file=stream,
        mininterval=0.1 if is_live else _SECONDS_IN_A_FILE,
    )
