"""Mininet's classes, on util-linux and iproute2 alone: no mnexec, ifconfig or system Mininet."""

import json
import subprocess
from collections.abc import Iterable
from typing import Any

from mininet.link import Intf, Link
from mininet.net import Mininet
from mininet.node import Host, Node, Switch

from flowloom.base.errors import FlowloomError
from flowloom.base.tools import require_tool


def run_batch(tool: str, commands: Iterable[str]) -> None:
    """Runs `ip` or `tc` commands in one process, in the caller's network."""
    script = "".join(f"{command}\n" for command in commands)
    result = subprocess.run(
        [require_tool(tool), "-batch", "-"], input=script, capture_output=True, text=True
    )
    if result.returncode:
        cause = " ".join(result.stderr.split("\n")[:2])
        raise FlowloomError(f"{tool} failed ({cause}); `flowloom doctor` checks the kernel")


class _PortableNode(Node):  # type: ignore[misc]
    isSetup = True  # or Mininet would look for mnexec

    def _popen(self, command: list[str], **options: Any) -> Any:
        if command[0] == "mnexec":
            flags, command = command[1], command[2:]
            if "a" in flags:
                command = ["nsenter", "--net", "--mount", "--wd=.", "--target", *command]
            elif "n" in flags:
                command = ["unshare", "--net", "--mount", *command]
            # With a terminal of its own, a node's shell passes Ctrl-C on.
            is_shell = command[-1].startswith("mininet:")
            command = ["setsid", *["--ctty"] * is_shell, *command]
        return super()._popen(command, **{**options, "close_fds": True})

    def sendCmd(self, *words: Any, **options: Any) -> Any:
        return super().sendCmd(*words, **{**options, "printPid": False})

    def config(self, **parameters: Any) -> dict[str, Any]:
        """Network does this, in batches."""
        return {}


class LabHost(_PortableNode, Host):  # type: ignore[misc]
    pass


class LabSwitch(_PortableNode, Switch):  # type: ignore[misc]
    """Holds a switch's interfaces. Its process is started apart: one may serve them all."""


class LabInterface(Intf):  # type: ignore[misc]
    """Mininet's asks ifconfig."""

    fault = ""  # what is wrong with its link, though it is up

    def _shown(self) -> Any:
        return json.loads(self.node.pexec(["ip", "-j", "address", "show", "dev", self.name])[0])[0]

    def updateAddr(self) -> tuple[str | None, str]:
        shown = self._shown()
        addresses = (entry["local"] for entry in shown["addr_info"] if entry["family"] == "inet")
        self.ip, self.mac = next(addresses, None), shown["address"]
        return self.ip, self.mac

    def updateIP(self) -> str | None:
        return self.updateAddr()[0]

    def updateMAC(self) -> str:
        return self.updateAddr()[1]

    def isUp(self, setUp: bool = False) -> bool:
        if setUp:
            self.node.pexec(["ip", "link", "set", "dev", self.name, "up"])
        return bool(self._shown()["operstate"] in ("UP", "UNKNOWN"))

    def status(self) -> str:
        return (self.fault or "OK") if self.isUp() else "DOWN"

    def config(self, **parameters: Any) -> dict[str, Any]:
        """Network does this, in batches."""
        return {}


class LabLink(Link):  # type: ignore[misc]
    """Names a link's ends. Network makes all the veth pairs at once."""

    @classmethod
    def makeIntfPair(cls, *ends: Any, **options: Any) -> None:
        return


def new_mininet(topo: Any) -> Any:
    # Its first-use set-up would raise sysctls for the whole machine, and leave them so.
    Mininet.inited = True
    return Mininet(
        topo, switch=LabSwitch, host=LabHost, controller=None, link=LabLink, intf=LabInterface
    )
