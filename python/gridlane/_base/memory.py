"""Refusing work that memory cannot hold, before any of it is done."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gridlane._base.errors import InputError

ALWAYS_FITS = 1 << 25  # asking the system would cost more than such work
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Per version of control groups: the files of the limit and the use, and the cache that can be given back.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "(?:in)?active_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
}


class TooLargeError(InputError, MemoryError):
    """Work that needs more memory than this process can have."""


def require_memory(what: str, size_bytes: float, way_out: str) -> None:
    """Refuse with "`what` needs 39 GB of memory, but ...; `way_out`" unless so many more bytes can be had."""
    if size_bytes <= ALWAYS_FITS:
        return
    room, bound = min(_rooms())
    if size_bytes > room:
        raise TooLargeError(
            f"{what} needs {_size(size_bytes)} of memory, but {bound} {_size(max(room, 0))}; {way_out}"
        )


def _size(count: float) -> str:
    step = min(int(math.log10(max(count, 1))) // 3, 6)
    return f"{count / 1000**step:,.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[step]}"


def _total(path: Path, key: str) -> int:
    """The sum of the numbers after the keys that match."""
    found = re.findall(rf"(?m)^{key}:?\s+(\d+)", path.read_text())
    if not found:
        raise ValueError(key)
    return sum(map(int, found))


def _rooms() -> Iterator[tuple[int, str]]:
    """The bytes that each limit leaves, and its words."""
    yield 1 << 47, "a process can address only"
    try:
        yield 1024 * _total(_PROC / "meminfo", "(?:MemAvailable|SwapFree)"), "this machine has free only"
    except (OSError, ValueError):
        if sys.platform != "win32":  # Windows refuses a large allocation at once
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine has only"
    yield from _process_rooms()
    with suppress(OSError):
        yield from _container_rooms()


def _process_rooms() -> Iterator[tuple[int, str]]:
    if sys.platform == "win32":
        return
    import resource

    for kind, key, words in (
        (resource.RLIMIT_AS, "VmSize", "address space"),
        (resource.RLIMIT_DATA, "VmData", "data"),
    ):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError, ValueError):
                used = 1024 * _total(_PROC / "self/status", key)
            yield limit - used, f"the limit on this process's {words} leaves only"


def _container_rooms() -> Iterator[tuple[int, str]]:
    """A limit may stand on the process's own control group or on any above it."""
    for line in (_PROC / "self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        version = "memory" if "memory" in controllers.split(",") else controllers
        if version not in _GROUP_FILES:
            continue
        limit, use, cache = _GROUP_FILES[version]
        own = Path(group.lstrip("/"))
        for folder in (_CGROUPS / version / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no limit is written as "max"
                room = int((folder / limit).read_text())
                with suppress(OSError, ValueError):
                    room -= int((folder / use).read_text()) - _total(folder / "memory.stat", cache)
                yield room, "the container's limit leaves only"
