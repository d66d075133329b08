"""A private folder of Unix sockets: the only way from outside to a running lab's switches."""

import asyncio
import contextlib
import os
import socket
import tempfile
from pathlib import Path

from flowloom.base.errors import BadInputError, unknown
from flowloom.topo.fabric import Endpoint

PREFIX = "flowloom-lab-"
PARENT = "parent"  # the socket on which `flowloom lab` itself listens


async def _pour(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(2**16):
            writer.write(data)
            await writer.drain()


async def open_door(folder: Path, label: str, endpoint: Endpoint) -> asyncio.AbstractServer:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host, port = endpoint.address.split(":")
        answers, requests = await asyncio.open_connection(host, int(port))
        await asyncio.gather(_pour(reader, requests), _pour(answers, writer))

    path = folder / f"{label}.{endpoint.device_id}"
    server = await asyncio.start_unix_server(relay, path)
    path.chmod(0o666)  # under sudo it is root's; the folder keeps others out
    return server


def running_folders(prefix: str) -> dict[int, Path]:
    """By the process id in its name, each of this user's in which something listens."""
    found = {}
    for folder in sorted(Path(tempfile.gettempdir()).glob(f"{prefix}*")):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
            # Another user's link to our folder could be turned elsewhere once we had looked.
            if folder.lstat().st_uid == os.geteuid():
                probe.connect(str(next(folder.glob("*.*"), folder)))
                found[int(folder.name.split("-")[2])] = folder
    return found


def find_switch(label: str, lab: int | None) -> Endpoint:
    """`lab` is the process id of a `flowloom lab`."""
    labs = running_folders(PREFIX)
    if not labs:
        raise BadInputError("no lab is running; start `flowloom lab`, or give --address")
    if lab not in labs and (lab is not None or len(labs) > 1):
        raise BadInputError(f"choose a running lab with --lab {' or --lab '.join(map(str, labs))}")
    doors = {door.stem: door for door in sorted(labs[lab or next(iter(labs))].glob("*.*"))}
    if label not in doors:
        raise unknown("switch", label, doors)
    return Endpoint(f"unix:{doors[label]}", int(doors[label].suffix[1:]))
