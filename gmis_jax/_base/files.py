"""Write a file so that a crash leaves the old version or the new one, and one run at a time."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it onto `path` once it is whole and on the disk."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def file_path(name: str, value: str | os.PathLike[str]) -> Path:
    """The file that `value` leads to. Writing there leaves any symbolic link to it in place."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file, but got {value!r}.")
    path = Path(os.path.realpath(Path(value).expanduser()))
    if path.is_dir():
        raise ValueError(
            f"`{name}` must be the path of a file, but {path} is a folder. Add a name."
        )
    return path


def require_writable(name: str, path: Path, remedy: str = "Choose another folder.") -> None:
    """Check that a file can be written at `path`, and make its folder."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(path.parent, os.W_OK):
            raise PermissionError("no permission")
    except OSError as error:
        raise ValueError(f"`{name}` cannot be written at {path} ({error}). {remedy}") from None


@contextmanager
def exclusive(name: str, path: Path) -> Iterator[None]:
    """Hold `path` against every other run. The system frees the lock of a process that dies."""
    lock = filelock.FileLock(path.with_name(path.name + ".lock"), fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"The `{name}` {path} is in use by another run, and was left as it is. Wait for that "
            "run to end, or give another path."
        ) from None
    except OSError:
        # Nothing can be overwritten in a read-only folder, and a few file systems have no locks.
        pass
    if lock.is_locked:
        for unfinished in path.parent.glob(f"{glob.escape(path.name)}.{'?' * 8}.partial"):
            unfinished.unlink(missing_ok=True)
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):
                os.unlink(lock.lock_file)
            lock.release()
