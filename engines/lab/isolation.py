"""Namespaces: getting into new ones, with or without root, and visiting a host's."""

import ctypes
import functools
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from flowloom.base.errors import FlowloomError
from flowloom.base.native import cache_directory
from flowloom.base.tools import last_words, require_tool

_MS_BIND = 0x1000
_CLONE_NEWNET = 0x40000000
# The lab is the first process of its PID namespace. When it ends the kernel kills the rest, and
# with the last process go the network namespaces and their interfaces.
_NEW_NAMESPACES = ("--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")
_libc = ctypes.CDLL(None, use_errno=True)


class NoNamespacesError(FlowloomError):
    """This machine cannot hold a lab at all."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(f"{cause}; {fix}, or use --engine packet")
        self.cause = cause


def _refusal(prefix: list[str]) -> str | None:
    command = [*prefix, require_tool("ip"), "link", "add", "type", "veth"]
    result = subprocess.run(command, capture_output=True, text=True)
    return last_words(result.stderr) if result.returncode else None


@functools.cache
def isolating_prefix() -> list[str]:
    """The words that run a command as root of new namespaces."""
    as_root = [require_tool("unshare"), *_NEW_NAMESPACES]
    as_user = [*as_root, "--user", "--map-root-user"]
    if os.geteuid() == 0 and _refusal(as_root) is None:
        return as_root
    cause = _refusal(as_user)
    if cause is None:
        cache_directory()  # checked out here: inside, all other users look alike
        return as_user
    if os.geteuid() != 0 and shutil.which("sudo"):
        print(f"A user namespace is refused ({cause}), so the lab uses sudo", file=sys.stderr)
        cause = _refusal(["sudo", *as_root])
        if cause is None:
            return ["sudo", *as_root]
    raise NoNamespacesError(
        f"the lab cannot make its namespaces ({cause})",
        "allow unprivileged user namespaces, run as root (in Docker, with --privileged)",
    )


def show_own_interfaces() -> None:
    """BMv2 looks for its ports in /sys, and logs every miss. A container may refuse the mount."""
    _libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None)


def show_host_names(lines: str, copy: Path) -> None:
    """Adds them to /etc/hosts as the lab's processes see it, so that traceroute names each hop."""
    with suppress(OSError):
        copy.write_text(f"{lines}{Path('/etc/hosts').read_text()}")
        _libc.mount(bytes(copy), b"/etc/hosts", None, ctypes.c_ulong(_MS_BIND), None)


def _join(network: IO[bytes]) -> None:
    if _libc.setns(network.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a host's namespace")


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Sockets and processes made inside stay in that process's network."""
    with open("/proc/thread-self/ns/net", "rb") as home, open(f"/proc/{pid}/ns/net", "rb") as away:
        _join(away)
        try:
            yield
        finally:
            _join(home)
