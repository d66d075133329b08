"""Installs the system packages that this machine lacks. It runs before anything is set up.

Arguments of the form TOOL=PACKAGE,... ask for more.
"""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys

TOOLS = {
    "cc": "gcc",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "unshare": "util-linux",
}


def has_c_headers() -> bool:
    if shutil.which("cc") is None:
        return False
    source = b"#include <stdlib.h>\n"
    return not subprocess.run(["cc", "-E", "-"], input=source, capture_output=True).returncode


def missing_packages(more: "dict[str, str]") -> list[str]:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    # Elsewhere there is no lab, and the simulators need only the compiler.
    wanted = {**TOOLS, **more} if platform.system() == "Linux" else {"cc": TOOLS["cc"]}
    lacking = (names for tool, names in wanted.items() if not shutil.which(tool, path=path))
    packages = {package for names in lacking for package in names.split(",")}
    if not has_c_headers():
        packages.add("libc6-dev")
    if importlib.util.find_spec("ensurepip") is None:
        packages.add(f"python3.{sys.version_info.minor}-venv")
    return sorted(packages)


def install(packages: list[str]) -> None:
    names = " ".join(packages)
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if not all(map(shutil.which, [*sudo, "apt-get"])):
        sys.exit(f"flowloom: system packages are missing; install these, or their like: {names}")
    print(f"Installing system packages: {names}", file=sys.stderr)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], stdout=subprocess.DEVNULL)
    command = [*apt, "install", "-y", "--no-install-recommends", *packages]
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        sys.exit(f"flowloom: apt-get failed; as root, run: apt-get install {names}")


if __name__ == "__main__":
    if sys.version_info < (3, 10):  # noqa: UP036 - this script is what checks
        sys.exit("flowloom: Python 3.10 or later is needed; run make PYTHON=python3.12")
    if packages := missing_packages(dict(word.split("=") for word in sys.argv[1:])):
        install(packages)
