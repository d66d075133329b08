"""The `switch` fixture: a program on a real switch, its tables by name, and scapy packets."""

import errno
import itertools
import time
from collections.abc import Iterable, Sequence
from typing import Any, SupportsBytes

from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.packet import Packet

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import Count, PacketIn, bitmap
from flowloom.control.entries.groups import in_turn, shuffled, whole_group_tables
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.own import own_entries, probe_frame
from flowloom.control.entries.routes import row_entries
from flowloom.control.entries.rules import settings_entries
from flowloom.control.entries.tables import Match, Tables, diff
from flowloom.control.entries.wiring import hashed_header_entries
from flowloom.control.p4runtime.client import SwitchError
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.p4runtime.switch import Report
from flowloom.control.plan import Needs, Plan
from flowloom.p4src.build import CompiledProgram
from flowloom.testing.packets import DST, address, peer_mac, port_mac
from flowloom.testing.process import MTU, PORTS
from flowloom.testing.session import Session

HOST_PORTS = (1, 2)
_BURST = 16
_QUIET_SECONDS = 0.3  # after which a program that counts no drops is taken to have sent all
_LONGEST_SECONDS = 10


def _ip_id(data: bytes) -> int:
    """Behind a header of the program's own, IPv4's is the first whose length reaches the end."""
    starts = (
        n
        for n in range(14, len(data) - 19)
        if data[n] >> 4 == 4 and int.from_bytes(data[n + 2 : n + 4], "big") == len(data) - n
    )
    start = 14 if data[12:14] == b"\x08\x00" else next(starts, 14)
    return int.from_bytes(data[start + 4 : start + 6], "big")


class Dataplane(Session):
    """A switch with the ports 1 to 6, 32, 64, 65 and 128, and empty tables.

    If the program is built on Flowloom's, ports 1 and 2 lead to hosts and the others to switches.
    """

    @property
    def _is_routed(self) -> bool:
        return self.schema.tables.keys() >= {"ingress_ports", "egress_ports", "routes"}

    def reset(self, program: CompiledProgram | None = None) -> None:
        """Loads the program afresh, or another one."""
        if program is not None and program != self.schema.program:
            self.schema = self.managed.schema = Schema(program)
        self.wait(self.managed.reset())
        self.process.receive(10**6, 0)
        self._seen = 0
        for port in self.usable(PORTS) if self._is_routed else ():
            kind = "host" if port in HOST_PORTS else "switch"
            self.add("ingress_ports", [port], f"from_{kind}")
            self.add("egress_ports", [port], f"to_{kind}", port_mac(port), peer_mac(port))
            if kind == "host" and "host_ports" in self.schema.tables:
                self.add("host_ports", [port], "to_plain_ipv4")

    def usable(self, ports: Iterable[int]) -> list[int]:
        """Those of the ports that the program's bitmaps have room for."""
        return [port for port in ports if port <= self.schema.limits.ports]

    def install(self, tables: Tables) -> None:
        """Adds or changes entries, given as {table: {(match, priority): (action, arguments)}}."""
        installed = self.managed.installed
        self.replace(
            {t: {**installed.get(t, {}), **tables.get(t, {})} for t in {*installed, *tables}}
        )

    def replace(self, tables: Tables) -> None:
        """Leaves these entries, and no others."""
        batches = diff(self.managed.installed, tables)
        for update in itertools.chain(*batches):
            if update.action is not None:
                self.schema.check(update.table, update.key, update.action)
        for batch in batches:
            for position, cause in self.wait(self.managed.write(batch)).items():
                raise SwitchError(
                    f"the switch refused an entry of {batch[position].table}: {cause}"
                )

    def add(
        self,
        table: str,
        match: Iterable[int | tuple[int, int]],
        action: str,
        *arguments: int,
        priority: int = 0,
    ) -> None:
        """Writes an entry. A prefix, mask or range is a pair, and an empty match is the default."""
        self.install({table: {(tuple(match), priority): (action, arguments)}})

    def apply(self, plan: Plan) -> None:
        """Writes a plan's `tables`, `multicast` and `clones`, and sends each of its probes once."""
        limits = (
            self.schema.limits
            if self._is_routed
            else Limits({}, 0, (), 0, self.schema.config.p4info)
        )
        self.install(own_entries(plan, limits))
        for probe in plan.probes:
            self.wait(self.managed.send_probe(probe_frame(probe, limits)))

    def configure(self, seed: int = 0, hashes: Iterable[str] = (), **needs: Any) -> None:
        """Writes the table `settings`, from fields of `Needs`. `hashes` are as a topology's."""
        wanted = Needs(**needs)
        tables = {**self.managed.installed, **settings_entries(wanted, seed)}
        self.replace({**tables, "hashed_headers": hashed_header_entries(wanted, frozenset(hashes))})

    def set_group(self, group: int, virtual_ports: Iterable[int]) -> None:
        """Gives each of a group's 1,024 virtual ports its port."""
        groups, limits = {group: bytes(virtual_ports)}, self.schema.limits
        rows = dict.fromkeys(limits.row_tables, row_entries(groups, limits))
        self.install({**rows, **whole_group_tables(groups, limits.table_sizes)})

    def route(
        self,
        shortest: Sequence[int],
        wider: Sequence[int] | None = None,
        members: Sequence[int] | None = None,
        weighted_group: int = 0,
        prefix: tuple[str, int] = (DST, 24),
    ) -> None:
        """Routes 10.0.9.0/24 through group 0, which gets `members`, or else all the ports named."""
        members = members or wider or shortest
        is_barred = not set(members) <= set(shortest)
        self.set_group(0, shuffled(members, "group") if is_barred else in_turn(members))
        match = (address(prefix[0]) >> 32 - prefix[1] << 32 - prefix[1], prefix[1])
        bitmaps = bitmap(shortest), bitmap(wider or shortest), int(wider is not None)
        self.add("routes", [match], "to_group", 0, *bitmaps, weighted_group)

    def exchange(self, frames: Sequence[SupportsBytes], port: int = 1) -> list[tuple[int, bytes]]:
        """Sends the frames in by a port, and returns what leaves as (port, bytes)."""
        results = []
        for first in range(0, len(frames), _BURST):
            burst = frames[first : first + _BURST]
            for packet in burst:
                self._send(packet, port)
            results += self._outcomes(len(burst))
        return results

    def _send(self, packet: SupportsBytes, port: int) -> None:
        if port not in PORTS:
            raise BadInputError(f"the switch has no port {port}; choose from {PORTS}")
        try:
            self.process.wires[port].send(data := bytes(packet))
        except OSError as error:
            if error.errno not in (errno.EMSGSIZE, errno.EINVAL):
                raise
            raise BadInputError(
                f"a frame of {len(data):,} bytes cannot be sent; give it 14 to {MTU + 14:,}"
            ) from None

    def _kept_back(self) -> int:
        """The packets that have been dropped, or handed to the controller."""
        handed = self.counts("handed_over") if "handed_over" in self.schema.counters else {}
        return sum(self.drops().values()) + sum(count.packets for count in handed.values())

    def _outcomes(self, count: int) -> list[tuple[int, bytes]]:
        """Flowloom's program counts every drop, so a test need not wait to be sure of one."""
        left = self.process.receive(count, 0.01)
        counts_all = self._is_routed and self.schema.limits.has_rules
        deadline = time.monotonic() + (_LONGEST_SECONDS if counts_all else 3 * _QUIET_SECONDS)
        while len(left) + (dropped := self._kept_back()) - self._seen < count:
            if time.monotonic() > deadline:
                if counts_all:
                    raise AssertionError("a packet was neither sent nor counted as dropped")
                break
            left += self.process.receive(count - len(left), 0.002)
        self._seen = dropped
        return left

    def send(self, packet: SupportsBytes, port: int = 1) -> tuple[int, Packet] | tuple[None, None]:
        """The egress port and the packet, or (None, None) if it was dropped."""
        left = self.exchange([packet], port)
        return (left[0][0], Ether(left[0][1])) if left else (None, None)

    def copies(self, packet: SupportsBytes | None = None, port: int = 1) -> dict[int, Packet]:
        """By port, all that leaves until the switch is quiet: for multicast, clones and probes."""
        if packet is not None:
            self._send(packet, port)
        left = self.process.receive(10**6, _QUIET_SECONDS)
        self._seen = self._kept_back()
        return {out: Ether(data) for out, data in left}

    def ports(self, packets: Sequence[Packet], port: int = 1) -> list[int | None]:
        """Each packet's egress port, or None. It numbers the packets, in their IP id."""
        for number, packet in enumerate(packets):
            packet[IP].id = number
        chosen = {_ip_id(data): out for out, data in self.exchange(packets, port)}
        return [chosen.get(number) for number in range(len(packets))]

    def drops(self) -> dict[str, int]:
        """The packets that Flowloom's pipeline has dropped, by reason."""
        counts = self.wait(self.managed.drops()) if self._is_routed else {}
        return {reason.name: count for reason, count in counts.items() if count}

    def counts(self, counter: str) -> dict[Any, Count]:
        """A counter's cells that have counted something; a direct counter's by their match."""
        return self.wait(self.managed.named_counts(counter))

    def rule_counts(self, table: str) -> dict[Match, Count]:
        """Every entry's direct counter."""
        return self.wait(self.managed.rule_counts(table))

    def cell_counts(self, counter: str, indices: Iterable[int]) -> dict[int, Count]:
        """These cells of a counter."""
        return self.wait(self.managed.cell_counts(counter, indices))

    def reports(self) -> list[Report]:
        """The digests that have come: each has `flows`, `destinations` and `samples`."""
        return self.collect(self.managed.next_report)

    def packet_ins(self) -> list[PacketIn]:
        """The frames that have come to the controller. It discards any digests."""
        return [packet for report in self.reports() for packet in report.packets]
