"""A fabric as a Mininet topology."""

from ipaddress import IPv4Address

from mininet.topo import Topo

from flowloom.topo.fabric import Fabric


def format_mac(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")


def mininet_topo(fabric: Fabric) -> Topo:
    """Ports and addresses are the fabric's, and names are its labels."""
    topo, labels = Topo(), fabric.labels
    for host in fabric.hosts:
        topo.addHost(labels[host.name], ip=f"{IPv4Address(host.address)}/32")
    for index, switch in enumerate(fabric.switches):
        topo.addSwitch(labels[switch], dpid=f"{index + 1:x}")
    for a, a_port, b, b_port, _ in fabric.links:
        mac = {"addr1": format_mac(fabric.mac(a))} if a in fabric.host_by_name else {}
        topo.addLink(labels[a], labels[b], port1=a_port, port2=b_port, **mac)
    return topo
