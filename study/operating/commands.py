"""How `flowloom status` and its like reach a running controller: a line of JSON each way, over a
Unix socket in a folder that only its user can enter."""

import asyncio
import json
import os
import socket
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.engines.lab.interactive.door import running_folders

_PREFIX, _SOCKET = "flowloom-control-", "commands.sock"
_LOOKING_SECONDS, _CHANGING_SECONDS = 20, 600
Message = dict[str, Any]


@asynccontextmanager
async def taking_commands(obey: Callable[[str, str], Awaitable[Message]]) -> AsyncIterator[None]:
    """`obey` takes a verb and its target."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A visitor may only look whether we are here, or may leave before the answer.
        with closing(writer), suppress(OSError):
            if request := await reader.readline():
                try:
                    reply = await obey(*json.loads(request))
                except FlowloomError as error:
                    reply = {"error": str(error), "is_bad_input": isinstance(error, BadInputError)}
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()

    with tempfile.TemporaryDirectory(prefix=f"{_PREFIX}{os.getpid()}-") as folder:
        try:
            server = await asyncio.start_unix_server(answer, Path(folder, _SOCKET))
        except OSError as error:
            raise FlowloomError(
                f"cannot take commands in {folder} ({error}); set TMPDIR to a short path"
            ) from None
        with closing(server):
            yield


class Remote(NamedTuple):
    """A controller of this user, on this machine."""

    pid: int
    folder: Path

    def ask(self, verb: str, target: str = "", seconds: float = _CHANGING_SECONDS) -> Message:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(seconds)
                connection.connect(str(self.folder / _SOCKET))
                connection.sendall(json.dumps([verb, target]).encode() + b"\n")
                reply: Message = json.loads(connection.makefile("rb").readline())
        except (OSError, ValueError):
            raise FlowloomError(f"process {self.pid} gave no answer; see its log") from None
        if "error" in reply:
            raise (BadInputError if reply["is_bad_input"] else FlowloomError)(reply["error"])
        return reply

    def status(self) -> Message:
        return self.ask("status", seconds=_LOOKING_SECONDS)

    def endpoints(self, whose: str) -> set[tuple[str, int]]:
        """Of its `own` switches, or of `all` in its topology."""
        found = self.ask("endpoints", seconds=_LOOKING_SECONDS)[whose]
        return {(address, device_id) for address, device_id in found}


def running() -> list[Remote]:
    return [Remote(pid, folder) for pid, folder in running_folders(_PREFIX).items()]


def chosen(pid: int | None) -> list[Remote]:
    if not (remotes := running()):
        raise FlowloomError(
            "no controller of yours is running on this machine; start `flowloom control`, or "
            "give both commands the same TMPDIR"
        )
    if not (named := [one for one in remotes if pid in (None, one.pid)]):
        raise BadInputError(f"no controller has the process id {pid}; give {_flags(remotes)}")
    return named


def _flags(remotes: Sequence[Remote]) -> str:
    return " or ".join(f"--pid {one.pid}" for one in remotes)


def of_one_fabric(remotes: Sequence[Remote]) -> Sequence[Remote]:
    """Standbys, and those that share out the switches, must all hear of a change."""
    if len(remotes) > 1 and not set.intersection(*(one.endpoints("all") for one in remotes)):
        raise BadInputError(f"controllers of different fabrics are running; give {_flags(remotes)}")
    return remotes


def tell(remotes: Sequence[Remote], verb: str, target: str = "") -> None:
    """All at once, so that they keep in step. It prints what each has done."""
    with ThreadPoolExecutor(len(remotes) or 1) as pool:
        answers = {one.pid: pool.submit(one.ask, verb, target) for one in remotes}
    failed = {pid: error for pid, one in answers.items() if (error := one.exception())}
    for pid in (pid for pid in answers if pid not in failed):
        print(f"Controller {pid}: {answers[pid].result()['text']}")
    for pid, error in failed.items():
        raise type(error)(f"controller {pid}: {error}") if len(remotes) > 1 else error
