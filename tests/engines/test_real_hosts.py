"""Linux's own ARP, neighbour discovery, ICMP and IPv6, against the switches of a lab."""

import re

import pytest

from flowloom.base.units import parse_rate
from flowloom.testing.plugin import SWITCH_KINDS
from support.processes import Running, eventually

SMALL = "lab --topo leafspine:leaves=2,spines=2,hosts=2 --rate 2Mbps"


def hops(said):
    return re.findall(r"^ *\d+ +(\w+) ", said, re.M)


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_hosts_find_their_gateway_their_path_and_its_mtu(tmp_path, kind):
    with Running(f"{SMALL} --switch {kind} -s ecmp", cwd=tmp_path) as lab:
        assert "0% dropped (12/12" in lab.ask("pingall")
        for target in ("169.254.0.1", "s1", "l1", "-6 h3", "-6 s0", "fe80::1%h0-eth0"):
            assert "1 received" in lab.ask(f"h0 ping -c 1 {target}"), target
        neighbours = lab.ask("h0 ip neighbour")
        assert (neighbours.count("lladdr"), "PERMANENT" in neighbours) == (2, False)

        # With fixed ports, the probes are one flow. A copy of the pipeline says where that goes.
        spines = set()
        for port in range(4000, 4006):
            probes = f"traceroute -U -q 1 --sport={port} -p 9 h3"
            spine = re.search(r"\((s\d)\)", lab.ask(f"trace h0 h3 udp {port} 9"))[1]
            assert hops(lab.ask(f"h0 {probes}")) == ["l0", spine, "l1", "h3"]
            spines.add(spine)
        assert spines == {"s0", "s1"}
        assert hops(lab.ask("h0 traceroute -6 -q 1 h3"))[::3] == ["l0", "h3"]

        for spine in spines:
            lab.ask(f"table_add {spine} port_mtus set_mtu 2 => 1300")
        for version in ("-4", "-6"):
            assert re.search(r"mtu ?= ?1300", lab.ask(f"h0 ping {version} -c 1 -s 1400 -M do h3"))
        # This host has not heard of it, so its TCP must find out.
        assert parse_rate(re.search(r"h2: (.*)", lab.ask("iperf h1 h2"))[1]) > 1e6
        assert "mtu 1300" in lab.ask("h1 ip route get h2")

        lab.ask("py h3.setMAC('02:11:22:33:44:55')")
        eventually(lambda: "1 received" in lab.ask("h0 ping -c 1 -W 1 h3"))
        # The new program's tables are empty, and this host only listens.
        lab.ask("scheduler conga")
        for version in ("-4", "-6"):
            eventually(lambda v=version: "1 received" in lab.ask(f"h0 ping {v} -c 1 -W 1 h3"))


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_ipv6_tcp_under_the_five_papers_schemes(tmp_path, kind):
    """Each scheme but Dahu, which writes nothing for a lone flow, must also have acted on it."""
    signs = {
        "localflow": r"h3:{port}: split.*\[[1-9]",
        "hedera": r"h3:{port}: port [34] .*\[[1-9]",
        "mincost": r"h3:{port}: port [34] .*\[[1-9]",
        "micetrap": r"% of weighted group",
        "dahu": "",
    }
    with Running(f"{SMALL} --switch {kind} -s ecmp", cwd=tmp_path) as lab:

        def received(port):
            shown = lab.ask(f"h3 ss -6 -t -i state established sport = {port}")
            return sum(map(int, re.findall(r"bytes_received:(\d+)", shown)))

        assert parse_rate(re.search(r"h3: (.*)", lab.ask("iperf6 h0 h3"))[1]) > 1e6
        for port, (scheme, sign) in enumerate(signs.items(), 6000):
            lab.ask(f"scheduler {scheme}")
            lab.ask(f"h3 iperf -V -s -p {port} >/dev/null &")
            eventually(lambda port=port: f":{port}" in lab.ask("h3 ss -l -t -n"))
            lab.ask(f"h0 iperf -V -p {port} -t 99 -c h3 >/dev/null &")
            eventually(lambda s=sign, p=port: re.search(s.format(port=p), lab.ask("rules l0")))
            before = received(port)
            eventually(lambda port=port, before=before: received(port) > before + 200_000)
            lab.ask("h3 kill -9 $!")
