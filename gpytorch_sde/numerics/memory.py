"""Refusing work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path

_SMALL = 2**26  # requests below this are not worth a look at the system


def memory_limit() -> float:
    """The most bytes that this process can hope for: the machine's, its container's, or its own cap's."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            mapped = 0
            with suppress(OSError):
                mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - mapped)
        for file in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def require_memory(size: float, task: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes exceed :func:`memory_limit`."""
    if size > _SMALL and size > (limit := memory_limit()):
        raise MemoryError(
            f"{task} needs about {size / 1e9:,.1f} GB, but only {limit / 1e9:,.1f} GB can be had. {remedy}"
        )
