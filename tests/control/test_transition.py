"""A planned change of routes, followed packet by packet through every mix of old and new."""

import itertools
import random

import pytest

from flowloom.control.dataplane import bitmap
from flowloom.control.entries.limits import limits_for
from flowloom.control.entries.routes import route_entries
from flowloom.control.entries.tables import applied, diff
from flowloom.control.p4runtime.transition import Transition
from flowloom.control.plan import Plan
from flowloom.p4src.build import current_program
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths


def routes(paths):
    limits = limits_for(current_program())
    return {
        name: {"routes": route_entries(paths, name, Plan(), False, limits)["routes"]}
        for name in paths.fabric.switches
    }


def ways(fabric, tables, switch, rack):
    found = tables[switch]["routes"].get(((fabric.rack_prefixes[rack][0],), 0), ("none", ()))
    bits = found[1][1] if found[0] == "to_group" else bitmap(found[1])
    return {port for port in fabric.ports[switch] if bits & bitmap([port])}


def strands_a_packet(fabric, before, after):
    """At each hop it may meet either table, and may take any port but its ingress port."""
    for rack in fabric.racks:
        waiting, seen = [(source, 0) for source in fabric.racks], set()
        while waiting:
            if (place := waiting.pop()) in seen or place[0] == rack:
                continue
            seen.add(place)
            for tables in (before, after):
                if not (onward := ways(fabric, tables, place[0], rack) - {place[1]}):
                    return True
                waiting += [fabric.ports[place[0]][port][:2] for port in onward]
    return False


def in_rounds(old, new):
    transition, tables, wanted = Transition(old, new), routes(old), routes(new)
    yield tables
    while not transition.is_over:
        changes = {name: itertools.chain(*diff(tables[name], wanted[name])) for name in tables}
        due = {name: list(transition.due(name, own)) for name, own in changes.items()}
        yield (tables := {name: applied(tables[name], due[name]) for name in tables})
        transition.advance()
    yield wanted


@pytest.mark.parametrize(
    "topo", ["leafspine:leaves=2", "fattree:k=4", "hyperx:l=2,s=3,t=1", "jellyfish"]
)
def test_no_round_strands_a_packet_where_one_step_would(topo):
    fabric, rng, stranded_at_once = load_fabric(topo), random.Random(1), 0
    between = [n for n, link in enumerate(fabric.links) if link.a in fabric.ports]
    for _ in range(12):
        # Some links go and others come, as in an edited topology.
        old, new = (
            Paths(fabric.with_rates(dict.fromkeys(rng.sample(between, len(between) // 4), 0.0)))
            for _ in range(2)
        )
        if all(len(set(one.parts[fabric.wiring.host_switches])) == 1 for one in (old, new)):
            stranded_at_once += strands_a_packet(fabric, routes(old), routes(new))
            rounds = itertools.pairwise(in_rounds(old, new))
            assert not any(strands_a_packet(fabric, *pair) for pair in rounds)
    assert stranded_at_once
