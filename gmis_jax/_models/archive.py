"""A model's solves in an SQLite file, which docs/formats.md describes.

Each solve is a transaction of its own, so processes can share the file and a kill loses none that
had ended.
"""

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.conversion import as_floats
from .._base.units import magnitudes

FORMAT_VERSION = 1
# "gmis" in ASCII.
_APPLICATION = 0x676D6973
# How long to wait for another process's transaction. SQLite does not hear Ctrl-C meanwhile.
_PATIENCE_SECONDS = 10.0
_TABLES = (
    "CREATE TABLE unknowns (sizes TEXT NOT NULL)",
    """CREATE TABLE solves (
        id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, is_added INTEGER NOT NULL,
        has_failed INTEGER NOT NULL, extra_shapes TEXT NOT NULL, extras BLOB NOT NULL,
        output BLOB NOT NULL, field BLOB NOT NULL
    )""",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Solve(NamedTuple):
    """Flat float64 arrays, in the model's own order and units.

    `field` has an entry for each named unknown, or one under "" for a bare array. The `output` of a
    model that raised is empty.
    """

    field: dict[str, np.ndarray]
    output: np.ndarray
    extras: dict[str, np.ndarray]

    @classmethod
    def of(cls, field: Any, output: Any = (), extras: Mapping[str, Any] | None = None) -> "Solve":
        parts = field if isinstance(field, Mapping) else {"": field}
        return cls(
            {name: flat_numbers(parts[name]) for name in sorted(parts)},
            flat_numbers(output),
            {name: as_floats(magnitudes(extra)) for name, extra in sorted((extras or {}).items())},
        )

    @property
    def sizes(self) -> dict[str, int]:
        return {name: part.size for name, part in self.field.items()}

    @property
    def digest(self) -> bytes:
        return _digest(_packed(self.field.values()))


def is_lock(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


def flat_numbers(value: Any) -> np.ndarray:
    value = magnitudes(value)
    return as_floats(list(value.values()) if isinstance(value, Mapping) else value).ravel()


class Archive:
    """A file of solves, or one in memory if `path` is None. Only adding a solve writes to it."""

    def __init__(self, path: Path | None, is_read_only: bool = False) -> None:
        self.path = path
        address = path.as_uri() + ("?mode=ro" if is_read_only else "") if path else ":memory:"
        with self._reading():
            self._database = sqlite3.connect(
                address, _PATIENCE_SECONDS, isolation_level=None, uri=True
            )
        try:
            self.sizes()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    @property
    def name(self) -> str:
        return f"The `archive` {self.path}" if self.path else "What `add_solves` was given"

    def sizes(self) -> dict[str, int] | None:
        """Return the sizes of the unknowns by name, or None while the archive is empty."""
        with self._reading():
            application, version, tables = self._database.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
                "FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if not tables and not application:
                return None
            if application != _APPLICATION:
                raise sqlite3.DatabaseError("it is a database of another program")
            if version > FORMAT_VERSION:
                raise ValueError(
                    f"{self.name} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade gmis_jax."
                )
            return json.loads(self._database.execute("SELECT sizes FROM unknowns").fetchone()[0])

    def require_sizes(self, sizes: Mapping[str, int]) -> None:
        if (stored := self.sizes()) not in (None, sizes):
            held, given = (part.get("", part) for part in (stored or {}, sizes))
            raise ValueError(
                f"{self.name} holds fields of size {held}, but these have size {given}. It was "
                "left as it is. Use the same mesh and names, or give another `archive` path."
            )

    def add(
        self, solves: Iterable[Solve], is_added: bool = False, patience: float = _PATIENCE_SECONDS
    ) -> None:
        """Add all or none. A field that is there already is replaced only if it had failed."""
        with self._writing(patience):
            for solve in solves:
                if self.sizes() is None:
                    for statement in _TABLES:
                        self._database.execute(statement)
                    self._database.execute(
                        "INSERT INTO unknowns VALUES (?)", [json.dumps(solve.sizes)]
                    )
                self.require_sizes(solve.sizes)
                self._insert(solve, is_added)

    def remove(self, digests: list[bytes]) -> None:
        if digests and self.sizes() is not None:
            with self._writing(_PATIENCE_SECONDS):
                self._database.executemany("DELETE FROM solves WHERE digest = ?", zip(digests))

    @contextmanager
    def _writing(self, patience: float) -> Iterator[None]:
        self._database.execute(f"PRAGMA busy_timeout = {1000 * patience:.0f}")
        try:
            self._database.execute("BEGIN EXCLUSIVE")
            with self._database:
                yield
        finally:
            self._database.execute(f"PRAGMA busy_timeout = {1000 * _PATIENCE_SECONDS:.0f}")

    def _insert(self, solve: Solve, is_added: bool) -> None:
        field, output = _packed(solve.field.values()), _packed([solve.output])
        digest = _digest(field)
        shapes = json.dumps({name: extra.shape for name, extra in solve.extras.items()})
        has_failed = not np.isfinite(solve.output).any()
        self._database.execute("DELETE FROM solves WHERE digest = ? AND has_failed", [digest])
        self._database.execute(
            "INSERT OR IGNORE INTO solves VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
            [digest, is_added, has_failed, shapes, _packed(solve.extras.values()), output, field],
        )

    def digests(self, has_failed: bool, is_added: bool | None = None) -> list[bytes]:
        """Return the fields' digests, oldest first. A field has the same one in any archive."""
        if self.sizes() is None:
            return []
        with self._reading():
            rows = self._database.execute(
                "SELECT digest FROM solves WHERE has_failed = ? AND is_added = ifnull(?, is_added) "
                "ORDER BY id",
                [has_failed, is_added],
            )
            return [digest for (digest,) in rows]

    def read(self, digests: Iterable[bytes]) -> Iterator[Solve]:
        shapes_of_fields = {name: (size,) for name, size in (self.sizes() or {}).items()}
        for digest in digests:
            with self._reading():
                field, output, shapes, extras = self._database.execute(
                    "SELECT field, output, extra_shapes, extras FROM solves WHERE digest = ?",
                    [digest],
                ).fetchone()
            yield Solve(
                _unpacked(field, shapes_of_fields),
                np.frombuffer(output, "<f8"),
                _unpacked(extras, json.loads(shapes)),
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if is_lock(error):
                raise ValueError(
                    f"{self.name} cannot be read, since another program has locked it for writing. "
                    "End that program's transaction, and call again."
                ) from None
            raise ValueError(
                f"{self.name} cannot be opened ({error}). Check that you may read it and write in "
                "its folder, or give another path."
            ) from None
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.name} is damaged, or is not an archive of solves ({error}). It was left as "
                "it is. Restore a copy, or give another path."
            ) from None


def _digest(packed_field: bytes) -> bytes:
    return hashlib.blake2b(packed_field, digest_size=16).digest()


def _packed(arrays: Iterable[np.ndarray]) -> bytes:
    return b"".join(array.astype("<f8").tobytes() for array in arrays)


def _unpacked(content: bytes, shapes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    edges = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    parts = zip(shapes.items(), np.split(np.frombuffer(content, "<f8"), edges), strict=False)
    return {name: flat.reshape(shape) for (name, shape), flat in parts}
