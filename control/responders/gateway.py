"""Makes each switch its hosts' gateway: it answers them, and learns their MAC addresses."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.control import addresses
from flowloom.control.dataplane import DropReason, PacketIn, PacketOut
from flowloom.control.entries.rack import PUNTS, ipv6_entries, link_entries, routes_to_switches
from flowloom.control.entries.tables import Entries, Tables
from flowloom.control.responders import icmp, neighbours
from flowloom.control.responders.frames import Frame, Icmp, IpPacket
from flowloom.topo.fabric import Fabric, Host
from flowloom.topo.paths import Paths

_TTL = 64
_GROUP_BIT = 1 << 40  # of a MAC address


class Answer(NamedTuple):
    packets: Sequence[PacketOut] = ()
    has_learned: bool = False  # the switch's tables have changed, and are to be written first


class Gateway:
    def __init__(self, fabric: Fabric, table_sizes: Mapping[str, int]) -> None:
        self._fabric, self._most_routes = fabric, table_sizes["routes"]
        self._can_serve = "punts" in table_sizes
        if not self._can_serve and (fabric.vlans or fabric.ipv6):
            raise BadInputError(
                "the topology has VLANs or IPv6 addresses, and the P4 program lacks p4src/rack/; "
                "add it, as flowloom.p4 does"
            )
        self._ipv6 = ipv6_entries(fabric, table_sizes) if self._can_serve else {}
        self._macs: dict[str, int] = {}  # by host
        self._heard: set[str] = set()  # the hosts that have told us theirs
        self._routes: dict[str, tuple[Paths, Entries, Entries]] = {}  # with what they came from

    def _hosts(self, switch: str) -> Sequence[Host]:
        return self._fabric.racks.get(switch, ())

    def tables(self, switch: str, wanted: Tables, paths: Paths) -> Tables:
        """`wanted`, with all that real hosts need."""
        if not self._can_serve:
            return wanted
        egress = dict(wanted["egress_ports"])
        for host in self._hosts(switch):
            if host.name in self._macs:
                macs = (self._fabric.mac(switch, host.port), self._macs[host.name])
                egress[(host.port,), 0] = ("to_host", macs)
        return {
            **wanted,
            **self._ipv6,
            **link_entries(self._fabric, switch),
            "punts": PUNTS,
            "egress_ports": egress,
            "routes": self._with_switches(switch, wanted["routes"], paths),
        }

    def _with_switches(self, switch: str, routes: Entries, paths: Paths) -> Entries:
        """Routes to switches take what room the hosts' leave. Few steps change either."""
        known = self._routes.get(switch)
        if known is None or known[0] is not paths or known[1] is not routes:
            room = self._most_routes - len(routes)
            more = itertools.islice(routes_to_switches(paths, switch).items(), room)
            known = self._routes[switch] = paths, routes, {**dict(more), **routes}
        return known[2]

    def resume(self, switch: str, installed: Tables) -> None:
        """Keeps what an earlier controller has learned, until the hosts say otherwise."""
        for host in self._hosts(switch):
            action, macs = installed.get("egress_ports", {}).get(((host.port,), 0), ("", ()))
            if action == "to_host" and host.name not in self._heard:
                self._macs[host.name] = macs[1]

    def inquiries(self, switch: str) -> list[PacketOut]:
        """A host that only listens would never tell us its MAC address, so it is asked."""
        fabric, asked = self._fabric, []
        for host in self._hosts(switch) if self._can_serve else ():
            if host.name not in self._heard:
                ends = [(4, host.address, fabric.gateways.get(host.name, addresses.GATEWAY))]
                if host.name in fabric.ipv6:
                    ends.append((6, fabric.ipv6[host.name], addresses.GATEWAY6))
                mac = fabric.mac(switch, host.port)
                asked += [self._to(host, neighbours.question(*one, mac)) for one in ends]
        return asked

    def _to(self, host: Host, frame: Frame) -> PacketOut:
        return PacketOut(host.port, frame.written(self._fabric.vlans.get(host.name)))

    def answer(self, switch: str, packet: PacketIn) -> Answer:
        if (port := self._fabric.ports[switch].get(packet.port)) is None:
            return Answer()
        frame, host = Frame.read(packet.frame), self._fabric.host_by_name.get(port.peer)
        if packet.reason is DropReason.NEIGHBOUR_DISCOVERY:
            greeting = neighbours.read_greeting(frame)
            return self._greet(host, greeting) if host and greeting else Answer()
        if (inside := IpPacket.inside(frame)) is None:
            return Answer()
        if (message := self._reply(switch, inside, packet)) is None:
            return Answer()
        mac = self._fabric.mac(switch, packet.port)
        if host is not None:  # whose address may be link-local, or not the topology's
            return Answer([self._to(host, message.in_frame(frame.src, mac, _TTL))])
        # This switch's own pipeline takes one off.
        return Answer([PacketOut(None, message.in_frame(mac, mac, _TTL + 1).written())])

    def _reply(self, switch: str, inside: IpPacket, packet: PacketIn) -> Icmp | None:
        fabric = self._fabric
        if inside.version == 4:
            own, source = addresses.own_ipv4(fabric, switch), addresses.switch_ipv4(fabric, switch)
        else:
            own, source = addresses.own_ipv6(fabric, switch), addresses.switch_ipv6(fabric, switch)
        # The pipeline checks the TTL before it looks at the destination.
        reason = DropReason.FOR_SWITCH if inside.dst in own else packet.reason
        return icmp.reply_to(inside, reason, packet.mtu, source)

    def _greet(self, host: Host, greeting: neighbours.Greeting) -> Answer:
        """Switches route and never bridge, so they answer for every address but the host's own."""
        own = (
            host.address if greeting.version == 4 else addresses.host_ipv6(self._fabric, host.name)
        )
        if not greeting.mac or greeting.mac & _GROUP_BIT:
            return Answer()
        has_learned = False
        if greeting.address == own:
            has_learned = greeting.mac != self._macs.get(host.name, self._fabric.mac(host.name))
            self._macs[host.name] = greeting.mac
            self._heard.add(host.name)
        if not greeting.address or greeting.wanted in (None, own, greeting.address):
            return Answer((), has_learned)
        mac = self._fabric.mac(host.switch, host.port)
        frame = neighbours.answer(greeting, greeting.wanted, mac)
        return Answer([self._to(host, frame)], has_learned)
