"""System tools that we call, and the packages that bring them."""

import os
import shutil
import subprocess

from flowloom.base.errors import FlowloomError

DEBIAN_PACKAGES = {
    "cc": "gcc libc6-dev",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "setsid": "util-linux",
    "bash": "bash",
}
# Only the lab's prompt uses these.
_PROMPT_PACKAGES = {"ping": "iputils-ping", "iperf": "iperf"}


def search_path() -> str:
    """PATH with the sbin folders, which Debian leaves out for ordinary users."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def find_tool(name: str) -> str | None:
    return shutil.which(name, path=search_path())


def install_command(name: str) -> str:
    return f"sudo apt-get install {(DEBIAN_PACKAGES | _PROMPT_PACKAGES)[name]}"


def require_tool(name: str) -> str:
    path = find_tool(name)
    if path is None:
        raise FlowloomError(f"{name} is missing; install it with: {install_command(name)}")
    return path


def last_words(output: str) -> str:
    """The last line that a failed program printed."""
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    return lines[-1] if lines else "it printed nothing"


def first_error(output: str) -> str:
    """The line that says why a compiler failed."""
    return next((line for line in output.splitlines() if "error" in line), last_words(output))


def answer_to(program: str, flag: str) -> str:
    """What a program prints for a flag such as --help; nothing if it cannot run."""
    try:
        result = subprocess.run([program, flag], capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return result.stdout + result.stderr


def program_version(program: str) -> str:
    return last_words(answer_to(program, "--version") or "unknown")
