"""Two switches that were started by hand, for `flowloom control` to take over."""

import contextlib
import time

import grpc
from finsy.proto import p4r, p4r_grpc

from flowloom.control.dataplane import UDP
from flowloom.control.p4runtime.schema import Schema
from flowloom.p4src.build import current_program
from flowloom.testing.packets import udp
from flowloom.testing.process import DEVICE_ID, SwitchProcess
from support.manual import titled_files
from support.processes import Running

SCHEMA = Schema(current_program())
ENDS = {"s1": {"src": "10.0.1.1", "dst": "10.0.2.2"}, "s2": {"src": "10.0.2.2", "dst": "10.0.1.1"}}


def datagrams(switch, count, timeout):
    """As `receive`, without the ARP, LLDP and ICMP that a controller sends."""
    found, deadline = [], time.monotonic() + timeout
    while len(found) < count and (left := switch.receive(1, deadline - time.monotonic())):
        found += [one for one in left if (one[1][12:14], one[1][23]) == (b"\x08\0", UDP)]
    return found


class Pair(contextlib.ExitStack):
    """Each switch has a host on port 1, and reaches the other by ports 3 and 4. Those end in
    the test, which has no use for echoes."""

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

    def control(self, flags="", prefix=()):
        words = f"control --topo switches.toml --echo 0s {flags}"
        return self.enter_context(Running(words, prefix, cwd=self.folder))

    def forwards(self, name, ports=(1000,)):
        switch = self.switches[name]
        for port in ports:
            switch.wires[1].send(bytes(udp(port, **ENDS[name])))
        left = datagrams(switch, len(ports), 2)
        return len(left) == len(ports) and all(port in (3, 4) for port, _ in left)

    def read(self, name, table):
        """Packets by match. A read needs no arbitration."""
        wanted = {"table_entry": {"table_id": SCHEMA.tables[table].preamble.id, "counter_data": {}}}
        with grpc.insecure_channel(self.switches[name].address) as channel:
            request = p4r.ReadRequest(device_id=DEVICE_ID, entities=[wanted])
            responses = p4r_grpc.P4RuntimeStub(channel).Read(request, timeout=20)
            found = [e.table_entry for response in responses for e in response.entities]
        return {SCHEMA.decode_match(table, e): e.counter_data.packet_count for e in found}

    def learns(self, name, port):
        return self.forwards(name, [port]) and port in {key[3] for key in self.read(name, "flows")}
