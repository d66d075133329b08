"""The simulator runs each program without the rack's parts, which must change nothing."""

import random

import pytest
from scapy.layers.inet import ICMP, IP

from flowloom.control.dataplane import RACK_TABLES
from flowloom.control.entries.tables import diff
from flowloom.control.schedulers import parse_choice
from flowloom.engines.packet.program import simulated
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src.build import MAIN_SOURCE, current_program
from flowloom.switch.codegen.controls import is_plain_call
from flowloom.switch.pipeline import compile_json
from flowloom.testing.fabric import TableFabric
from flowloom.testing.packets import frame, roce, tcp, udp

TWIN = MAIN_SOURCE.with_name("tofino_twin.p4")


def test_the_shared_program_is_left_with_nothing_that_would_keep_packets_off_trails():
    compiled = simulated(current_program())
    tables = compiled.program.tables
    assert all(is_plain_call(tables[name]) for name in tables.keys() & RACK_TABLES)
    assert not compiled.program.meters
    assert "if (first || moved || 0)" in compiled.code, "no header is ever added"


def random_frame(rng):
    ends = {"src": "10.0.0.1", "dst": f"10.0.{rng.randrange(5)}.{rng.randrange(1, 4)}"}
    ends["ttl"] = rng.choice([1, *[64] * 9])
    sport, number = rng.randrange(1000, 1004), rng.getrandbits(24)
    kinds = [tcp(sport, number, **ends), udp(sport, **ends), roce(sport, number, **ends)]
    data = bytes(rng.choice([*kinds, frame() / IP(**ends) / ICMP()]))
    return data[: rng.choice([30, *[len(data)] * 19])]


@pytest.mark.parametrize(
    ("scheme", "source"), [("localflow", MAIN_SOURCE), ("scatter", TWIN), ("conga", MAIN_SOURCE)]
)
def test_pruned_and_whole_give_the_same_frames_and_counts(scheme, source):
    net = TableFabric("leafspine", scheme, program=current_program(source))
    net.run([net.sender("h0", "h4", sport) for sport in (1000, 1001)], seconds=1)
    program = parse_choice(scheme).program or current_program(source)
    rng = random.Random(1)
    frames = [(rng.randrange(1, 7), random_frame(rng), 50 * n) for n in range(400)]
    seen = []
    for compiled in (compile_json(program.json_path.read_bytes()), simulated(program)):
        switch = PipelineSwitch(compiled, seed=1)
        for batch in diff({}, net.plane.tables("l0")):
            switch.write(batch)
        left = [switch.pipeline.process_all(*one) for one in frames]
        seen.append((left, switch.named_counts("drops"), switch.named_counts("port_counter")))
    assert seen[0] == seen[1]
    assert 200 < sum(map(bool, seen[0][0])) < 400
