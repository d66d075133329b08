"""A fabric as a Mininet topology."""

from ipaddress import IPv4Address

from mininet.topo import Topo

from flowloom.topo.fabric import Fabric


def format_mac(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")


def mininet_topo(fabric: Fabric) -> Topo:
    """Names, ports and addresses are the fabric's. Each link's `index` is its place there."""
    topo = Topo()
    for host in fabric.hosts:
        topo.addHost(host.name, ip=f"{IPv4Address(host.address)}/32")
    for index, switch in enumerate(fabric.switches):
        topo.addSwitch(switch, dpid=f"{index + 1:x}")
    for index, link in enumerate(fabric.links):
        topo.addLink(
            link.a,
            link.b,
            port1=link.a_port,
            port2=link.b_port,
            addr1=format_mac(fabric.mac(link.a, link.a_port)),
            addr2=format_mac(fabric.mac(link.b, link.b_port)),
            index=index,
        )
    return topo
