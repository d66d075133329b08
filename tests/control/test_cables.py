"""How `flowloom control` hears of a cable that fails, or that is plugged in wrongly."""

import subprocess

from flowloom.base.tools import require_tool
from flowloom.testing.packets import udp
from support.pair import ENDS, Pair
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
            return {port for port, _ in pair.switches["s2"].receive(32, 1)}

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
