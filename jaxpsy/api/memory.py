"""Refuses a job that can't fit in memory, before it begins."""

import os
from contextlib import suppress
from pathlib import Path

from jaxpsy.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_WHERE_UNKNOWN = 2**38


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than this process can ever have."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{job} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def memory_limit() -> int:
    """The bytes of the machine, or fewer if a container or `ulimit` says so."""
    limits = []
    with suppress(AttributeError, ImportError, OSError, ValueError):  # Windows has neither
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_WHERE_UNKNOWN)
