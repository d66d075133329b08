"""`flowloom lab`, and the shell and controllers that reach its switches from outside."""

import os
import pty
import re
import select
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from scapy.layers.inet import ICMP
from scapy.utils import rdpcap

from flowloom.base.units import parse_rate
from flowloom.control.dataplane import FlowKey
from flowloom.control.entries.limits import limits_for
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.engines.lab.interactive.door import find_switch
from flowloom.engines.lab.interactive.trace import trace
from flowloom.p4src.build import current_program
from flowloom.switch.pipeline import compile_json
from flowloom.testing.plugin import SWITCH_KINDS
from flowloom.topo.generators import load_fabric
from support.cli import FLOWLOOM, flowloom, one_line
from support.manual import ROOT, blocks, titled_files
from support.processes import Running, eventually
from support.tools import skip_without_thrift

SMALL = "lab --topo leafspine:leaves=2,spines=2,hosts=2 --rate 2Mbps --out logs"


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_a_visit_to_the_prompt(tmp_path, kind):
    with Running(f"{SMALL} --switch {kind} --pcap", cwd=tmp_path) as lab:
        (typed,) = blocks(ROOT / "docs" / "live.md", "console")
        pings, large, iperf, trace, changed, top = map(lab.ask, re.findall("> (.*)", typed))
        assert "0% dropped (12/12" in pings
        assert "4008 bytes from" in large
        assert 1.2e6 < parse_rate(re.search(r"h3: (.*)", iperf)[1]) < 2e6
        assert re.search(r"l0: port [34] \(s[01]\), by .*l1: port 2 \(h3\).*delivered", trace, re.S)
        assert "dahu: " in changed
        assert re.search(r"l0 > s0 .*% .* \d+ queued", top)
        assert "1480 bytes from" in lab.ask("h0 ping -c 1 -s 1472 -M do h3")
        assert "to 10.0.1.0/24: group" in lab.ask("rules l0")
        assert "50% on port 3 (s0), 50% on port 4 (s1)" in lab.ask("groups l0")
        assert re.search(r"port 1 \(h0\): [\d,]+ packets", lab.ask("counters l0"))
        assert "('10.0.1.2', '02:00:0a:00:01:02')" in lab.ask("py h3.intf().updateAddr()")
        lab.ask("py net.configLinkStatus('l0', 's0', 'down')")
        assert "l0-eth3<->s0-eth1 (DOWN DOWN)" in lab.ask("links")
        assert "(s1)" in lab.ask("trace h0 h3 udp 1 2")
        assert "0% dropped" in lab.ask("pingall")
        lab.ask("switch s1 stop")
        assert "dropped (no_route)" in lab.ask("trace h0 h3")
        lab.ask("link l0 s0 up")
        assert "h0 > h3: " in lab.ask("iperfudp 1M h0 h3")
        assert "did you mean rules?" in lab.ask("rulez l0")
        lab.tell("exit")
        assert lab.process.wait(30) == 2
    assert "insert flows tcp h0:" in (tmp_path / "logs" / "l0.log").read_text()
    assert rdpcap(str(tmp_path / "logs" / "l0-eth1_in.pcap"), 50)[ICMP]


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_entries_by_hand_registers_and_an_edited_program(tmp_path, kind):
    skip_without_thrift(kind)
    built = current_program(ROOT / "examples" / "greedy" / "greedy.p4")

    def save_program(register):
        for source, name in (
            (built.json_path, "mine.json"),
            (built.p4info_path, "mine.p4info.txtpb"),
        ):
            (tmp_path / name).write_text(source.read_text().replace('"spent"', f'"{register}"'))

    save_program("spent")
    scheme = f"{ROOT}/examples/greedy/greedy.py:p4=mine.json"
    with Running(f"{SMALL} --switch {kind} -s ecmp", cwd=tmp_path) as lab:
        lab.ask("table_add l0 flows pin_flow h0 10.0.1.2 udp 1 2 => 4")
        lab.ask("table_add l0 metaflows pin_metaflow h2 0&&&0 => 3 0 7")
        assert "(s1), by flow rule" in lab.ask("trace h0 h3 udp 1 2")
        lab.ask("scheduler wcmp")
        assert "to h2: port 3 (s0)" in lab.ask("rules l0")
        lab.ask("table_delete l0 flows h0 h3 udp 1 2")
        assert "flows: none" in lab.ask("rules l0")
        lab.ask("table_delete l0 routes 10.0.1.0/24")
        assert "dropped (no_route)" in lab.ask("trace h0 h3")
        assert "no such entry" in lab.ask("table_delete l0 routes 10.9.0.0/16")
        assert "of 8 bits, not 999" in lab.ask("table_add l0 routes to_port h3/32 => 999")

        lab.ask(f"scheduler {scheme}")
        lab.ask("table_add l0 routes to_port h3/32 => 3")
        assert "1 received" in lab.ask("h0 ping -c 1 -s 58 h3")
        assert "spent[3] = 10000" in lab.ask("register_read l0 spent")  # 100 bytes, at 100 each
        save_program("paid")
        lab.ask("reload")
        assert "paid[3] = 0" in lab.ask("register_read l0 paid 3")
        assert "0% dropped" in lab.ask("pingall")
        lab.ask("scheduler drill")
        assert "inside the switches" in lab.ask("top 1s")
        assert 1.2e6 < parse_rate(re.search(r"h3: (.*)", lab.ask("iperf h0 h3"))[1]) < 2.1e6
        lab.tell("exit")


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_no_socket_of_a_lab_is_open_to_other_users(tmp_path, kind):
    with Running(f"{SMALL} --switch {kind}", cwd=tmp_path) as lab:
        lab.until("Try pingall")
        outside = psutil.Process(lab.process.pid)
        (listener,) = {found.laddr for found in outside.net_connections("all")}
        folder = Path(listener).parent
        assert Path(find_switch("l0", outside.pid).address.removeprefix("unix:")).parent == folder
        assert (folder.stat().st_uid, folder.stat().st_mode & 0o777) == (os.geteuid(), 0o700)
        # The rest listen in a network that has no interface in ours.
        assert os.readlink("/proc/self/ns/net") not in lab.ask("sh readlink /proc/self/ns/net")
        table = lab.ask("sh cat /proc/net/unix")
        assert {Path(path).parent for path in re.findall(r" (/\S+)$", table, re.M)} == {folder}
        lab.tell("exit")
        assert lab.process.wait(30) == 0


def test_on_a_terminal_ctrl_c_ends_the_command_and_not_the_lab(tmp_path):
    ours, its = pty.openpty()
    command = ["setsid", "--ctty", FLOWLOOM, *SMALL.split(), "--switch", "embedded"]
    environment = {**os.environ, "HOME": str(tmp_path)}
    environment.setdefault("XDG_CACHE_HOME", os.path.expanduser("~/.cache"))

    def type_and_await(keys, text):
        os.write(ours, keys)
        shown = b""
        while text not in shown:
            assert select.select([ours], [], [], 60)[0], shown
            shown += os.read(ours, 4096)

    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdin=its, stdout=its, stderr=its
    ) as lab:
        try:
            type_and_await(b"", b"flowloom> ")
            for keys, text in ((b"top\n", b"%"), (b"h0 ping h3\n", b"bytes from")):
                type_and_await(keys, text)
                type_and_await(b"\x03", b"flowloom> ")
            type_and_await(b"pingall\n", b"0% dropped")
            os.write(ours, b"exit\n")
            assert lab.wait(30) == 0
        finally:
            lab.kill()


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_p4runtime_shell_reads_and_writes_only_when_asked_to(tmp_path, kind):
    insert = (
        'e = table_entry["routes"](action="to_port"); e.match["dst"] = "9.9.9.0/24"; '
        'e.action["port"] = "3"; e.insert()'
    )
    count = 'print("routes:", len(list(table_entry["routes"].read())))'
    with Running(f"{SMALL} --switch {kind} -s ecmp", cwd=tmp_path) as lab:
        lab.until("Try pingall")
        shell, log = f"shell l0 --lab {lab.process.pid}", tmp_path / "logs" / "l0.log"
        environment = {**os.environ, "IPYTHONDIR": str(tmp_path)}
        looked = flowloom(shell, input=f"{insert}\n{count}\n", env=environment)
        # Two hosts, the other rack, four switches and the gateway.
        assert "routes: 8" in looked.stdout, looked.stderr
        assert "standing by" not in log.read_text()
        wrote = flowloom(f"{shell} --primary", input=f"{insert}\n{count}\n", env=environment)
        assert "routes: 9" in wrote.stdout, wrote.stderr
        eventually(lambda: "delete routes to 9.9.9.0/24" in log.read_text())
        assert "unknown switch 'l9'" in one_line(flowloom(shell.replace("l0", "l9")), 2)
        lab.tell("exit")
        assert lab.process.wait(30) == 0


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_a_connection_outlives_the_killing_of_its_controller(tmp_path, kind):
    topology = titled_files()["switches.toml"].replace("10Mbps", "2Mbps")
    (tmp_path / "lab.toml").write_text(topology)
    with Running(
        f"lab --topo lab.toml --switch {kind} --rate 2Mbps --out logs", cwd=tmp_path
    ) as lab:
        lab.until("Try pingall")
        for name, port in (("s1", 50051), ("s2", 50052)):
            address, device_id = find_switch(name, lab.process.pid)
            stated = f'"127.0.0.1:{port}", device_id = 1'
            topology = topology.replace(stated, f'"{address}", device_id = {device_id}')
        (tmp_path / "outside.toml").write_text(topology)
        with Running(
            "control --topo outside.toml --election-id 5000 --verbose", cwd=tmp_path
        ) as other:
            other.until("have answered")
            lab.tell("iperf h1 h2")
            other.until("flows tcp h1:")
        assert parse_rate(re.search(r"h2: (.*)", lab.until("Results"))[1]) > 1.2e6
        eventually(lambda: "taken over, with" in (tmp_path / "logs" / "s1.log").read_text())
        assert "programmed" not in other.said
        lab.tell("exit")
        assert lab.process.wait(30) == 0


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_the_prompt_shows_what_was_done_to_the_links(tmp_path, kind):
    with Running(f"{SMALL} --switch {kind} -s ecmp --mtu 9000", cwd=tmp_path) as lab:
        assert "1 received" in lab.ask("h0 ping -c 1 -s 8972 -M do h3")
        for size, host in (
            (9100, 1),
            (20_000, 2),
        ):
            lab.ask(
                f"h1 ip link set h1-eth0 mtu 30000; ping -c 1 -W 0.3 -s {size} -M do 10.0.1.{host}"
            )
        assert re.search(r"dropped: 1 too_big, .*1 too_long", lab.ask("counters l0"))

        lab.ask("switch s1 drain")
        assert "l0-eth4<->s1-eth1 (DRAINED DRAINED)" in lab.ask("links")
        assert "l0-eth3<->s0-eth1 is at 0.4Mbps" in lab.ask("py l0.intf('l0-eth3').config(bw=0.4)")
        lab.ask("h0 iperf -u -b 1M -t 3 -c h3 >/dev/null &")
        time.sleep(0.5)
        share = re.search(r"l0 > s0 +#+ +(\d+)%", lab.ask("top 1s"))[1]
        assert 90 <= int(share) <= 110
        assert "(s0), by the route's only port; the link has changed: 400kbps" in lab.ask(
            "trace h0 h3"
        )
        assert "without a path" in lab.ask("link l0 s0 drain")

        lab.ask("switch s1 start")
        for spine in ("s0", "s1"):
            lab.ask(f"link l0 {spine} silent")
        assert lab.ask("links").count("(SILENT") == 2
        *_, last, _ = lab.ask("trace h0 h3").splitlines()
        assert re.fullmatch(r"  l0: port [34] .*; lost, since the link is silent", last)
        lab.ask("link h0 l0 down")
        assert "h0: lost, since the link is down" in lab.ask("trace h0 h3")

        for call, advice in (
            ("h3.setIP('10.9.9.9')", "give the host its ip in the file"),
            ("h3.intf().config(delay='5ms')", "--rtt"),
            ("net.addHost('h9')", "nodes and links are fixed"),
        ):
            assert advice in lab.ask(f"py {call}")
        assert "1 received" in lab.ask("h2 ping -c 1 10.0.1.2")


def test_the_prompt_explains_each_schedulers_rules(tmp_path):
    with Running(f"{SMALL} --switch embedded", cwd=tmp_path) as lab:
        lab.ask("h0 iperf -u -b 100K -t 60 -c h3 >/dev/null &")
        eventually(lambda: re.search(r"h3:5001: (port|split)", lab.ask("rules l0")))
        added = [lab.ask(f"table_add l0 routes to_port h3/32 => {port}") for port in (3, 4)]
        assert all("outranked by the flow rule udp h0:" in one for one in added)
        assert "longer route to h3" in lab.ask("table_add l0 routes to_port 10.0.1.0/25 => 3")
        assert "outranked" not in lab.ask("table_add l0 routes to_port h2/32 => 3")
        assert "flow rule udp h0:" in lab.ask("table_add l0 metaflows pin_metaflow h3 0&&&0 => 3 0")

        assert "DSCP 8" in lab.ask("scheduler hedera+micetrap:target=host")
        lab.ask("table_delete l0 routes 10.0.1.0/25")
        lab.ask("table_delete l0 routes h2/32")
        lab.ask("iperf h1 h2")
        assert re.search(r"tcp h1:\d+ > h2:5099: port [34]", lab.ask("rules l0"))

        lab.ask("scheduler conga")
        route = "to 10.0.1.0/24: one of ports 3, 4, as the program chooses"
        rules = lab.ask("rules l0")
        assert "address 10.0.1.0/24: from_or_to_leaf(leaf=1, uplinks=0x403," in rules
        assert route in rules
        assert route in lab.ask("groups l0")


def test_a_trace_names_each_of_dahus_detours():
    fabric, program = load_fabric("hyperx:l=1,s=4,t=2"), current_program()
    plane = ControlPlane(
        parse_choice("dahu:deroutes=2,paper=true"), fabric, Context(), limits_for(program)
    )
    tables = {name: dict(plane.tables(name)) for name in fabric.switches}
    # As Dahu leaves them once the direct links are full.
    for own in tables.values():
        own["routes"] = {
            key: (name, (given[0], given[1], 0b11100, 1, 0) if name == "to_group" else given)
            for key, (name, given) in own["routes"].items()
        }
    compiled, lengths = compile_json(program.json_path.read_bytes()), set()
    for port in range(16):
        key = FlowKey(fabric.hosts[0].address, fabric.hosts[7].address, 6, port, 80)
        *hops, _, end = trace(fabric, compiled, tables.__getitem__, key, 0)
        # In a full mesh, every hop between switches but the last is a detour.
        counts = [re.findall(r"detour (\d) of at most 2", hop) for hop in hops]
        assert (counts, end) == ([*([str(n)] for n in range(1, len(hops))), []], "h7: delivered")
        lengths.add(len(hops))
    assert lengths == {1, 2, 3}


@pytest.mark.parametrize(
    ("commands", "status"),
    [
        (["pingall  # a comment", "h0 true"], 0),
        (["switch l1 stop", "pingall 0.1"], 1),
        (["h0 false"], 1),
        (["py h9"], 2),
    ],
)
def test_a_scripts_status_says_whether_a_command_failed(tmp_path, commands, status):
    flags = "--topo leafspine:leaves=2,spines=1,hosts=1 --rate 2Mbps --switch embedded -s ecmp"
    assert flowloom(f"lab {flags}", input="\n".join(commands), cwd=tmp_path).returncode == status
