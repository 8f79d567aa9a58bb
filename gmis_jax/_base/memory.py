"""The memory that this process may use. A container or a batch job can allow less than there is."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# The file that lists this process's cgroups.
_MEMBERSHIP = Path("/proc/self/cgroup")
# The folder that holds their limits.
_GROUPS = Path("/sys/fs/cgroup")
# For each version of cgroups: its folder, the limit, the use, and the cache that can be given up.
_VERSIONS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# Less than this is not worth the time that a look at the limits takes.
_TRIFLE = 2**26


def available_memory() -> int:
    return max(min(psutil.virtual_memory().available, *_left_by_limits(), sys.maxsize), 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _TRIFLE and needed > (available := available_memory()):
        raise ValueError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, but "
            f"{available / 2**30:,.1f} GiB are free. {remedy}"
        )


def require_room(name: str, count: int, bytes_each: float) -> None:
    """Refuse an argument `name` that asks for more things than the memory can hold."""
    if count * bytes_each > _TRIFLE and count * bytes_each > (available := available_memory()):
        raise ValueError(
            f"`{name}` is {count:,}, but the limit is {int(available // bytes_each):,} here, with "
            f"{available / 2**30:,.1f} GiB of memory free. Lower `{name}`."
        )


def _left_by_limits() -> Iterator[int]:
    if sys.platform != "linux":
        return
    process = psutil.Process()
    if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield limit - process.memory_info().vms
    paths = {Path()}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(path.lstrip("/"))
                paths |= {group, *group.parents}
    for version, limit_file, use_file, cache in _VERSIONS:
        for folder in (_GROUPS / version / path for path in paths):
            # A group with no limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limit = int((folder / limit_file).read_text())
                yield limit - _number(folder / use_file) + _number(folder / "memory.stat", cache)


def _number(path: Path, after: str | None = None) -> int:
    with suppress(OSError, ValueError):
        words = path.read_text().split()
        return int(words[words.index(after) + 1 if after else 0])
    return 0
