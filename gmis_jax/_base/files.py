"""Write a file so that a crash leaves the old version or the new one, and one run at a time."""

import errno
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

# What a file system with no locks answers, as some on clusters do.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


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
    """Return the file that `value` leads to.

    Writing there leaves any symbolic link to it in place.
    """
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
    lock_path = path.with_name(path.name + ".lock")
    lock: filelock.BaseFileLock = filelock.FileLock(lock_path, fallback_to_soft=False)
    try:
        try:
            lock.acquire(blocking=False)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            # There the file's mere presence is the lock.
            lock = filelock.SoftFileLock(path.with_name(path.name + ".held"))
            lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"The `{name}` {path} is in use by another run, and was left as it is. Wait for that "
            f"run to end, or give another path. If no run uses it, delete {lock.lock_file}."
        ) from None
    except OSError:
        # Nothing can be overwritten in a read-only folder.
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
