"""The Mininet network: hosts, their settings, and veth pairs.

h0-eth0 <--> h0-dly0  (delay line)  h0-dly1 <--> e0-eth1  (switch)  e0-eth3 <--> a0-eth1

A link between switches has a delay line too, if the fabric's file gives it a delay.
"""

import subprocess
from collections.abc import Container, Mapping
from ipaddress import IPv4Address
from typing import Any

from flowloom.base.errors import FlowloomError
from flowloom.base.tools import last_words, require_tool
from flowloom.engines.lab.addressing import Neighbours, give_addresses, set_sysctl, turn_ipv6_off
from flowloom.engines.lab.delays import relayed_links
from flowloom.engines.lab.isolation import network_of, show_own_interfaces
from flowloom.engines.lab.kernel import available_tcps as available_tcps
from flowloom.engines.lab.kernel import require_congestion_control
from flowloom.engines.lab.link_state import interface
from flowloom.engines.lab.nodes import new_mininet, run_batch
from flowloom.engines.tcp import parse_tcp
from flowloom.topo.fabric import Fabric, Host
from flowloom.topo.mininet_topo import format_mac, mininet_topo

_JUMBO = 9000
_HEADER_ROOM = 512  # bytes that every interface but a host's carries beyond the MTU


def delay_line_ends(fabric: Fabric, host: str) -> tuple[str, str]:
    return f"{fabric.labels[host]}-dly0", f"{fabric.labels[host]}-dly1"


def relay_ends(fabric: Fabric, link: int) -> tuple[str, str]:
    """The interfaces of a link's delay line: the one towards `a`, and the one towards `b`."""
    if (a := fabric.links[link].a) in fabric.host_by_name:
        return delay_line_ends(fabric, a)
    return f"link-{link}-dly0", f"link-{link}-dly1"


class Network:
    def __init__(
        self, fabric: Fabric, tcp: str, with_delay_line: bool, is_interactive: bool = False
    ) -> None:
        """For a person, hosts have IPv6 too, and a jumbo frame gets as far as a switch."""
        self.fabric, self._is_interactive = fabric, is_interactive
        self._cable_mtu = max(fabric.mtu, _JUMBO * is_interactive) + _HEADER_ROOM
        hosts = parse_tcp(tcp)
        require_congestion_control(congestion_control := hosts.congestion_control)
        sysctls = {"tcp_sack": int(hosts.sack), "tcp_reordering": hosts.dupacks}
        sysctls |= {"tcp_ecn": 1} if hosts.ecn else {}
        turn_ipv6_off("default")
        show_own_interfaces()
        self.mininet = new_mininet(mininet_topo(fabric))
        self.host_pids: dict[str, int] = {h.name: self.node(h.name).pid for h in fabric.hosts}
        self.switch_hops = [(s, port) for s in fabric.switches for port in fabric.ports[s]]
        self.neighbours = Neighbours(fabric, self.host_pids)
        self.relayed = relayed_links(fabric, with_delay_line)
        self._make_links({link for group in self.relayed for link in group})
        for host in fabric.hosts:
            with network_of(self.host_pids[host.name]):
                self._configure_host(host, congestion_control, sysctls)

    def node(self, name: str) -> Any:
        return self.mininet[self.fabric.labels[name]]

    def _end(self, node: str, port: int) -> str:
        """A switch's end keeps a random address: with its port's, the kernel would try to route
        every packet too."""
        mtu = self.fabric.mtu if node in self.host_pids else self._cable_mtu
        end = f"name {interface(self.fabric, node, port)} mtu {mtu}"
        if node not in self.host_pids:
            return end
        return f"{end} address {format_mac(self.fabric.mac(node))} netns {self.host_pids[node]}"

    def _make_links(self, relayed: Container[int]) -> None:
        pairs, raised = [], ["lo", *(interface(self.fabric, *hop) for hop in self.switch_hops)]
        mtu = self._cable_mtu
        for index, link in enumerate(self.fabric.links):
            near, far = self._end(link.b, link.b_port), self._end(link.a, link.a_port)
            if index in relayed:
                outer, inner = relay_ends(self.fabric, index)
                pairs += [(f"name {outer} mtu {mtu}", far), (f"name {inner} mtu {mtu}", near)]
                raised += [outer, inner]
            else:
                pairs.append((near, far))
        run_batch("ip", (f"link add {one} type veth peer {other}" for one, other in pairs))
        run_batch("ip", (f"link set dev {name} up" for name in raised))

    def _configure_host(self, host: Host, congestion_control: str, tcp: Mapping[str, int]) -> None:
        name, address = interface(self.fabric, host.name, 0), IPv4Address(host.address)
        self.node(host.name).defaultIntf().ip = str(address)
        # One scheduler's run must not teach TCP anything for the next.
        for setting, value in {"tcp_no_metrics_save": 1, **tcp}.items():
            set_sysctl(f"ipv4/{setting}", value)
        # Splitting by sequence bits needs real segments, and the switches need real checksums.
        offloads = ["tx", "off", "rx", "off", "tso", "off", "gso", "off", "gro", "off"]
        command = [require_tool("ethtool"), "-K", name, *offloads]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise FlowloomError(f"ethtool cannot turn offloads off: {last_words(result.stderr)}")
        give_addresses(self.fabric, host, congestion_control, self._is_interactive)
