"""A survey's folder: a result for each data set, and beside it a record of what it came from."""

import json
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
from .identity import DataSet, digest, name_of

FORMAT_VERSION = 1
# The points at which priors are compared.
_PROBED = 16


class Folder:
    """It is held against other surveys until `resources` are closed."""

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
        self._settings = {
            "method": type(method).__name__,
            **options_of(method._for(unknowns)),
            "seed": plan.seed.tolist(),
            "chains": plan.chains,
            "draws": plan.draws,
            "max_evaluations": plan.budget if np.isfinite(plan.budget) else None,
            "target_ess": plan.target_ess,
            "keep": keep is not None,
        }
        self._prior = _probes(unknowns)

    def load(self, key: Any) -> Result:
        return load(self._file(key, ".nc"))

    def save(self, data_set: DataSet, result: Result, codes: list[str]) -> None:
        """The record comes last, so a result counts as done only once it is whole."""
        result.save(self._file(data_set.key, ".nc"))
        witness = data_set.witness()
        record = {
            "version": FORMAT_VERSION,
            "key": data_set.name,
            "warnings": codes,
            "data": data_set.data_digest,
            "settings": self._settings,
            "prior": self._prior,
            "witness": None if witness is None else list(map(str, witness.tolist())),
        }
        with replacing(self._file(data_set.key, ".json")) as partial:
            partial.write_text(json.dumps(record, default=float))

    def warnings_of(self, data_set: DataSet) -> list[str] | None:
        """The codes of its saved result, or None if it has none. Another problem's is refused."""
        path = self._file(data_set.key, ".json")
        if not (path.exists() and path.with_suffix(".nc").exists()):
            require_writable("folder", path)
            return None
        try:
            record = json.loads(path.read_text())
            if record["version"] > FORMAT_VERSION:
                raise NotImplementedError
            difference = self._difference(record, data_set)
        except NotImplementedError:
            raise ValueError(f"{path} is from a newer release. Upgrade gmis_jax.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged ({error!r}). Delete it, and its data set is run again."
            ) from None
        if difference:
            raise ValueError(
                f"The `folder` {self._path} holds a result for data set {data_set.name} whose "
                f"{difference} differed. It was left as it is. Give another `folder`, or delete "
                f"{path.with_suffix('.nc').name} to run that data set again."
            )
        return list(record["warnings"])

    def _difference(self, record: dict[str, Any], data_set: DataSet) -> str:
        if record["data"] != data_set.data_digest:
            return "data or noise"
        for name, value in json.loads(json.dumps(self._settings, default=float)).items():
            if record["settings"].get(name, value) != value:
                return f"`{name}`"
        if not _agree(record["prior"], self._prior, 1e-3, 0):
            return "prior"
        if record["witness"] is None or (witness := data_set.witness()) is None:
            return ""
        then = np.array(record["witness"], float)
        # A model with noise of its own does not even agree with itself.
        is_same = _agree(then, witness, 1e-3, 0.05) or not data_set.is_repeatable()
        return "" if is_same else "model"

    def _file(self, key: Any, suffix: str) -> Path:
        """The digest keeps keys apart that differ only in case, or in characters left out."""
        name = name_of(key)
        return (
            self._path / f"{re.sub(r'[^A-Za-z0-9_]+', '_', name)[:40]}-{digest(name)[:8]}{suffix}"
        )


def _probes(unknowns: Unknowns) -> list[float]:
    """Some of the prior's eigenvalues and quantiles. A draw would depend on eigenvectors' signs."""
    levels = np.outer([-1.0, 0, 1], np.ones(unknowns.latent_size))
    parts = [*unknowns.in_units(levels, np), unknowns.relative_eigenvalues[:_PROBED]]
    return [x for own in parts for x in own[:: -(-len(own) // _PROBED)].tolist()]


def _agree(then: Any, now: Any, relative: float, absolute: float) -> bool:
    return len(then) == len(now) and np.allclose(now, then, relative, absolute + 1e-12, True)
