"""simple_switch_grpc's command line, and `--next` for several switches in one process."""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from flowloom.base.errors import BadInputError
from flowloom.switch.forwarder import Wiring
from flowloom.switch.pipeline import DEFAULT_DROP_PORT
from flowloom.switch.program import UnsupportedError

NEXT_SWITCH = "--next"
_DEFAULT_ADDRESS = "127.0.0.1:9559"

# Scripts written for BMv2 pass these. They concern its logs and side channels, not packets.
_IGNORED_FLAGS = ("--log-console", "--log-flush", "--disable-swap")
_IGNORED_OPTIONS = (
    *("--thrift-port", "--nanolog", "--notifications-addr", "--dump-packet-data"),
    *("--log-file", "--log-level", "-L", "--log-file-max-size", "--log-file-max-files"),
    *("--max-port-count", "--max-mc-groups", "--max-l1-entries", "--max-l2-entries"),
)
_REFUSED = (
    *("--use-files", "--packet-in", "--debugger", "--debugger-addr", "--restore-state"),
    *("--dp-grpc-server-addr", "--priority-queues", "--load-modules"),
)


@dataclass(frozen=True)
class Tls:
    certificate: Path
    key: Path
    authority: Path | None
    require_client_certificate: bool


@dataclass(frozen=True)
class SwitchOptions:
    wiring: Wiring
    program: Path | None
    device_id: int
    address: str
    drop_port: int
    tls: Tls | None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInputError(f"{message}; see flowloom switch --help")


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 512):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port number from 0 to 511")
    return int(text)


def _depth(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of packets from 1")
    return int(text)


def _attachment(text: str) -> tuple[int, str]:
    port, at, interface = text.partition("@")
    if not (at and interface):
        raise argparse.ArgumentTypeError(f"write {text!r} as PORT@INTERFACE, like 1@veth0")
    return _port(port), interface


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="flowloom switch",
        description="The embedded switch, a stand-in for simple_switch_grpc.",
        epilog=f"Example: flowloom switch -i 1@veth0 -i 2@veth2 --no-p4. After {NEXT_SWITCH}, "
        "give another switch's flags. BMv2's logging and Thrift flags are accepted and ignored.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("program", nargs="?", type=Path, help="BMv2 JSON to start with")
    add("--no-p4", action="store_true", help="wait for a controller to send the program")
    add("-i", "--interface", action="append", default=[], type=_attachment, metavar="PORT@NAME")
    add("--device-id", type=int, default=0)
    add("--pcap", nargs="?", const=".", type=Path, metavar="DIR", help="record every port")
    add("--grpc-server-addr", default=_DEFAULT_ADDRESS, help=f"default: {_DEFAULT_ADDRESS}")
    add("--cpu-port", type=_port, help="the port for packet-in and packet-out")
    add("--drop-port", type=_port, default=DEFAULT_DROP_PORT)
    add("--ecn-depth", type=_depth, default=0, metavar="PACKETS", help="mark ECN behind so many")
    add("--grpc-server-ssl", action="store_true", help="use TLS")
    add("--grpc-server-cert", type=Path, metavar="PEM", help="the switch's certificate")
    add("--grpc-server-key", type=Path, metavar="PEM", help="its key")
    add("--grpc-server-cacert", type=Path, metavar="PEM", help="the authority that signs clients")
    add(
        "--grpc-server-with-client-auth",
        action="store_true",
        help="take only clients with a certificate from that authority",
    )
    add(*_IGNORED_FLAGS, action="store_true", help=argparse.SUPPRESS)
    add(*_IGNORED_OPTIONS, help=argparse.SUPPRESS)
    return parser


def _tls(given: argparse.Namespace) -> Tls | None:
    files = (given.grpc_server_cert, given.grpc_server_key, given.grpc_server_cacert)
    client_auth = given.grpc_server_with_client_auth
    if not (given.grpc_server_ssl or any(files) or client_auth):
        return None
    if not (given.grpc_server_ssl and all(files if client_auth else files[:2])):
        raise BadInputError(
            "TLS needs --grpc-server-ssl, --grpc-server-cert and --grpc-server-key, "
            "and client authentication needs --grpc-server-cacert too"
        )
    return Tls(files[0], files[1], files[2], client_auth)


def _one_switch(arguments: Sequence[str]) -> SwitchOptions:
    for argument in arguments:
        if argument.partition("=")[0] in _REFUSED:
            raise UnsupportedError(argument.partition("=")[0])
    # BMv2 sets its target's flags apart with `--`; here they are all alike.
    given = _parser().parse_args([argument for argument in arguments if argument != "--"])
    if given.program is None and not given.no_p4:
        raise BadInputError("the switch has no program; name a BMv2 JSON file, or give --no-p4")
    interfaces = dict(given.interface)
    if len(set(interfaces.values())) < len(given.interface) or given.cpu_port in interfaces:
        raise BadInputError("a port or an interface is given twice; give each once")
    if not 0 <= given.device_id < 2**64:
        raise BadInputError(f"--device-id {given.device_id} is out of range; use 0 or more")
    return SwitchOptions(
        Wiring(interfaces, given.cpu_port, given.pcap, given.ecn_depth),
        None if given.no_p4 else given.program,
        given.device_id,
        given.grpc_server_addr,
        given.drop_port,
        _tls(given),
    )


def parse_options(arguments: Sequence[str]) -> list[SwitchOptions]:
    groups = itertools.groupby(arguments, lambda argument: argument == NEXT_SWITCH)
    switches = [_one_switch(list(group)) for is_separator, group in groups if not is_separator]
    interfaces = [name for switch in switches for name in switch.wiring.interfaces.values()]
    if len(set(interfaces)) < len(interfaces):
        raise BadInputError("two switches share an interface; give each its own")
    return switches or [_one_switch([])]
