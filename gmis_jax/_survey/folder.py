"""A survey's folder: a result for each data set, and beside it a record of what it came from."""

import functools
import json
import math
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .._base.files import exclusive, replacing, require_writable
from .._priors.unknowns import Unknowns
from .._results.result import Result, load
from .._run.fingerprint import options_of
from .._run.request import request_of
from .._solves.sameness import FOR_SAVED_DRAWS
from .identity import DataSet, digest, name_of
from .witness import Testimony, sketch_law, sketch_setting

FORMAT_VERSION = 2
# The points at which version 1 compared priors.
_PROBED = 16


class Folder:
    """A survey's folder, which is held against other surveys until `resources` are closed."""

    def __init__(
        self, given: Any, unknowns: Unknowns, options: dict[str, Any], resources: ExitStack
    ) -> None:
        if not isinstance(given, str | os.PathLike):
            raise TypeError(f"`folder` must be the path of a folder, but got {given!r}.")
        self._path = Path(given).expanduser().resolve()
        if not self._path.is_dir():
            require_writable("folder", self._path / "survey")
        resources.enter_context(exclusive("folder", self._path / "survey"))
        method, plan, keep, *_ = request_of(**options)
        method = method._for(unknowns)
        self._settings = {
            "method": type(method).__name__,
            **options_of(method),
            "seed": plan.seed.tolist(),
            "chains": plan.chains,
            "draws": plan.draws,
            "max_evaluations": plan.budget if np.isfinite(plan.budget) else None,
            "target_ess": plan.target_ess,
            "keep": keep is not None,
        }
        self._unknowns, self._seconds = unknowns, plan.clock.seconds
        self._sketches = sketch_setting(unknowns, keep, getattr(method, "starts", None))
        self._read_witness = functools.cache(self._read_witness)  # type: ignore[method-assign]
        self._witness_files: dict[Any, str] = {}

    def load(self, key: Any) -> Result:
        return load(self._file(key, ".nc"))

    def save(self, data_set: DataSet, result: Result, codes: list[str]) -> None:
        """Save a data set's result and its record.

        The record comes last, so a result counts as done only once it is whole.
        """
        result.save(self._file(data_set.key, ".nc"))
        record = {
            "version": FORMAT_VERSION,
            "key": data_set.name,
            "warnings": codes,
            "data": data_set.data_digest,
            "settings": self._settings,
            "seconds": self._seconds if math.isfinite(self._seconds) else None,
            "sketches": self._sketches,
            "law": list(map(str, sketch_law(data_set.likelihood))),
            "witness": self._write_witness(data_set),
        }
        with replacing(self._file(data_set.key, ".json")) as partial:
            partial.write_text(json.dumps(record, default=float))

    def warnings_of(self, data_set: DataSet) -> list[str] | None:
        """Return the warning codes of a data set's saved result, or None if it has none.

        Another problem's result is refused.
        """
        path = self._file(data_set.key, ".json")
        if not (path.exists() and path.with_suffix(".nc").exists()):
            require_writable("folder", path)
            return None
        try:
            record = json.loads(path.read_text())
            is_newer = record["version"] > FORMAT_VERSION
            what, how = ("", "") if is_newer else self._find_difference(record, data_set)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged ({error!r}). Delete it, and its data set is run again."
            ) from None
        if is_newer:
            raise ValueError(f"{path} is from a newer release. Upgrade gmis_jax.")
        if what:
            raise ValueError(
                f"The `folder` {self._path} holds a result for data set {data_set.name} whose "
                f"{what} differed{how and f': {how}'}. It was left as it is. Give another "
                f"`folder`, or delete {path.with_suffix('.nc').name} to run that data set again."
            )
        has_more_time = self._seconds > (record.get("seconds") or math.inf)
        if has_more_time and "time_ended" in record["warnings"]:
            return None
        return list(record["warnings"])

    def _find_difference(self, record: dict[str, Any], data_set: DataSet) -> tuple[str, str]:
        """Return what differs and how, or two empty strings."""
        if record["data"] != data_set.data_digest:
            return "data or noise", ""
        for name, value in json.loads(json.dumps(self._settings, default=float)).items():
            if (then := record["settings"].get(name, value)) != value:
                return f"`{name}`", f"it was {then} and is now {value}"
        if record["version"] == 1:
            return self._find_version_1_difference(record, data_set), ""
        for name in sorted(record["sketches"].keys() | self._sketches.keys()):
            then, now = (
                part.get(name, {"sums": ()}) for part in (record["sketches"], self._sketches)
            )
            if not _agree(then["sums"], now["sums"], 0, then.get("tolerance", 0)):
                return name, ""
        if not _agree(np.array(record["law"], float), sketch_law(data_set.likelihood), 1e-5, 1e-3):
            return "kind of likelihood", ""
        if record["witness"] is None:
            return "", ""
        testimony = self._read_witness(record["witness"])
        how = data_set.witness.describe_difference(testimony, data_set.likelihood, FOR_SAVED_DRAWS)
        return how and "model", how

    def _find_version_1_difference(self, record: dict[str, Any], data_set: DataSet) -> str:
        if not _agree(record["prior"], _probes(self._unknowns), 1e-3, 1e-12):
            return "prior"
        if record["witness"] is None:
            return ""
        then = np.array(record["witness"], float)
        differs = data_set.witness.differs_in_log_likelihood(then, data_set.likelihood)
        return "model" if differs else ""

    def _write_witness(self, data_set: DataSet) -> str | None:
        """Return the name of the file that all the data sets of its model share."""
        if not data_set.witness.has_solved:
            return None
        if data_set.model not in self._witness_files:
            # As text, since JSON has no NaN.
            text = json.dumps(data_set.witness.testimony, default=lambda a: a.astype(str).tolist())
            name = self._witness_files[data_set.model] = f"{digest(text)}.witness"
            with replacing(self._path / name) as partial:
                partial.write_text(text)
        return self._witness_files[data_set.model]

    def _read_witness(self, name: str) -> Testimony:
        return [
            [
                (
                    np.array(flat, float),
                    {key: np.array(part, float) for key, part in extras.items()},
                )
                for flat, extras in row
            ]
            for row in json.loads((self._path / Path(name).name).read_text())
        ]

    def _file(self, key: Any, suffix: str) -> Path:
        """Return the path of one of a data set's files.

        The digest keeps keys apart that differ only in case, or in characters left out.
        """
        name = name_of(key)
        return (
            self._path / f"{re.sub(r'[^A-Za-z0-9_]+', '_', name)[:40]}-{digest(name)[:8]}{suffix}"
        )


def _probes(unknowns: Unknowns) -> list[float]:
    """Return some of the prior's eigenvalues and quantiles.

    A draw would depend on eigenvectors' signs.
    """
    levels = np.outer([-1.0, 0, 1], np.ones(unknowns.latent_size))
    parts = [*unknowns.in_units(levels, np), unknowns.relative_eigenvalues[:_PROBED]]
    return [x for part in parts for x in part[:: -(-len(part) // _PROBED)].tolist()]


def _agree(then: Any, now: Any, relative: float, absolute: float) -> bool:
    return len(then) == len(now) and np.allclose(now, then, relative, absolute, True)
