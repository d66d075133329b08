"""`flowloom control`, on two switches that were started by hand, while things go wrong."""

import contextlib
import json

import grpc
import pytest
from finsy.proto import p4r, p4r_grpc
from google.protobuf import text_format

from flowloom.control.schema import Schema
from flowloom.p4src.build import current_program
from support.cli import flowloom, one_line
from support.dataplane import udp
from support.manual import titled_files
from support.processes import Running, eventually
from support.switch import DEVICE_ID, SWITCH_KINDS, SwitchProcess
from support.tls import needs_openssl, self_signed

SCHEMA = Schema(current_program())
ENDS = {"s1": {"src": "10.0.1.1", "dst": "10.0.2.2"}, "s2": {"src": "10.0.2.2", "dst": "10.0.1.1"}}


class Pair(contextlib.ExitStack):
    """Each switch has a host on port 1, and reaches the other by ports 3 and 4."""

    def __init__(self, kind, folder, server_flags=()):
        super().__init__()
        self.kind, self.folder, self.switches = kind, folder, {}
        topology = titled_files()["switches.toml"]
        for name, port in (("s1", 50051), ("s2", 50052)):
            self.start(name, server_flags)
            topology = topology.replace(f"127.0.0.1:{port}", self.switches[name].address)
        (folder / "switches.toml").write_text(topology)
        self.callback(lambda: [switch.close() for switch in self.switches.values()])

    def start(self, name, server_flags=()):
        path = self.folder / name
        path.unlink(missing_ok=True)
        self.switches[name] = SwitchProcess(
            self.kind, address=f"unix:{path}", server_flags=server_flags
        )

    def control(self, flags=""):
        return self.enter_context(Running(f"control --topo switches.toml {flags}", cwd=self.folder))

    def forwards(self, name, ports=(1000,)):
        switch = self.switches[name]
        for port in ports:
            switch.wires[1].send(bytes(udp(port, **ENDS[name])))
        left = switch.receive(len(ports), 2)
        return len(left) == len(ports) and all(port in (3, 4) for port, _ in left)

    def read(self, name, table):
        """Packets by match. A read needs no arbitration."""
        wanted = p4r.Entity()
        wanted.direct_counter_entry.table_entry.table_id = SCHEMA.tables[table].preamble.id
        with grpc.insecure_channel(self.switches[name].address) as channel:
            request = p4r.ReadRequest(device_id=DEVICE_ID, entities=[wanted])
            responses = p4r_grpc.P4RuntimeStub(channel).Read(request, timeout=20)
            found = [e.direct_counter_entry for response in responses for e in response.entities]
        return {SCHEMA.decode_match(table, e.table_entry): e.data.packet_count for e in found}

    def learns(self, name, port):
        return self.forwards(name, [port]) and port in {key[3] for key in self.read(name, "flows")}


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
    table["max_size"], info.tables["flows"].size = real_size, stated_size
    (folder / "small.json").write_text(json.dumps(program))
    (folder / "small.p4info.txtpb").write_text(text_format.MessageToString(info.config.p4info))
    return "--p4 small.json"


def test_ten_times_more_flows_than_entries_all_go_on_and_the_table_drains(pair):
    controller = pair.control(with_small_flow_table(pair.folder, 64, 64))
    controller.until("have answered")
    sizes = []
    for first in [*range(0, 640, 16)] * 2:
        assert pair.forwards("s1", range(first, first + 16))
        sizes.append(len(pair.read("s1", "flows")))
    assert 32 < max(sizes) <= 64
    eventually(lambda: not pair.read("s1", "flows"))
    eventually(lambda: pair.learns("s1", 9000))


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
        pair.control(f"--ca {certificate} --cert {certificate} --key {key}").until("have answered")
        assert pair.forwards("s1")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--topo fattree", "has no address"), ("--topo switches.toml --cert x", "TLS needs --ca")],
)
def test_bad_flags_get_one_line(tmp_path, flags, cause):
    (tmp_path / "switches.toml").write_text(titled_files()["switches.toml"])
    assert cause in one_line(flowloom(f"control {flags}", cwd=tmp_path), 2)
