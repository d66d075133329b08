"""RoCEv2, as scapy writes it."""

import itertools
from collections import Counter

import pytest
from scapy.layers.inet import IP, UDP

from flowloom.control.dataplane import ROCE_PORT
from flowloom.testing.packets import DST, SRC, flow_key, frame, roce, tcp

KEY = flow_key(protocol=17, dport=ROCE_PORT)


def split(switch, key, value, mask):
    switch.add("flows", key, "split_flow", 3, 0)
    switch.add("subflows", [*key, (value, mask)], "pin_subflow", 4, priority=1)


def longest_run(ports):
    return max(len(list(run)) for _, run in itertools.groupby(ports))


def test_all_behind_the_ip_header_is_left_as_it_was(switch):
    switch.route([3])
    packet = bytes(roce(psn=0xABCDEF, queue_pair=0x123456, size=1024))
    ((_, left),) = switch.exchange([packet])
    assert left[34:] == packet[34:]


def test_the_lowest_bits_of_the_position_are_the_psns_also_where_it_wraps(switch):
    switch.route([5])
    split(switch, KEY, 1, 3)
    numbers = [n % 2**24 for n in range(2**24 - 8, 2**24 + 8)]
    assert switch.ports([roce(psn=n) for n in numbers]) == [4 if n % 4 == 1 else 3 for n in numbers]


@pytest.mark.parametrize(("mask", "share"), [(1 << 3, 1 / 2), (3 << 11, 1 / 4), (1 << 14, 1 / 2)])
def test_one_rule_gives_roce_and_tcp_the_same_share(switch, mask, share):
    switch.route([5])
    split(switch, KEY, 0, mask)
    split(switch, flow_key(), 0, mask)
    by_psn = switch.ports([roce(psn=n) for n in range(128)])
    by_sequence = switch.ports([tcp(seq=1024 * n + 8 * n) for n in range(128)])
    assert by_psn.count(4) == 128 * share == pytest.approx(by_sequence.count(4), abs=2)
    if mask > 1024:
        assert longest_run(by_psn) == longest_run(by_sequence)


def test_the_hash_takes_in_the_queue_pair_only_when_asked(switch):
    switch.route([3, 4, 5, 6])
    packets = [roce(queue_pair=number, psn=psn) for number in range(200) for psn in (0, 77)]
    assert len(set(switch.ports(packets))) == 1
    switch.configure(hash_queue_pair=True)
    ports = switch.ports(packets)
    assert ports[::2] == ports[1::2]
    # Four standard deviations of 200 draws.
    assert Counter(ports[::2]) == pytest.approx(dict.fromkeys([3, 4, 5, 6], 50), abs=25)


def test_a_datagram_to_that_port_that_is_too_short_for_a_bth_is_plain_udp(switch):
    switch.route([3])
    packet = bytes(frame() / IP(src=SRC, dst=DST) / UDP(sport=1, dport=ROCE_PORT) / b"short")
    ((port, left),) = switch.exchange([packet])
    assert (port, left[34:]) == (3, packet[34:])
