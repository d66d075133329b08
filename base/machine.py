"""What this process may use of the machine. Work that could not finish is refused up front."""

import contextlib
import ctypes
import gc
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_size

_MOST_HOURS = 24
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OBJECTS_PER_COLLECTION = 1_000_000


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of our control group and of those above it, whose limits all bind us."""
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # Version 2 has one tree, and names no controller.
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / part for part in (group, *group.parents))


def usable_cores() -> int:
    """The machine's, or fewer where `taskset`, a batch system or a container says so."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(n) for f in files for n in (group / f).read_text().split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def memory_bytes() -> int:
    """The machine's, or less where a container or `ulimit -v` says so."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _cgroups("memory"):
        for file in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((group / file).read_text()))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return min(limits)


def return_free_memory() -> None:
    """glibc keeps what has been freed amid its heap, and the next large arrays come on top."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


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


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """A fabric, its tables and its flows are millions of objects without cycles, which Python
    would scan in vain."""
    thresholds = gc.get_threshold()
    # The user, or another thread, may have seen to it.
    if not 0 < thresholds[0] < _OBJECTS_PER_COLLECTION:
        yield
        return
    gc.set_threshold(_OBJECTS_PER_COLLECTION, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.collect(0)
