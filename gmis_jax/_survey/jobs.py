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
from .._models.worker_setup import require_same_model
from .._priors.unknowns import Prior
from .._results.result import Result
from .._run.driver import run_of
from .._run.request import request_of
from .identity import witness_of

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
    """`solves` are those of other data sets. A worker must reproduce any `witness`."""

    likelihood: LogLikelihood
    seed: int
    solves: Predicted | None
    witness: np.ndarray | None


class Done(NamedTuple):
    """A `result` and the `solves` that it took, or else an `error`."""

    result: Result | None = None
    solves: Predicted | None = None
    error: Exception | None = None


class OtherModelError(ModelError):
    """A worker's model is not the user's, so none of the workers' results would be right."""


def inverted(common: Common, job: Job) -> Done:
    request, exchange = request_of(**common.options, progress=False), Exchange(job.solves)
    plan = request.plan._replace(seed=key_words(request.plan.seed, job.seed))
    try:
        result = run_of(common.prior, job.likelihood, request._replace(plan=plan), exchange)
    except Exception as error:
        return Done(error=_light(error))
    if any(own.code == "interrupted" for own in result.warnings):
        raise KeyboardInterrupt
    return Done(dataclasses.replace(result, _likelihood=job.likelihood), exchange.solved)


def inverted_elsewhere(settings: dict[str, Any], common: bytes, job: bytes) -> np.ndarray:
    """A `Done`, pickled. Arrays are unpickled only once JAX has the user's precision."""
    for name, value in settings.items():
        jax.config.update(name, value)
    shared, own = pickle.loads(common), pickle.loads(job)
    # Each core has a worker already, and threads that wait for one another would only spin.
    with threadpool_limits(1):
        done = _refusal(shared, own) or inverted(shared, own)
    try:
        pickle.loads(pickle.dumps(done.error))
    except Exception:
        done = Done(error=RuntimeError("".join(traceback.format_exception(done.error))))
    return np.frombuffer(pickle.dumps(done), np.uint8)


def _refusal(common: Common, job: Job) -> Done | None:
    def solved_here() -> np.ndarray:
        found = witness_of(common.prior, job.likelihood)
        return np.full(1, np.nan) if found is None else found

    try:
        if job.witness is not None:
            require_same_model(job.witness, solved_here, None)
    except ModelError:
        return Done(
            error=OtherModelError(
                "The model gives another result on a worker than in this process. Workers import "
                "its modules afresh, so they lack whatever your script set in them. Make those "
                "settings inside the model's function, or leave out `workers` and `executor`."
            )
        )
    return None


def _light(error: Exception) -> Exception:
    """With its traceback as text, since the frames would keep the whole run in memory."""
    error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
    vars(error).pop("result", None)
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
