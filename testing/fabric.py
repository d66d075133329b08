"""A whole fabric of compiled pipelines in this process, under the real control plane.

Time is whatever a test says, so schedulers are tested through the real tables without a lab.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import Any, cast

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from flowloom.control.addresses import host_ipv6
from flowloom.control.dataplane import CPU_PORT, FlowKey
from flowloom.control.entries.limits import limits_for
from flowloom.control.entries.rack import ipv6_entries
from flowloom.control.entries.tables import Entries, Tables, diff
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src.build import CompiledProgram, current_program
from flowloom.switch.pipeline import CompiledPipeline, compile_json
from flowloom.topo.fabric import Fabric
from flowloom.topo.generators import load_fabric

RATE = 1514 * 8 * 100  # 100 full frames a second


def compiled_program() -> CompiledPipeline:
    return compile_json(current_program().json_path.read_bytes())


class Sender:
    """A flow of full frames, at `share` of a host link."""

    def __init__(
        self,
        fabric: Fabric,
        src: str,
        dst: str,
        sport: int = 1000,
        share: float = 1.0,
        udp: bool = False,
        dscp: int = 0,
        size: int = 1514,
        ipv6: bool = False,
    ) -> None:
        self.src, self.dst = fabric.find_host(src), fabric.find_host(dst)
        self.key = FlowKey(self.src.address, self.dst.address, 17 if udp else 6, sport, 80)
        self.per_second, self._sequence = round(share * RATE / 8 / size), sport * 99991
        packet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
        if ipv6:
            near, far = (IPv6Address(host_ipv6(fabric, h.name)) for h in (self.src, self.dst))
            packet /= IPv6(src=str(near), dst=str(far), tc=dscp << 2)
        else:
            ends = [str(IPv4Address(address)) for address in self.key[:2]]
            packet /= IP(src=ends[0], dst=ends[1], tos=dscp << 2)
        self._sequence_at = len(packet) + 4
        packet /= (UDP if udp else TCP)(sport=sport, dport=80)
        self._frame = bytes(packet / bytes(size - len(packet)))

    def next_frame(self) -> bytes:
        if self.key.protocol == 17:
            return self._frame
        at, timestamped_rest = self._sequence_at, 28
        self._sequence = (self._sequence + len(self._frame) - at - timestamped_rest) % 2**32
        return self._frame[:at] + self._sequence.to_bytes(4, "big") + self._frame[at + 4 :]


class TableFabric:
    """A fabric whose switches run the compiled program under the real control plane. It has no
    queues, and its links carry 100 full frames a second. `time` is its clock, in seconds."""

    def __init__(
        self,
        topo: str | Fabric,
        scheduler: str,
        seed: int = 1,
        program: CompiledProgram | None = None,
        **context: Any,
    ) -> None:
        fabric = topo if isinstance(topo, Fabric) else load_fabric(topo)
        self.fabric, self.time = fabric.scaled_to(RATE), 0.0
        choice = parse_choice(scheduler)
        choice.require_no_balancer()
        program = choice.program or program or current_program()
        compiled = compile_json(program.json_path.read_bytes())
        self.switches = {
            name: PipelineSwitch(compiled, seed * n) for n, name in enumerate(fabric.switches)
        }
        self._installed: dict[str, Tables] = {name: {} for name in fabric.switches}
        limits = limits_for(program)
        self.plane = ControlPlane(choice, self.fabric, Context(seed, **context), limits)
        has_ipv6 = "ipv6_destinations" in limits.table_sizes
        self._ipv6 = ipv6_entries(fabric, limits.table_sizes) if has_ipv6 else {}
        for name, switch in self.switches.items():
            switch.enable_digests()
            switch.enable_own_digests(self.plane.needs(name).digests)
        self._stepped = dict.fromkeys(self.plane.loops, 0.0)
        self.sync()

    def sender(self, *arguments: Any, **options: Any) -> Sender:
        """A flow between two named hosts. It takes `sport`, `share`, `udp`, `dscp`, `size` and
        `ipv6`."""
        return Sender(self.fabric, *arguments, **options)

    def sync(self) -> None:
        """Brings every switch's tables up to date."""
        for name, switch in self.switches.items():
            wanted = {**self.plane.tables(name), **self._ipv6}
            for batch in diff(self._installed[name], wanted):
                switch.write(batch)
            self._installed[name] = wanted

    def set_link(self, a: str, b: str, share: float) -> None:
        """Slows the links between two nodes to a share of their rate; 0 takes them down."""
        links = enumerate(self.fabric.links)
        rates = {n: share * link.rate for n, link in links if {link.a, link.b} == {a, b}}
        self.plane.change_links(self.time, rates)
        self.sync()

    def hops(self, sender: Sender) -> list[tuple[str, int, int, int]]:
        """The next packet's (switch, ingress, egress, deroutes) at each hop that sends it on."""
        node, port, frame, hops = sender.src.switch, sender.src.port, sender.next_frame(), []
        while node in self.switches:
            left = self.switches[node].pipeline.process(port, frame, round(self.time * 1e6))
            if left is None:
                break
            hops.append((node, port, left[0], left[1][11] & 15))
            (node, port, rate, _, _), frame = self.plane.fabric.ports[node][left[0]], left[1]
            assert rate, "a packet was sent on a link that is down"
        return hops

    def path(self, sender: Sender) -> tuple[str, ...]:
        """The nodes that the next packet reaches; the last is a host if it is delivered."""
        peers = (self.fabric.ports[switch][port].peer for switch, _, port, _ in self.hops(sender))
        return (sender.src.switch, *peers)

    def send_probes(self) -> None:
        """One round: hands each switch its probes, and follows every copy to its end."""
        waiting = [(s, CPU_PORT, frame) for s in self.switches for frame, _ in self.plane.probes(s)]
        for node, port, frame in waiting:
            pipeline = self.switches[node].pipeline
            for out, copy in pipeline.process_all(port, frame, round(self.time * 1e6)):
                link = self.plane.fabric.ports[node][out]
                if link.rate and not link.to_host:
                    waiting.append((link.peer, link.peer_port, copy))

    def report_new_flows(self) -> None:
        """Lets the control plane hear the switches' digests."""
        for name, switch in self.switches.items():
            flows, addresses = switch.take_report()
            switch.acknowledge(flows, addresses)
            self.plane.hear(self.time, name, switch.take_samples())
            if (flows or addresses) and (loop := self.plane.learner(name)):
                loop.meters[name].learn(self.time, flows, addresses)
                if loop.needs.step_on_new_flows:
                    loop.step_early(self.time)
        self.sync()

    def run(self, senders: Sequence[Sender], seconds: int) -> dict[tuple[str, str], float]:
        """Sends without queues or loss. Returns the last second's load by link, as a share."""
        for _ in range(seconds):
            carried: Any = Counter()
            for tenth in range(10):
                for sender in senders:
                    for _ in range(tenth, sender.per_second, 10):
                        path = self.path(sender)
                        assert path[-1] == sender.dst.name
                        links = itertools.pairwise(path)
                        carried.update(dict.fromkeys(links, 8 * len(sender._frame) / RATE))
                self.time += 0.1
                self.send_probes()
                self.report_new_flows()
            for loop, last in self._stepped.items():
                if loop.needs.interval and self.time - last > loop.needs.interval - 0.01:
                    self._stepped[loop] = self.time
                    read = {
                        s: self.switches[s].counters(self.time, loop.counters_wanted(s))
                        for s in loop.switches
                    }
                    loop.step(read)
            self.sync()
        return cast(dict[tuple[str, str], float], carried)

    def rules(self, table: str) -> dict[str, Entries]:
        """A table's entries, by switch."""
        return {name: dict(tables.get(table, {})) for name, tables in self._installed.items()}

    def rule_count(self, table: str) -> int:
        """A table's entries on all switches."""
        return sum(map(len, self.rules(table).values()))
