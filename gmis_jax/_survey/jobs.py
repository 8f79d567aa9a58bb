"""One data set's run, wherever it takes place."""

import dataclasses
import pickle
import traceback
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._base.random import key_words
from .._emulator.inheritance import Exchange, Predicted
from .._likelihoods.values import LogLikelihood
from .._models.external_model import ModelError
from .._priors.unknowns import Prior
from .._results.result import Result
from .._run.driver import run_sampler
from .._run.request import request_of
from .witness import Testimony, Witness

PRECISION = "jax_default_matmul_precision"
# JAX's settings that change a result, and that a worker must therefore take over.
_SETTINGS = ("jax_enable_x64", PRECISION)


class Common(NamedTuple):
    """What all the data sets have in common. It travels to each worker once."""

    prior: Prior
    options: dict[str, Any]
    settings: dict[str, Any]

    @classmethod
    def of(cls, prior: Prior, options: dict[str, Any]) -> "Common":
        return cls(prior, options, {name: getattr(jax.config, name) for name in _SETTINGS})


class Job(NamedTuple):
    """One data set's run. `solves` are those of others. A worker must reproduce any `testimony`.

    `checks` are the solves that have checked the model, for which this data set pays.
    """

    likelihood: LogLikelihood
    seed: int
    solves: Predicted | None
    testimony: Testimony | None
    checks: int


class Done(NamedTuple):
    """A `result` and the `solves` that it took, or else an `error`."""

    result: Result | None = None
    solves: Predicted | None = None
    error: Exception | None = None


class OtherModelError(ModelError):
    """A worker's model is not the user's, so none of the workers' results would be right."""


def invert(common: Common, job: Job) -> Done:
    request, exchange = request_of(**common.options, progress=False), Exchange(job.solves)
    plan = request.plan._replace(seed=key_words(request.plan.seed, job.seed))
    request = request._replace(plan=plan, checks=job.checks)
    try:
        result = run_sampler(common.prior, job.likelihood, request, exchange)
    except Exception as error:
        return Done(error=_strip_frames(error))
    if any(warning.code == "interrupted" for warning in result.warnings):
        raise KeyboardInterrupt
    return Done(dataclasses.replace(result, _likelihood=job.likelihood), exchange.solved)


def invert_on_worker(settings: dict[str, Any], common: bytes, job: bytes) -> np.ndarray:
    """Invert a pickled job on a worker, and return a pickled `Done`.

    Arrays are unpickled only once JAX has the user's precision.
    """
    for name, value in settings.items():
        jax.config.update(name, value)
    # Each core has a worker already, and threads that wait for one another would only spin.
    with threadpool_limits(1):
        done = _check_and_invert(pickle.loads(common), pickle.loads(job))
    try:
        pickle.loads(pickle.dumps(done.error))
    except Exception:
        done = Done(error=RuntimeError("".join(traceback.format_exception(done.error))))
    return np.frombuffer(pickle.dumps(done), np.uint8)


def _check_and_invert(common: Common, job: Job) -> Done:
    witness = Witness(common.prior, job.likelihood)
    if job.testimony and witness.has_solved:
        # An extra may differ between hosts on purpose, as a solve's wall time does.
        then: Testimony = [[(flat, {}) for flat, _ in row] for row in job.testimony]
        witness.testimony = [[(flat, {}) for flat, _ in row] for row in witness.testimony]
        if difference := witness.describe_difference(then, job.likelihood):
            error = OtherModelError(
                f"The model gives another result on a worker than in this process: {difference}. "
                "Workers import its modules afresh, so they lack whatever your script set in them. "
                "Make those settings inside the model's function, or leave out `workers` and "
                "`executor`."
            )
            return Done(error=error)
    return invert(common, job._replace(checks=job.checks + witness.tally.solves))


def _strip_frames(error: Exception) -> Exception:
    """Turn an error's traceback into text, since the frames would keep the whole run in memory."""
    error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
    vars(error).pop("result", None)
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
