"""The hash tables under the pipelines, against a dictionary."""

import functools
import random
from ipaddress import IPv4Address

from flowloom.control.entries.tables import Change, Update
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src.build import current_program
from flowloom.switch.pipeline import compile_json
from flowloom.testing import tcp

PORTS = range(2, 10)


def new_switch():
    switch = PipelineSwitch(compile_json(current_program().json_path.read_bytes()))
    switch.write(
        Update(Change.INSERT, "egress_ports", ((n,), 0), ("to_host", (1, 2))) for n in PORTS
    )
    return switch


@functools.cache
def frame_to(address):
    return bytes(tcp(dst=str(IPv4Address(address))))


def port_of(switch, address):
    return (switch.pipeline.process(1, frame_to(address)) or [None])[0]


def test_the_longest_prefix_wins_through_any_inserts_changes_and_deletes():
    rng, switch, routes = random.Random(1), new_switch(), {}
    addresses = [0x0A000000 + n for n in range(256)]
    for turn in range(3000):
        length = rng.choice([32, 32, 32, 30, 27])
        prefix = rng.choice(addresses) >> 32 - length << 32 - length, length
        port = None if prefix in routes and rng.random() < 0.7 else rng.choice(PORTS)
        change = Change.INSERT if prefix not in routes else Change.MODIFY if port else Change.DELETE
        switch.write([Update(change, "routes", ((prefix,), 0), port and ("to_port", (port,)))])
        routes.update({prefix: port}) if port else routes.pop(prefix)
        for address in addresses if turn % 100 == 0 else ():
            fitting = (routes.get((address >> 32 - n << 32 - n, n)) for n in (32, 30, 27))
            assert port_of(switch, address) == next(filter(None, fitting), None)


def test_switches_that_share_a_table_part_when_one_changes_it():
    key, address, lenders = (((0x0A000000, 8),), 0), 0x0A000001, {}
    switches = [new_switch() for _ in range(3)]
    for switch in switches:
        assert switch.borrow({"routes": {key: ("to_port", (2,))}}, lenders).keys() == {"routes"}
    switches[0].write([Update(Change.MODIFY, "routes", key, ("to_port", (3,)))])
    switches[1].write([Update(Change.DELETE, "routes", key, None)])
    assert [port_of(switch, address) for switch in switches] == [3, None, 2]
