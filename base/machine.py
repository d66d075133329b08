"""Refuses work that this machine could not finish, before any of it is done."""

import contextlib
import os
import resource
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_size

_MOST_HOURS = 24


def memory_bytes() -> int:
    """The machine's, or less where a container or `ulimit -v` says so."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return min(limits)


def require_memory(who: str, estimate: float, fix: str) -> None:
    if estimate > (available := memory_bytes()):
        raise BadInputError(
            f"{who} would need about {format_size(estimate)} of memory, and this machine has "
            f"{format_size(available)}; {fix}"
        )


def require_time(who: str, seconds: float, fix: str) -> None:
    if seconds > _MOST_HOURS * 3600:
        raise BadInputError(
            f"{who} would take about {seconds / 3600:,.0f} hours, and the limit is {_MOST_HOURS}; "
            f"shorten --duration, or {fix}"
        )
