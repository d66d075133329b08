"""Starts the prompt in new namespaces, on our terminal, and waits for it."""

import os
import pickle
import signal
import socket
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from flowloom.base.errors import FlowloomError
from flowloom.control.stepping.control_plane import Choice
from flowloom.engines.lab.engine import LabEngine, LabOrder
from flowloom.engines.lab.interactive import door

_PROMPT = "from flowloom.engines.lab.interactive.prompt import serve; serve()"


@dataclass(frozen=True)
class PromptOrder:
    lab: LabOrder
    choice: Choice
    seed: int
    parse_choice: Callable[[str], Choice]  # for the scheduler command
    table_sizes: Mapping[str, int] = field(default_factory=dict)


def _first_visitor(listener: socket.socket, process: "subprocess.Popen[bytes]") -> socket.socket:
    listener.settimeout(0.1)
    while process.poll() is None:
        try:
            return listener.accept()[0]
        except TimeoutError:
            continue
    raise FlowloomError("the lab died as it started; `flowloom doctor` may say why")


def run_prompt(engine: LabEngine, order: PromptOrder) -> int:
    """Returns its exit status. It ends with our connection to it, however we end."""
    with (
        tempfile.TemporaryDirectory(prefix=f"{door.PREFIX}{os.getpid()}-") as folder,
        socket.socket(socket.AF_UNIX) as listener,
    ):
        listener.bind(str(Path(folder, door.PARENT)))
        listener.listen()
        with (
            subprocess.Popen([*engine.isolated(_PROMPT), folder]) as process,
            _first_visitor(listener, process) as connection,
        ):
            # From here, Ctrl-C is for the command at the prompt.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            connection.sendall(pickle.dumps(order))
            return process.wait()
