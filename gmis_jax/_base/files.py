"""Write a file so that a crash leaves either the old version or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it onto `path` once it is whole and on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def writable_path(name: str, value: str | os.PathLike[str]) -> Path:
    """Check that a file can be written at `value`, and make its folder."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file, but got {value!r}.")
    path = Path(value).expanduser()
    if path.is_dir():
        raise ValueError(
            f"`{name}` must be the path of a file, but {path} is a folder. Add a name."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(path.parent, os.W_OK):
            raise PermissionError("no permission")
    except OSError as error:
        raise ValueError(
            f"`{name}` cannot be written at {path} ({error}). Choose another folder."
        ) from None
    return path
