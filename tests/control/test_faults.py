"""`flowloom control`, on two switches that were started by hand, while things go wrong."""

import json
import os
import signal
import subprocess
import time

import pytest
from google.protobuf import text_format

from flowloom.base.tools import require_tool
from flowloom.control.p4runtime.schema import Schema
from flowloom.p4src.build import current_program
from flowloom.testing.packets import udp
from flowloom.testing.plugin import SWITCH_KINDS
from support.cli import flowloom, one_line
from support.manual import titled_files
from support.pair import ENDS, SCHEMA, Pair, datagrams
from support.processes import Running, eventually
from support.tls import needs_openssl, self_signed


@pytest.fixture(params=SWITCH_KINDS)
def pair(request, tmp_path):
    with Pair(request.param, tmp_path) as started:
        yield started


def test_forwarding_outlives_the_controller_and_a_new_one_resets_nothing(pair):
    first = pair.control("-s mincost")
    assert first.until("have answered").count("programmed") == 2
    eventually(lambda: pair.learns("s1", 1000))
    first.process.kill()
    assert pair.forwards("s1", range(2000, 2016))
    sent = pair.read("s1", "egress_ports")
    assert "s1: taken over, with 1 rules" in pair.control("-s mincost").until("have answered")
    assert pair.read("s1", "egress_ports") == sent
    eventually(lambda: pair.learns("s1", 3000))


def test_a_second_controller_stands_by_and_then_takes_over(pair):
    primary = pair.control()
    primary.until("have answered")
    second = pair.control("--election-id 7")
    assert "taken over" not in second.until("standing by", 2)
    primary.process.kill()
    second.until("taken over", 2)
    eventually(lambda: pair.learns("s1", 1000))


def leads(controller, times=1):
    """Waits until it has taken both switches that often."""
    while min(controller.said.count(f"{name}: taken over") for name in ENDS) < times:
        controller.until("taken over")


def test_the_highest_standby_gets_every_switch_and_a_restarted_primary_gets_them_back(pair):
    primary = pair.control()
    primary.until("have answered")
    low, high = pair.control("--election-id 7"), pair.control("--election-id 8")
    for standby in (low, high):
        standby.until("have answered")
    # The worse standby is made the quicker one, at both switches.
    high.process.send_signal(signal.SIGSTOP)
    primary.process.kill()
    if pair.kind != "bmv2":  # which promotes the next id itself
        leads(low)
    high.process.send_signal(signal.SIGCONT)
    leads(high)
    restarted = pair.control()
    assert "standing by" not in restarted.until("have answered")
    high.until("standing by", 2)
    eventually(lambda: pair.learns("s1", 1000) and pair.learns("s2", 1000))


def test_of_two_controllers_with_one_id_the_later_gets_every_switch(pair):
    earlier = pair.control()
    earlier.until("have answered")
    time.sleep(1)  # starts are told apart by the second
    later = pair.control()
    leads(later)
    earlier.until("standing by", 2)
    later.process.kill()
    leads(earlier)


def test_a_silent_primary_and_a_silent_switch_are_noticed(tmp_path):
    """ECMP reads no counters, so nothing but the keepalives can tell."""
    with Pair("embedded", tmp_path) as pair:
        primary = pair.control("-s ecmp")
        primary.until("have answered")
        standby = pair.control("-s ecmp --election-id 7")
        standby.until("have answered")
        primary.process.send_signal(signal.SIGSTOP)
        leads(standby)
        primary.process.send_signal(signal.SIGCONT)
        leads(primary)
        standby.until("standing by", 2)
        pair.switches["s1"].signal("STOP")
        for controller in (primary, standby):
            controller.until("s1: switch s1 failed to answer")
        pair.switches["s1"].signal("CONT")
        primary.until("s1: taken over")


def test_routes_avoid_a_port_that_was_down_at_the_start_and_one_that_is_deleted(tmp_path):
    with Pair("embedded", tmp_path) as pair:
        inside = pair.switches["s1"].inside()

        def ip(words):
            subprocess.run([*inside, require_tool("ip"), "link", *words.split()], check=True)

        def used():
            for port in range(32):
                pair.switches["s1"].wires[1].send(bytes(udp(port, **ENDS["s1"])))
            return {port for port, _ in datagrams(pair.switches["s1"], 32, 1)}

        for port in (3, 4):
            ip(f"add s1-eth{port} type veth peer s2-eth{port}")
        for name in ("s1-eth3", "s1-eth4", "s2-eth4"):
            ip(f"set {name} up")
        controller = pair.control("-s ecmp --duration 60s", inside)
        assert "s1: the link of s1-eth3 is down" in controller.until("have answered")
        assert used() == {4}
        ip("set s2-eth3 up")
        eventually(lambda: used() == {3, 4})
        ip("delete s1-eth4")
        eventually(lambda: used() == {3})
        successor = pair.control("-s ecmp --duration 60s --election-id 2000", inside)
        assert "s1: the link of s1-eth4 is down" in successor.until("have answered")
        assert used() == {3}


def test_a_switch_that_restarts_is_programmed_again_and_one_that_hangs_stalls_no_other(pair):
    controller = pair.control()
    controller.until("have answered")
    pair.switches["s1"].close()
    pair.start("s1")
    controller.until("s1: programmed")
    eventually(lambda: pair.learns("s1", 1000))
    pair.switches["s1"].signal("STOP")
    controller.until("s1: switch s1 failed")
    eventually(lambda: pair.learns("s2", 1000))
    eventually(lambda: not pair.read("s2", "flows"))
    pair.switches["s1"].signal("CONT")
    controller.until("s1: taken over")
    eventually(lambda: pair.learns("s1", 2000))


def with_small_flow_table(folder, real_size, stated_size):
    program, info = json.loads(SCHEMA.config.p4_device_config), Schema(current_program())
    (table,) = (t for t in program["pipelines"][0]["tables"] if t["name"] == "flows")
    (stated,) = (t for t in info.config.p4info.tables if t.preamble.alias == "flows")
    table["max_size"], stated.size = real_size, stated_size
    (folder / "small.json").write_text(json.dumps(program))
    (folder / "small.p4info.txtpb").write_text(text_format.MessageToString(info.config.p4info))
    return "--p4 small.json"


@pytest.mark.parametrize(("stated", "said"), [(64, "A table is full"), (4096, "refused an entry")])
def test_ten_times_more_flows_than_entries_all_go_on_and_the_table_drains(pair, stated, said):
    controller = pair.control(with_small_flow_table(pair.folder, 64, stated))
    controller.until("have answered")
    sizes = []
    for first in [*range(0, 640, 16)] * 2:
        assert pair.forwards("s1", range(first, first + 16))
        sizes.append(len(pair.read("s1", "flows")))
    assert 32 < max(sizes) <= 64
    controller.until(said)
    eventually(lambda: not pair.read("s1", "flows"))
    eventually(lambda: pair.learns("s1", 9000))


def test_a_newly_programmed_switch_gets_its_rules_at_once(pair):
    pair.control("-s mincost:interval=60s").until("have answered")
    eventually(lambda: pair.learns("s1", 1000), 20)


def test_a_flood_of_digests_leaves_the_controller_working(pair):
    pair.control().until("have answered")
    frame, switch = bytearray(bytes(udp(**ENDS["s1"]))), pair.switches["s1"]
    for port in range(20_000):
        frame[34:36] = port.to_bytes(2, "big")
        switch.wires[1].send(frame)
        switch.receive(1, 1)
    eventually(lambda: pair.learns("s1", 60_000), 120)
    eventually(lambda: not pair.read("s1", "flows"), 120)


@needs_openssl
@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_tls(tmp_path, kind):
    key, certificate, flags = self_signed(tmp_path)
    with Pair(kind, tmp_path, flags) as pair:
        plain = flowloom("control --topo switches.toml --wait 1s", cwd=tmp_path)
        assert (plain.returncode, "TLS settings" in plain.stderr) == (1, True)
        anonymous = flowloom(
            f"control --topo switches.toml --wait 1s --ca {certificate}", cwd=tmp_path
        )
        assert (anonymous.returncode, "programmed" in anonymous.stdout) == (1, False)
        pair.control(f"--ca {certificate} --cert {certificate} --key {key}").until("have answered")
        assert pair.forwards("s1")


@needs_openssl
def test_the_shell_takes_the_same_tls_files(tmp_path):
    key, certificate, flags = self_signed(tmp_path)
    with Running(f"switch --no-p4 --grpc-server-addr=127.0.0.1:0 {' '.join(flags)}") as switch:
        address = switch.until("serves P4Runtime").split()[-1]
        (tmp_path / "one.toml").write_text(
            'hosts = ["h1", "h2"]\nlinks = [["h1", "s1"], ["h2", "s1"]]\n'
            f'switches.s1.address = "{address}"'
        )
        tls = f"--ca {certificate} --cert {certificate} --key {key}"
        with Running(f"control --topo one.toml {tls}", cwd=tmp_path) as controller:
            controller.until("have answered")
            looked = flowloom(
                f"shell --address {address} --primary {tls}",
                input='print("routes:", len(list(table_entry["routes"].read())))\n',
                env={**os.environ, "IPYTHONDIR": str(tmp_path)},
            )
            # Two hosts, the switch and the gateway.
            assert "routes: 4" in looked.stdout, looked.stderr
            controller.until("taken over")
        assert "anyone who can reach" not in switch.said


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--topo fattree", "has no address"), ("--topo switches.toml --cert x", "TLS needs --ca")],
)
def test_bad_flags_get_one_line(tmp_path, flags, cause):
    (tmp_path / "switches.toml").write_text(titled_files()["switches.toml"])
    assert cause in one_line(flowloom(f"control {flags}", cwd=tmp_path), 2)
