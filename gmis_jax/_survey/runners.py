"""Run jobs in this process, on local workers or on an executor."""

import functools
import itertools
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._base import hardware
from .._base.shared_calls import CallSharing
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood
from .._models.black_box import BlackBox
from .._models.executor import size_of
from .._models.external_model import ModelError
from .._priors.unknowns import Unknowns
from .jobs import PRECISION, Common, Done, Job, OtherModelError, invert, invert_on_worker

# The most runs that share their calls.
_MOST_TOGETHER = 16
# The coefficients that they may have between them.
_COEFFICIENTS = 4096
# The runs of a data set whose worker dies. The first death may not be of its making.
_ATTEMPTS = 2
# Between looks at whether a cluster has grown.
_GLANCE_SECONDS = 2.0


class Runner:
    """Runs a survey's jobs. Up to `together` share their calls, if they run in this process."""

    def __init__(
        self, common: Common, workers: int, executor: Any, together: int, resources: ExitStack
    ) -> None:
        self._common, self._together, self._resources = common, together, resources
        self.is_remote = workers > 1 or executor is not None
        if isinstance(executor, ProcessPoolExecutor) and _forks(executor):
            raise ValueError(
                "`executor` forks its workers, and JAX hangs in a forked process. Pass `workers=N` "
                "in its place, or make it with mp_context=multiprocessing.get_context('spawn')."
            )
        if self.is_remote:
            solve = functools.partial(invert_on_worker, common.settings, _pickle(common))
            self._box = BlackBox(solve, workers, executor)

    def run(self, jobs: Iterator[Job]) -> Iterator[tuple[int, Done]]:
        """Yield each job's number and outcome as it ends. A job is taken only when it can start."""
        if not self.is_remote and self._together == 1:
            return enumerate(invert(self._common, job) for job in jobs)
        # Runs in this process's own threads must not each take every core.
        self._resources.enter_context(threadpool_limits(1))
        return self._run_remotely(jobs) if self.is_remote else self._run_sharing_calls(jobs)

    def _run_remotely(self, jobs: Iterator[Job]) -> Iterator[tuple[int, Done]]:
        executor = self._box._connected(self._resources)
        run = self._box._runner(executor, self._resources)
        return _run_in_threads(
            (functools.partial(_outcome, run, job) for job in jobs),
            lambda: self._box.workers if executor is None else size_of(executor),
        )

    def _run_sharing_calls(self, jobs: Iterator[Job]) -> Iterator[tuple[int, Done]]:
        sharing = self._resources.enter_context(closing(CallSharing()))
        device, precision = hardware.default_device(), self._common.settings[PRECISION]

        def take_part(job: Job) -> Done:
            # These two settings may hold only for the caller's thread.
            with (
                sharing.taking_part(),
                jax.default_device(device),
                jax.default_matmul_precision(precision),
            ):
                return invert(self._common, job)

        def tasks() -> Iterator[Callable[[], Done]]:
            for job in jobs:
                sharing.expect_a_run()
                yield functools.partial(take_part, job)

        return _run_in_threads(tasks(), lambda: self._together)


def _forks(executor: Any) -> bool:
    return bool(executor._mp_context.get_start_method() == "fork")


def runs_together(unknowns: Unknowns, likelihoods: Iterable[LogLikelihood]) -> int:
    """Return how many runs may share their calls.

    Only small JAX models on one accelerator do. One is enough to keep a CPU busy.
    """
    if not hardware.is_accelerator() or len(hardware.sharing_devices()) > 1:
        return 1
    terms = (term for likelihood in likelihoods for term in structure_of(likelihood).terms)
    if any(source.is_external for term in terms for source in term.sources):
        return 1
    return int(np.clip(_COEFFICIENTS // unknowns.dimension, 1, _MOST_TOGETHER))


def _run_in_threads(
    tasks: Iterator[Callable[[], Done]], room: Callable[[], int]
) -> Iterator[tuple[int, Done]]:
    """Run the `tasks` in threads, and yield each one's number and outcome as it ends.

    The threads are daemons, so that Ctrl-C need not wait for a cluster.
    """
    numbered, ended, running = enumerate(tasks), queue.SimpleQueue[tuple[int, Any]](), 0

    def attend(number: int, task: Callable[[], Done]) -> None:
        try:
            ended.put((number, task()))
        except BaseException as error:
            ended.put((number, error))

    while True:
        for numbered_task in itertools.islice(numbered, max(room() - running, 0)):
            threading.Thread(target=attend, args=numbered_task, daemon=True).start()
            running += 1
        if not running:
            return
        try:
            number, outcome = ended.get(timeout=_GLANCE_SECONDS)
        except queue.Empty:
            continue
        running -= 1
        if isinstance(outcome, BaseException):
            raise outcome
        yield number, outcome


def _outcome(run: Any, job: Job) -> Done:
    try:
        task = [("fn", _pickle(job))]
    except TypeError as error:
        return Done(error=error)
    for _ in range(_ATTEMPTS):
        try:
            ((_, answer),) = run([task])
        except ModelError as error:
            raise ModelError(
                f"The workers failed ({error.__cause__ or error!r}), so the survey stops. Start "
                "new ones, and call again with the same `folder`."
            ) from error
        if not isinstance(answer, str):
            done = pickle.loads(answer[0].tobytes())
            if isinstance(done.error, OtherModelError):
                raise ModelError(str(done.error))
            return done
    return Done(error=ModelError(answer))


def _pickle(value: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise TypeError(
            f"The prior, the options and each likelihood must be pickled to reach a worker, but "
            f"that failed ({error}). Build the solver inside its function, or leave out `workers` "
            "and `executor`."
        ) from None
