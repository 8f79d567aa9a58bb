"""Write a run's solves to an archive, even while another program has it locked.

A solve that meets a lock waits in a folder beside the archive, as a small archive of its own.
Whichever run next finds the archive free moves it in. Adding a solve twice changes nothing.
"""

import sqlite3
import uuid
import warnings
from contextlib import closing, suppress
from pathlib import Path

from .._base.files import replacing
from .archive import Archive, Solve, is_lock

# In seconds. Another run holds the lock for a few milliseconds.
_PATIENCE = 2.0


class ArchiveWriter:
    """A run's writer of an `archive`. It begins with what earlier runs left.

    It writes nothing if the archive is in memory.
    """

    def __init__(self, archive: Archive) -> None:
        self._archive, self._is_locked = archive, False
        self._folder = archive.path and archive.path.with_name(f"{archive.path.name}.waiting")
        # The solves since the workers were last checked, each with any file that it waits in.
        self._unchecked: list[tuple[bytes, Path | None]] | None = []
        self.catch_up()

    def add(self, solve: Solve) -> None:
        if self._folder is None:
            return
        was_locked, path = self._is_locked, None
        if not self._try_to_add([solve]):
            self._folder.mkdir(exist_ok=True)
            path = self._folder / f"{uuid.uuid4().hex}.solves"
            with replacing(path) as partial, closing(Archive(partial)) as waiting:
                waiting.add([solve])
        if self._unchecked is not None:
            self._unchecked.append((solve.digest, path))
        if was_locked and not self._is_locked:
            self.catch_up()
        elif self._is_locked and not was_locked:
            message = f"{self._archive.name} is locked by another program. The run goes on, and its"
            message += f" solves wait in {self._folder} until that program ends its query."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def catch_up(self) -> None:
        """Move in the solves that wait, unless the archive is locked or cannot be written."""
        with suppress(sqlite3.Error, OSError, ValueError):
            for path in self._list_waiting():
                # Read-only, since another run may have moved it meanwhile.
                with closing(Archive(path, is_read_only=True)) as waiting:
                    solves = list(waiting.read(waiting.digests(False) + waiting.digests(True)))
                if not self._try_to_add(solves):
                    return
                path.unlink(missing_ok=True)
            if self._folder:
                self._folder.rmdir()

    def confirm(self) -> None:
        """Keep the solves so far for good."""
        self._unchecked = None

    def withdraw(self) -> None:
        """Remove this run's solves, if they are not yet confirmed. They have proved wrong."""
        for _, path in self._unchecked or ():
            if path:
                path.unlink(missing_ok=True)
        with suppress(sqlite3.Error, ValueError):
            self._archive.remove([digest for digest, _ in self._unchecked or ()])

    def describe_backlog(self) -> str:
        if not (count := len(self._list_waiting())):
            return ""
        return (
            f"another program has it locked, so {count:,} wait in {self._folder}, and the next run "
            "that finds it free moves them in"
        )

    def _list_waiting(self) -> list[Path]:
        return sorted(self._folder.glob("*.solves")) if self._folder else []

    def _try_to_add(self, solves: list[Solve]) -> bool:
        """Add the `solves`, and return whether that got past any lock.

        Only the first solve to meet one waits for it.
        """
        try:
            self._archive.add(solves, patience=0 if self._is_locked else _PATIENCE)
        except sqlite3.OperationalError as error:
            if not is_lock(error):
                raise
            self._is_locked = True
        else:
            self._is_locked = False
        return not self._is_locked
