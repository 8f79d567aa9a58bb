"""Save a run as it goes, and resume it only for the same problem."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.files import exclusive, file_path, require_writable
from .._diagnostics.catalogue import CodedWarning, coded
from .._likelihoods.values import has_failed
from .._methods.method import Method
from .._solves.counts import Counts
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .._storage.checkpoint_file import keep_if_older, read_checkpoint, write_checkpoint
from .._storage.nesting import decode_tree, encode_tree, flattened, nested
from .._warmup.outcome import Frozen
from .._warmup.plan import Plan
from . import fingerprint, saved_groups
from .fingerprint import Difference
from .state import HISTORY, Run
from .store import Keeper

_INTERVAL_SECONDS = 2.0
# The largest part of the run's time to spend on writing, once the file has grown.
_TIME_SHARE = 0.1
# A black box's failures that are tried again, so that a resumed run can be held to one.
_RETRIED_FAILURES = 2
# Raise it when a warm-up's state keeps its fields but changes their meaning.
_REVISION = 1


class Saved(NamedTuple):
    """A checkpoint's path, and the groups that it held at the start, if any."""

    path: Path | None
    groups: dict[str, Any]

    @classmethod
    def at(cls, given: str | os.PathLike[str] | None, resources: ExitStack) -> "Saved":
        """Read any checkpoint at a path, and hold it against other runs until `resources` close."""
        if given is None:
            return cls(None, {})
        if not (path := file_path("checkpoint", given)).exists():
            require_writable("checkpoint", path)
        resources.enter_context(exclusive("checkpoint", path))
        return cls(path, nested(read_checkpoint(path)) if path.exists() else {})

    @property
    def chains(self) -> int | None:
        """The number of chains of the saved kernel, or None if none was frozen."""
        return len(self.groups["kernel"]["start"]["branches"]) if "kernel" in self.groups else None

    @property
    def evaluations(self) -> int | None:
        return self.groups["counts"]["evaluations"] if self.groups else None

    def setting(self, name: str, otherwise: Any) -> Any:
        return self.groups["run"][name] if self.groups else otherwise


class Checkpoint:
    """The file that a run is saved in and resumed from. It does nothing if `path` is None."""

    def __init__(
        self,
        path: Path | None,
        method: Method,
        evaluator: Evaluator,
        plan: Plan,
        keeper: Keeper,
    ) -> None:
        self._path = path
        self._method, self._evaluator, self._plan = method, evaluator, plan
        self._keeper = keeper
        self._recurring: dict[bytes, bool] = {}
        # The private part is read only by a release whose state has this very form.
        fields = {kind.__name__: getattr(kind, "_fields", ()) for kind in method._STATE_TYPES}
        self._form = json.dumps([_REVISION, fields], sort_keys=True)
        self._saved: Run | None = None
        self._due, self._is_as_found = 0.0, False
        self.warnings: list[CodedWarning] = []

    def resume(self, groups: dict[str, Any], plan: Plan) -> Run | None:
        """Return the run that the `groups` hold, or None if there are none.

        `plan` has a smaller batch than the saved run if this device has less memory.
        """
        if not groups:
            return None
        self._plan = plan
        if self._path and not self._is_finished(groups):
            remedy = "The run in it is unfinished, so copy it to a folder that you can write to."
            require_writable("checkpoint", self._path, remedy)
        self._restore_extras(groups)
        for difference in self._differences(groups):
            raise self._refusal(*difference)
        private = groups.get("private", {})
        if private.get("form") != self._form:
            private = {}
        history = np.rec.fromarrays([groups["history"][n] for n in HISTORY.names or ()], HISTORY)
        run = Run(
            batch=plan.batch,
            block=groups["run"]["block"],
            counts=Counts(**groups["counts"]),
            warm_up_counts=Counts(**groups["warm_up_counts"]),
            history=np.asarray(history, HISTORY),
            stage=self._stage(groups, private),
            emulation=saved_groups.to_emulation(groups, self._evaluator.unknowns, plan),
        )
        if "draws" in groups:
            drawn = saved_groups.to_drawn(groups, private, self._plan.draws)
            run = run._replace(drawn=drawn)
        for number, source in enumerate(self._evaluator.outside.sources):
            source.journal.clear()
            source.journal.is_trusted = "witnesses" in groups["problem"]
            if solves := groups.get("solves", {}).get(str(number)):
                source.journal.restore(**solves)
        self._saved, self._is_as_found = run, True
        return run

    def _restore_extras(self, groups: dict[str, Any]) -> None:
        """Restore the shapes of the black boxes' extras.

        The saved states and solves have columns for these, whatever the model returns now.
        """
        sources, saved = self._evaluator.outside.sources, json.loads(groups["run"]["extras"])
        for source, shapes in zip(sources, saved, strict=False):
            source.extra_shapes = shapes and {name: tuple(shape) for name, shape in shapes.items()}
        if "witnesses" in groups["problem"]:
            self._evaluator.fix_extras([source.extra_shapes or {} for source in sources])

    def _is_finished(self, groups: dict[str, Any]) -> bool:
        """Whether the saved run is finished, as far as can be told without judging the draws."""
        plan, drawn = self._plan, np.size(groups.get("draws", {}).get("accepted", ()))
        is_spent = groups["counts"]["evaluations"] + 2 * plan.batch > plan.budget
        return is_spent or drawn >= (plan.target_ess or plan.draws)

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Run) -> None:
        """Save the `run`, with any solves of a black box since the block that gave it."""
        if self._path is None:
            return
        solves = [source.journal.as_arrays() for source in self._evaluator.outside.sources]
        if (run is self._saved or run.block == 0) and not any(solves):
            return
        started = time.monotonic()
        try:
            groups = self._groups(run) | {"solves": solves}
            if self._is_as_found:
                keep_if_older(self._path)
                self._is_as_found = False
            write_checkpoint(self._path, flattened(groups))
            self.warnings = []
        except OSError as error:
            # Stopping would lose the very draws that could not be saved.
            self.warnings = [coded("checkpoint_not_written", path=self._path, error=error)]
        self._saved = run
        self._due = started + max(_INTERVAL_SECONDS, (time.monotonic() - started) / _TIME_SHARE)

    def _groups(self, run: Run) -> dict[str, Any]:
        self._plan = self._plan._replace(batch=run.batch)
        private: dict[str, Any] = {"form": self._form}
        failures, assessment = self._select_failures(), self._evaluator.assessment
        groups = {
            "problem": self._fingerprint(self._evaluator.references.solved)
            | {"failures": failures and failures._asdict()},
            "run": {
                "batch": run.batch,
                "block": run.block,
                "recorded": assessment.recorded,
                "prior_version": assessment.unknowns.version,
                "extras": json.dumps(
                    [source.extra_shapes for source in self._evaluator.outside.sources]
                ),
            },
            "counts": run.counts._asdict(),
            "warm_up_counts": run.warm_up_counts._asdict(),
            "history": {name: run.history[name] for name in HISTORY.names or ()},
            "private": private,
        }
        if isinstance(run.stage, Frozen):
            groups["kernel"] = saved_groups.of_kernel(run.stage)
            groups |= saved_groups.of_handover(run.stage.unfinished)
        elif run.stage is not None:
            groups |= saved_groups.of_handover(self._method._hand_over(run.stage))
            private["state"] = encode_tree(run.stage)
        if run.emulation:
            groups |= saved_groups.of_emulation(run.emulation)
        if run.drawn and (draws := run.drawn.record):
            groups |= saved_groups.of_drawn(run.drawn, draws)
            private |= {"log_terms": run.drawn.chains.log_terms, "fields": run.drawn.chains.fields}
        return groups

    def _stage(self, groups: dict[str, Any], private: dict[str, Any]) -> Any:
        if "kernel" in groups:
            unfinished = saved_groups.to_handover(groups)
            return saved_groups.to_kernel(groups["kernel"])._replace(unfinished=unfinished)
        if state := private.get("state"):
            return decode_tree(json.loads(state["tree"]), state, self._method._STATE_TYPES)
        handover = saved_groups.to_handover(groups)
        if not handover.rounds and not handover.fits:
            return None
        return self._method._take_over(
            handover, self._evaluator, self._plan, groups["run"]["block"]
        )

    def _fingerprint(self, references: States | None) -> dict[str, Any]:
        parts = (self._method, self._evaluator, self._plan, self._keeper)
        return fingerprint.fingerprint(*parts, references)

    def retry_failures(self) -> None:
        """Solve a black box's first failures once more, since a mishap says nothing of its field.

        A field that is known to solve goes with them, in case the model has broken.
        """
        evaluator, room = self._evaluator, _RETRIED_FAILURES - len(self._recurring)
        solved, failed = evaluator.references.solved, evaluator.references.failed
        if not (self._path and evaluator.is_external and solved and failed) or room <= 0:
            return
        is_new = [row.tobytes() not in self._recurring for row in failed.coefficients]
        if any(self._recurring.values()) or not any(is_new):
            return
        new = failed.take(np.flatnonzero(is_new)[:1])
        rows = np.vstack([new.coefficients, solved.coefficients[:1]])
        now, then = evaluator.probe(rows).branches, [new.branches[0], solved.branches[0]]
        self._recurring[rows[0].tobytes()] = np.array_equal(*map(has_failed, (now, np.array(then))))

    def _select_failures(self) -> States | None:
        solved, failed = self._evaluator.references.solved, self._evaluator.references.failed
        if solved is None or failed is None or not self._evaluator.is_external:
            return solved and failed
        recurs = [self._recurring.get(row.tobytes(), False) for row in failed.coefficients]
        return failed.take(np.flatnonzero(recurs))

    def _differences(self, groups: dict[str, Any]) -> Iterator[Difference]:
        """Yield what differs from the saved problem.

        Each check may assume the earlier ones passed.
        """
        then, evaluator = groups["problem"], self._evaluator
        yield from fingerprint.in_settings(then, self._fingerprint(None))
        if saved := then.get("witnesses"):
            solved = States.bare(saved["coefficients"], saved["branches"], saved.get("outputs"))
            yield from fingerprint.in_probes(saved, self._fingerprint(solved)["witnesses"])
            yield from fingerprint.in_likelihood(groups, evaluator)
            evaluator.references.solved = solved
        if saved := then.get("failures"):
            evaluator.references.failed = States.bare(**saved)
            self._recurring = {row.tobytes(): True for row in saved["coefficients"]}

    def _refusal(self, name: str, then: Any, now: Any) -> ValueError:
        change = f": it was {then} and is now {now}"
        shown = change if (then is not None or now is not None) and len(change) < 200 else ""
        return ValueError(
            f"The `checkpoint` {self._path} belongs to another problem, as the {name} differs"
            f"{shown}. It was left as it is. Repeat the original call, or give another path."
        )
