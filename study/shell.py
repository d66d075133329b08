"""p4runtime-shell, in an environment of its own: it pins a protobuf older than ours."""

import fcntl
import os
import random
import subprocess
import sys
import time
import venv
from pathlib import Path
from typing import NoReturn

from flowloom.base.errors import FlowloomError
from flowloom.base.native import cache_directory
from flowloom.base.tools import last_words
from flowloom.control.client import DEFAULT_ELECTION_ID
from flowloom.topo.fabric import Endpoint

_REQUIREMENT = "p4runtime-shell==0.0.6"
_PROXIES = ("grpc_proxy", "http_proxy", "https_proxy")


def shell_python() -> Path:
    """The environment is made on first use."""
    home = cache_directory() / f"{_REQUIREMENT.replace('==', '-')}-{sys.implementation.cache_tag}"
    python, finished = home / "bin" / "python", home / "finished"
    with home.with_name("shell.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (finished.exists() and python.exists()):
            print(f"Installing {_REQUIREMENT} into {home}", file=sys.stderr)
            try:
                venv.create(home, clear=True, with_pip=True, symlinks=True)
            except (subprocess.CalledProcessError, SystemExit):
                raise FlowloomError(
                    "Python lacks venv; run: sudo apt-get install python3-venv"
                ) from None
            install = [
                str(python),
                "-m",
                "pip",
                "--disable-pip-version-check",
                "install",
                _REQUIREMENT,
            ]
            result = subprocess.run(install, capture_output=True, text=True)
            if result.returncode:
                raise FlowloomError(
                    f"pip failed ({last_words(result.stderr)}); mend that and try again"
                )
            finished.touch()
    return python


def open_shell(endpoint: Endpoint, as_primary: bool) -> NoReturn:
    """Unless asked, with an election id below any controller's, so that it can only read. The
    time outbids every earlier primary."""
    election = (
        f"{time.time_ns() // 10**6},0"
        if as_primary
        else f"0,{random.randrange(1, DEFAULT_ELECTION_ID // 2)}"
    )
    python = str(shell_python())
    flags = ["--grpc-addr", endpoint.address, "--device-id", str(endpoint.device_id)]
    environment = {name: value for name, value in os.environ.items() if name not in _PROXIES}
    os.execve(
        python, [python, "-I", "-m", "p4runtime_sh", *flags, "--election-id", election], environment
    )
