"""Mininet's own commands, made to work in the lab and to say when they have failed."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mininet.cli import CLI

from flowloom.base.errors import BadInputError, FlowloomError, unknown
from flowloom.base.text import read_text
from flowloom.base.tools import require_tool
from flowloom.base.units import format_rate, parse_time
from flowloom.engines.lab.addressing import address_of
from flowloom.engines.lab.interactive.session import Session

_IPERF_PORT, _IPERF_SECONDS = 5099, 5
_ASKS_FOR_IPV6 = re.compile(r"^\S*[a-z]6 |\s-6\b|^iperf .*-V\b")


def say(lines: Iterable[str]) -> None:
    print(*lines, sep="\n", flush=True)


class HostCommands(CLI):  # type: ignore[misc]
    def __init__(self, session: Session) -> None:
        self._session, self._fabric = session, session.fabric
        self._names = {label: name for name, label in self._fabric.labels.items()}
        self.status = 0  # to exit with: 2 after any bad input, or else 1 after any failure
        # Mininet hands waiting input to the command that runs, which would eat a script.
        keys = sys.stdin if sys.stdin.isatty() else os.fdopen(os.pipe()[0])
        super().__init__(session.lab.links.network.mininet, stdin=keys)

    @property
    def failed(self) -> bool:
        return bool(self.status)

    def run(self) -> None:
        if sys.stdin.isatty():
            super().run()
            return
        for line in sys.stdin:
            if self.onecmd(self.precmd(line.strip())):
                break

    def precmd(self, line: str) -> str:
        """A comment begins with a word, as in a shell."""
        return re.sub(r"(^|\s)#.*", "", line)

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except (FlowloomError, ValueError) as error:
            print(f"flowloom: {error}", file=sys.stderr)
            self.status = max(self.status, getattr(error, "exit_status", BadInputError.exit_status))
            return None

    def _words(self, line: str, usage: str, *counts: int) -> list[str]:
        if len(words := line.split()) not in counts:
            raise BadInputError(f"write: {usage}")
        return [self._names.get(word, word) for word in words]

    def default(self, line: str) -> None:
        word, *command = line.split()
        if word not in self.mn:
            commands = [name[3:] for name in dir(self) if name.startswith("do_")]
            raise unknown("command or node", word, [*commands, *self.mn])
        if not command:
            raise BadInputError(f"write a command for it, like: {word} ip address")
        # Mininet would give a switch's name the loopback address, and knows no IPv6.
        version = 6 if _ASKS_FOR_IPV6.search(" ".join(command)) else 4
        addresses = {
            label: address_of(self._fabric, n, version) for label, n in self._names.items()
        }
        rest = line.split(maxsplit=1)[1].split(" ")
        super().default(" ".join([word, *(addresses.get(one, one) for one in rest)]))
        # The command has said what went wrong.
        self.status = max(self.status, int(self.mn[word].cmd("echo $?").split()[-1:] != ["0"]))

    def do_sh(self, line: str) -> None:
        """sh COMMAND: runs it in the switches' network."""
        self.status = max(self.status, int(subprocess.call(line, shell=True) != 0))

    def _python(self, run: Callable[[str, dict[str, Any]], object], line: str) -> None:
        try:
            result = run(line, self.getLocals())
        except FlowloomError:
            raise
        except Exception as error:
            raise BadInputError(f"{type(error).__name__}: {error}") from None
        if result is not None and result != "":
            say([result if isinstance(result, str) else repr(result)])

    def do_py(self, line: str) -> None:
        """py EXPRESSION: evaluates Python, which has `net` and each node by its name."""
        self._python(eval, line)

    def do_px(self, line: str) -> None:
        """px STATEMENT: runs Python, which has `net` and each node by its name."""
        self._python(exec, line)

    def do_source(self, line: str) -> None:
        """source FILE: runs the commands in it."""
        if len(line.split()) != 1:
            raise BadInputError("write: source FILE")
        for command in read_text(Path(line.strip())).splitlines():
            self.onecmd(self.precmd(command.strip()))

    def _ping(self, line: str, hosts: list[Any], is_full: bool = False) -> None:
        require_tool("ping")
        timeout = f"{parse_time(line.strip() or 2):g}"
        if is_full:
            is_whole = all(got == sent for *_, (sent, got, *_) in self.mn.pingFull(hosts, timeout))
        else:
            is_whole = not self.mn.ping(hosts, timeout)
        if not is_whole:
            raise FlowloomError("some pings got no answer; `trace SRC DST` shows where they end")

    def do_pingall(self, line: str) -> None:
        """pingall [TIMEOUT]: pings between all hosts."""
        self._ping(line, self.mn.hosts)

    def do_pingallfull(self, line: str) -> None:
        """pingallfull [TIMEOUT]: the same, with each round-trip time."""
        self._ping(line, self.mn.hosts, is_full=True)

    def do_pingpair(self, line: str) -> None:
        """pingpair [TIMEOUT]: pings between the first two hosts."""
        self._ping(line, self.mn.hosts[:2])

    def do_pingpairfull(self, line: str) -> None:
        """pingpairfull [TIMEOUT]: the same, with each round-trip time."""
        self._ping(line, self.mn.hosts[:2], is_full=True)

    def do_iperf(self, line: str) -> None:
        """iperf [SRC DST]: TCP goodput between two hosts; by default the first and the last."""
        self._iperf(self._words(line, "iperf [SRC DST]", 0, 2))

    def do_iperf6(self, line: str) -> None:
        """iperf6 [SRC DST]: the same, over IPv6."""
        self._iperf(self._words(line, "iperf6 [SRC DST]", 0, 2), "-V")

    def do_iperfudp(self, line: str) -> None:
        """iperfudp RATE SRC DST: UDP goodput between two hosts."""
        rate, *names = self._words(line, "iperfudp RATE SRC DST", 3)
        self._iperf(names, "-u", "-b", rate)

    def _iperf(self, names: list[str], *flags: str) -> None:
        """Mininet's own needs telnet."""
        hosts = list(map(self._fabric.find_host, names)) or self._fabric.hosts
        client, server = (self._session.lab.links.network.node(hosts[n].name) for n in (0, -1))
        iperf = [require_tool("iperf"), "-p", str(_IPERF_PORT), "-y", "C", *flags[:1]]
        marking = self._session.controller.plane.marking
        as_elephant = ["-S", str(marking.dscp << 2)] if marking else []
        address = address_of(self._fabric, hosts[-1].name, 6 if "-V" in flags else 4)
        listening = server.popen([*iperf, "-s"], stderr=subprocess.DEVNULL)
        try:
            time.sleep(0.3)
            sending = [*iperf, *flags[1:], *as_elephant, "-t", str(_IPERF_SECONDS)]
            client.pexec(["timeout", str(10 * _IPERF_SECONDS), *sending, "-c", address])
            time.sleep(1)
        finally:
            listening.terminate()
        # The receiver's figure: the sender's counts what still waits in its socket.
        if len(cells := listening.communicate()[0].decode().split("\n")[0].split(",")) < 9:
            raise FlowloomError(f"nothing reached {server}; `trace {client} {server}` shows why")
        say([f"*** Results: {client} > {server}: {format_rate(float(cells[8]))}"])
