"""Random packets through random tables: the embedded switch must do exactly what BMv2 does."""

import random
import shutil
from ipaddress import IPv4Address

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw

from flowloom.control.dataplane import FlowKey, Learn, Selection, bitmap, group_counter_index
from flowloom.control.entries.groups import whole_group_tables
from flowloom.control.entries.limits import limits_of
from flowloom.control.entries.rack import ipv6_entries
from flowloom.control.entries.routes import row_entries
from flowloom.control.entries.rules import settings_entries
from flowloom.control.entries.wiring import hashed_header_entries
from flowloom.control.plan import Marking, Needs
from flowloom.engines.lab.engine import BMV2
from flowloom.p4src.build import current_program
from flowloom.testing.packets import frame
from flowloom.testing.process import PORTS
from flowloom.topo.fabric import HASHABLE
from flowloom.topo.generators import load_fabric

pytestmark = pytest.mark.skipif(not shutil.which(BMV2), reason=f"{BMV2} is not on PATH")
ANY_PORT = (*PORTS, 0, 7, 129, 254)
LIMITS = limits_of(current_program().p4info_path)
GROUPS = (0, 1, 63)


def random_keys(rng):
    def host():
        return 10 << 24 | rng.randrange(8) << 8 | rng.randrange(3)

    ported = [
        FlowKey(host(), host(), rng.choice((6, 17)), *rng.choices(range(2**16), k=2))
        for _ in range(40)
    ]
    return [*ported, *(key._replace(src_port=0, dst_port=0) for key in ported[:5])]


def random_route(rng):
    if rng.random() < 0.2:
        return rng.choice([("no_route", ()), *[("to_port", (rng.choice(ANY_PORT),))] * 3])
    shortest, wider = (bitmap(rng.sample(PORTS, rng.randrange(least, 6))) for least in (0, 2))
    return "to_group", (rng.choice(GROUPS), shortest, wider, rng.randrange(2), rng.randrange(3))


def random_pattern(rng, width):
    mask = sum(1 << bit for bit in rng.sample(range(width), rng.randrange(3)))
    return rng.getrandbits(width) & mask, mask


def random_tables(rng, keys, seed):
    """Priorities all differ, since P4Runtime leaves ties open. Nothing depends on the clock."""
    selections = (Selection.FLOW_HASH, Selection.ROUND_ROBIN)
    needs = Needs(
        learn=list(Learn)[seed % len(Learn)],
        selection=rng.choice(selections),
        deroute_threshold=rng.randrange(16),
        marking=rng.choice([None, Marking(1, 1, True)]),
        fast_rate=4,
        fast_window=4294.967295,
    )
    priorities = iter(rng.sample(range(1, 10**6), 1000))
    tables = {
        **settings_entries(needs, rng.getrandbits(32)),
        **{name: {} for name in ("routes", "flows", "subflows", "metaflows", "weighted_groups")},
    }
    for name in ("first_rows", "second_rows"):
        members = {group: rng.sample(ANY_PORT, rng.randrange(1, 9)) for group in GROUPS}
        tables[name] = row_entries(
            {g: bytes(rng.choices(members[g], k=1024)) for g in GROUPS}, LIMITS
        )
    # One group is left without an entry, and in the others few probes find a port.
    sparse = {g: bytes(rng.choices((*PORTS, *[0] * 30), k=1024)) for g in GROUPS[1:]}
    tables |= whole_group_tables(sparse, LIMITS.table_sizes)
    for key in keys:
        length, port = rng.choice((0, 16, 23, 24, 24, 32)), rng.choice(ANY_PORT)
        tables["routes"][((key.dst >> 32 - length << 32 - length, length),), 0] = random_route(rng)
        flag = rng.randrange(2)
        if rng.random() < 0.4:
            rules = [("watch_flow", (flag,)), ("pin_flow", (port,)), ("split_flow", (port, flag))]
            tables["flows"][key, 0] = rng.choice(rules)
        for _ in range(3):
            match = (*key, random_pattern(rng, 13))
            tables["subflows"][match, next(priorities)] = ("pin_subflow", (rng.choice(PORTS),))
        if rng.random() < 0.3:
            rule = rng.choice([("watch_metaflow", ()), ("pin_metaflow", (port, flag))])
            tables["metaflows"][(key.dst, random_pattern(rng, 16)), next(priorities)] = rule
    for _ in range(6):
        match = (rng.randrange(1, 3), tuple(sorted(rng.choices(range(1024), k=2))))
        tables["weighted_groups"][match, next(priorities)] = ("weighted_port", (rng.choice(PORTS),))
    return tables


def random_rack_tables(rng):
    def by_port(count, action):
        return {((port,), 0): action() for port in rng.sample(PORTS[1:], count)}

    return {
        **ipv6_entries(load_fabric("leafspine"), LIMITS.table_sizes),
        "hashed_headers": hashed_header_entries(Needs(), frozenset(HASHABLE)),
        "port_mtus": by_port(3, lambda: ("set_mtu", (rng.choice((150, 1450)),))),
        "ingress_tags": by_port(1, lambda: ("expect_tag", (7,))),
        "egress_tags": by_port(3, lambda: ("add_tag", (rng.randrange(4096),))),
        "ingress_ports": by_port(2, lambda: ("from_lag", (rng.choice(PORTS),))),
        "egress_ports": by_port(2, lambda: ("to_lag", (0x06 << 40, 0x02 << 40))),
        "lag_ports": {((p, (0, 500)), 1): ("to_member", (rng.choice(PORTS),)) for p in PORTS},
    }


def random_rack_frame(rng, key):
    def network(src, dst):
        four = IP(src=str(IPv4Address(src)), dst=str(IPv4Address(dst)), tos=rng.randrange(12))
        six = IPv6(src=f"fd00::{four.src}", dst=f"fd00::{four.dst}", tc=four.tos)
        six.fl, six.hlim = rng.getrandbits(20), rng.choice((1, *[64] * 20))
        return rng.choice((four, six))

    segment = TCP(sport=key.src_port, dport=key.dst_port, seq=rng.getrandbits(32))
    guest = frame() / network(rng.getrandbits(32), rng.getrandbits(32)) / segment
    tunnel = UDP(dport=4789) / VXLAN(vni=rng.getrandbits(24)) / guest
    rdma = UDP(dport=4791) / Raw(rng.randbytes(12))
    link = frame() / Dot1Q(vlan=rng.choice((0, 7))) if rng.random() < 0.2 else frame()
    packet = link / network(key.src, key.dst) / rng.choice((segment, segment, tunnel, rdma))
    return damaged(rng, packet / rng.randbytes(rng.choice((0, 100, 1400))), 110)


def damaged(rng, packet, header_bytes):
    data = bytearray(bytes(packet))
    if rng.random() < 0.1:
        data[rng.randrange(12, min(header_bytes, len(data)))] ^= 1 << rng.randrange(8)
    # The kernel drops a frame that ends within or just after its tag.
    return bytes(data[: rng.randrange(20, header_bytes + 28)] if rng.random() < 0.05 else data)


def random_frame(rng, key):
    header = IP(
        src=str(IPv4Address(key.src)),
        dst=str(IPv4Address(key.dst)),
        tos=rng.randrange(12),
        id=rng.getrandbits(16),
    )
    header.ttl = rng.choice((0, 1, 2, 255, *[64] * 20))
    header.options = [IPOption_NOP()] * rng.choice((0, 0, 0, 4, 40))
    if rng.random() < 0.1:
        header.flags, header.frag = rng.randrange(8), rng.choice((0, 0, 100))
    ports = {"sport": key.src_port, "dport": key.dst_port}
    inner = TCP(**ports, seq=rng.getrandbits(32)) if key.protocol == 6 else UDP(**ports)
    if rng.random() < 0.05:
        inner = ICMP()
    payload = rng.randbytes(rng.choice((0, 1, 100, 1400)))
    return damaged(rng, frame(rng.randrange(16)) / header / inner / payload, 42)


def observe(switch, tables, bursts):
    switch.install(tables)
    left = [sorted(switch.exchange(frames, port)) for port, frames in bursts]
    reports = switch.reports()
    cells = [group_counter_index(group, port) for group in GROUPS for port in PORTS]
    return {
        "frames": left,
        "drops": switch.drops(),
        "flows reported": {key for report in reports for key in report.flows},
        "destinations reported": {dst for report in reports for dst in report.destinations},
        "groups": switch.cell_counts("group_counter", cells),
        "mice": switch.cell_counts("mice_counter", range(3)),
        **{t: switch.rule_counts(t) for t in ("flows", "subflows", "metaflows", "egress_ports")},
    }


@pytest.mark.parametrize("seed", range(18))
def test_both_switches_give_the_same_bytes_ports_counters_and_digests(dataplanes, seed):
    rng = random.Random(seed)
    keys = random_keys(rng)
    tables = random_tables(rng, keys, seed)
    make = random_rack_frame if seed >= 12 else random_frame
    tables |= random_rack_tables(rng) if seed >= 12 else {}
    bursts = [
        (rng.choice((1, *PORTS)), [make(rng, rng.choice(keys)) for _ in range(16)])
        for _ in range(30)
    ]
    reference = observe(dataplanes("bmv2"), tables, bursts)
    assert sum(map(len, reference["frames"])) > 100, "too few packets pass to prove anything"
    assert observe(dataplanes("embedded"), tables, bursts) == reference
