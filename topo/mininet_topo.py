"""A fabric as a Mininet topology."""

from ipaddress import IPv4Address

from mininet.topo import Topo

from flowloom.topo.fabric import Fabric


def format_mac(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")


def mininet_topo(fabric: Fabric) -> Topo:
    """Names, ports and addresses are the fabric's."""
    topo = Topo()
    for host in fabric.hosts:
        topo.addHost(host.name, ip=f"{IPv4Address(host.address)}/32")
    for index, switch in enumerate(fabric.switches):
        topo.addSwitch(switch, dpid=f"{index + 1:x}")
    for link in fabric.links:
        mac = {"addr1": format_mac(fabric.mac(link.a))} if link.a in fabric.host_by_name else {}
        topo.addLink(link.a, link.b, port1=link.a_port, port2=link.b_port, **mac)
    return topo
