"""How `flowloom control` hears of a cable that fails, or that is plugged in wrongly."""

import subprocess

import pytest
from scapy.contrib.lldp import LLDPDUChassisID, LLDPDUPortID, LLDPDUTimeToLive
from scapy.layers.l2 import ARP, Ether

from flowloom.base.tools import require_tool
from flowloom.control.p4runtime.cabling import lldp_frame
from flowloom.testing.packets import udp
from flowloom.testing.plugin import SWITCH_KINDS
from flowloom.topo.generators import load_fabric
from support.cli import one_line
from support.clos import Clos
from support.pair import ENDS, Pair, datagrams
from support.processes import eventually
from support.tools import STRATUM


def test_a_port_that_stratum_reports_down_is_avoided_without_any_probe(stratum_build, tmp_path):
    """The controller sends no echoes, and is outside the switches' networks."""
    with Pair(STRATUM, tmp_path) as pair:

        def set_port(state):
            command = [require_tool("ip"), "link", "set", "port3", state]
            subprocess.run([*pair.switches["s1"].inside(), *command], check=True)

        def used_by_the_other_end():
            for port in range(32):
                pair.switches["s2"].wires[1].send(bytes(udp(port, **ENDS["s2"])))
            return {port for port, _ in datagrams(pair.switches["s2"], 32, 1)}

        set_port("down")
        controller = pair.control(f"--p4 {stratum_build} -s ecmp")
        assert "s1: reports 3 ports over gNMI" in controller.until("have answered")
        eventually(lambda: used_by_the_other_end() == {4})
        for state, used in (("up", {3, 4}), ("down", {4})):
            set_port(state)
            controller.until(f"s2: the link of s2-eth3 is {state}")
            eventually(lambda used=used: used_by_the_other_end() == used)
        # A switch that has restarted is asked again.
        pair.switches["s1"].close()
        pair.start("s1")
        controller.until("s2-eth3 is up")


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_swapped_cables_and_a_host_on_the_wrong_port_are_named(tmp_path, kind):
    with Clos(kind, tmp_path) as clos:
        topology = tmp_path / "clos.toml"
        right = topology.read_text()
        # The file has l0's two uplinks the other way round.
        swapped = right.replace(
            'b = "s0", a_port = 2, b_port = 1', 'b = "s0", a_port = 3, b_port = 1'
        )
        swapped = swapped.replace('"s1", a_port = 3, b_port = 1', '"s1", a_port = 2, b_port = 1')
        topology.write_text(swapped)
        controller = clos.control("-s ecmp --echo 100ms", is_inside=False)
        said = controller.until("is cabled to", 4)
        assert "l0 port 2 is cabled to s0 port 1, but the topology says s1 port 1" in said
        assert "s1 port 1 is cabled to l0 port 3, but the topology says l0 port 2" in said
        assert "l1 port" not in said
        assert clos.command("status").stdout.count(" miswired ") == 4

        topology.write_text(right)
        assert clos.command("reload").returncode == 0
        controller.until("no longer miswired", 4)
        topology.write_text(swapped)
        assert "correct the file" in one_line(clos.command("reload"), 2)

        asking = Ether(src="02:00:00:00:00:02", dst="ff:ff:ff:ff:ff:ff") / ARP(
            hwsrc="02:00:00:00:00:02", psrc="10.0.2.2", pdst="10.0.2.254"
        )
        clos.holder.wires[1].send(bytes(asking))
        controller.until("l0 port 1 is cabled to h2, but the topology says h1")
        clos.holder.wires[2].send(bytes(asking))
        controller.until("l0: port 1 is no longer miswired")


def test_scapy_reads_our_lldp():
    frame = Ether(lldp_frame(load_fabric("leafspine"), "l1", 12, 2.5))
    assert (frame.dst, frame[LLDPDUChassisID].id) == ("01:80:c2:00:00:0e", b"l1")
    assert (frame[LLDPDUPortID].id, frame[LLDPDUTimeToLive].ttl) == (b"12", 3)
