"""Save a run as it goes, and resume it only for the same problem."""

import dataclasses
import math
import os
import time
from typing import Any

import jax
import numpy as np

from .._blocks import Context
from .._evaluation.evaluator import States
from .._files import writable_path
from .._methods.base import Method
from .._mixture import padded
from .._moves import Record
from .._proposal import Proposal
from . import archive
from .state import Run
from .store import Keeper, Store

_INTERVAL_SECONDS = 2.0
# The largest part of the run's time to spend on writing, once the file has grown.
_TIME_SHARE = 0.1
_PROBED_POINTS = 256


class Checkpoint:
    """Does nothing if `path` is None. With several processes, the first one writes."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        method: Method,
        context: Context,
        keeper: Keeper,
        store: Store,
    ) -> None:
        self._path = None if path is None else writable_path("checkpoint", path)
        self._method, self._context, self._keeper, self._store = method, context, keeper, store
        self._saved: Run | None = None
        self._due = 0.0
        self.warnings: list[str] = []

    def resume(self) -> Run | None:
        if self._path is None or not self._path.exists():
            return None
        content = archive.read(self._path)
        run: Run = content["run"]
        self._context = dataclasses.replace(self._context, batch=run.batch)
        for name, value in self._settings().items():
            if not _agree(content["settings"].get(name, value), value, 1e-12):
                raise self._refusal(name, content["settings"][name], value)
        witnesses = content["witnesses"]
        if witnesses is not None:
            for name, value in self._probes(witnesses).items():
                if not _agree(content["probes"][name], value, 1e-3):
                    raise self._refusal(name)
            self._require_same_likelihood(witnesses)
        self._context.evaluator.witnesses = witnesses
        if content["draws"] is not None:
            self._store.write(0, Record(*(part.swapaxes(0, 1) for part in content["draws"])))
        self._saved = run
        return run

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Run) -> None:
        if self._path is None or run is self._saved or run.block == 0 or jax.process_index() != 0:
            return
        started, witnesses = time.monotonic(), self._context.evaluator.witnesses
        content = {
            "settings": self._settings(),
            "witnesses": witnesses,
            "probes": witnesses and self._probes(witnesses),
            "run": run,
            "draws": self._store.first(run.drawn.length if run.drawn else 0),
        }
        try:
            archive.write(self._path, content)
            self.warnings = []
        except OSError as error:
            # Stopping would lose the very draws that could not be saved.
            self.warnings = [
                f"The `checkpoint` {self._path} could not be brought up to date ({error}). Free "
                "some space, and save this result with `save`."
            ]
        self._saved = run
        self._due = started + max(_INTERVAL_SECONDS, (time.monotonic() - started) / _TIME_SHARE)

    def _settings(self) -> dict[str, Any]:
        context, unknowns = self._context, self._context.evaluator.unknowns
        branches = context.evaluator.branches
        misfits = [branch.misfit for branch in branches if branch.misfit is not None]
        options = {
            f"method's `{name}`": value.weights if isinstance(value, Proposal) else value
            for name, value in vars(self._method).items()
        }
        return {
            "precision": str(unknowns.dtype),
            "prior's shape": (unknowns.layout.names, unknowns.layout.shapes, unknowns.dimension),
            "likelihood's branches": tuple(float(branch.weight) for branch in branches),
            "data": tuple(misfit.data for misfit in misfits),
            "noise": tuple(
                np.abs(np.atleast_2d(misfit.whitening)).sum(axis=0) for misfit in misfits
            ),
            "`method`": type(self._method).__name__,
            **options,
            "`seed`": tuple(context.seed.tolist()),
            "`chains`": context.chains,
            "`keep`": (self._keeper.reduces, self._keeper.layout.names, self._keeper.layout.shapes),
        }

    def _probes(self, witnesses: States) -> dict[str, np.ndarray]:
        """What the prior and `keep` make of the witnesses, since functions cannot be compared."""
        fields = self._context.fields(witnesses.coefficients)
        kept = self._keeper(fields[None])
        every = math.ceil(fields.shape[1] / _PROBED_POINTS)
        mean = np.asarray(self._context.evaluator.unknowns.field_map.mean)
        return {
            "prior's mean": mean[::every],
            "prior's covariance": (fields - mean)[:, ::every],
            "`keep`": np.zeros(0) if kept is None else np.asarray(kept),
        }

    def _require_same_likelihood(self, witnesses: States) -> None:
        count = len(witnesses.branches)
        batch = padded(witnesses.coefficients, self._context.batch)
        values = np.asarray(self._context.evaluator(batch, range(count)).branches)[:count]
        rounding = 1000 * np.finfo(values.dtype).eps
        if not np.allclose(values, witnesses.branches, max(rounding, 1e-6), 1e-3, equal_nan=True):
            raise self._refusal(
                "likelihood at a saved field",
                witnesses.branches.ravel().tolist(),
                values.ravel().tolist(),
            )

    def _refusal(self, name: str, then: Any = None, now: Any = None) -> ValueError:
        change = f": it was {then} and is now {now}"
        shown = change if (then is not None or now is not None) and len(change) < 200 else ""
        return ValueError(
            f"The `checkpoint` {self._path} belongs to another problem, as the {name} differs"
            f"{shown}. It was left as it is. Repeat the original call, or give another path."
        )


def _agree(then: Any, now: Any, tolerance: float) -> bool:
    if isinstance(then, tuple) and isinstance(now, tuple):
        return len(then) == len(now) and all(
            _agree(a, b, tolerance) for a, b in zip(then, now, strict=True)
        )
    if isinstance(then, np.ndarray) or isinstance(now, np.ndarray):
        if then is None or now is None or then.shape != now.shape:
            return False
        floor = 1e-3 * np.abs(np.nan_to_num(then)).max(initial=0)
        return np.allclose(now, then, tolerance, tolerance * floor, equal_nan=True)
    return bool(then == now)
