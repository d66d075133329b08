"""Algorithm 1, held to the paper."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowloom.control.schedulers.localflow.packing import Packer

rates = st.one_of(st.floats(0.001, 1), st.sampled_from([0.05, 0.25, 0.5, 1.0]))
workloads = st.lists(st.lists(rates, min_size=1, max_size=10), min_size=1, max_size=8)
policies = st.sampled_from(["decreasing", "increasing", "arrival"])
deltas = st.sampled_from([0, 0.01, 0.05, 0.3])
link_counts = st.integers(1, 8)


def items(workload, splittable=True):
    return [
        {(dst, n): (rate, splittable) for n, rate in enumerate(flows)}
        for dst, flows in enumerate(workload)
    ]


def loads(destinations, placed, ports):
    total = Counter(dict.fromkeys(ports, 0.0))
    for flows in destinations:
        for key, (rate, _) in flows.items():
            total.update({port: rate * share for port, share in placed[key].items()})
    return [total[port] for port in ports]


def even(links):
    return dict.fromkeys(range(1, links + 1), 1.0)


def assert_the_papers_properties(destinations, placed, links, delta):
    for subset in [destinations, *([flows] for flows in destinations)]:
        on_links = loads(subset, placed, even(links))
        assert max(on_links) - min(on_links) <= delta + 1e-6, "Lemma 6.2"
    for flows in destinations:
        assert sum(len(placed[key]) - 1 for key in flows) <= links - 1, "splits per destination"
        for key in flows:
            assert sum(placed[key].values()) == pytest.approx(1), "rate is conserved"
            assert min(placed[key].values()) > 0


@given(workloads, link_counts, deltas, policies)
def test_a_fresh_placement(workload, links, delta, policy):
    destinations = items(workload)
    placed = Packer(even(links), delta, policy).place(destinations, {})
    assert_the_papers_properties(destinations, placed, links, delta)
    for flows in destinations:
        assert all(len(placed[key]) == 1 for key in flows if flows[key][0] <= delta)


@given(workloads, workloads, link_counts, deltas, policies)
def test_a_placement_that_follows_another(before, after, links, delta, policy):
    packer, destinations = Packer(even(links), delta, policy), items(after)
    placed = packer.place(destinations, packer.place(items(before), {}))
    assert_the_papers_properties(destinations, placed, links, delta)


@given(workloads, link_counts, deltas, policies, st.booleans(), st.randoms())
def test_a_good_placement_is_left_alone(workload, links, delta, policy, splittable, rng):
    packer, destinations = Packer(even(links), delta, policy), items(workload, splittable)
    first = packer.place(destinations, {})
    rng.shuffle(destinations)
    assert packer.place(destinations, first) == first


def test_a_newcomer_does_not_move_the_flows_that_still_fit():
    previous = {(0, 0): {2: 1.0}, (0, 1): {1: 1.0}}
    placed = Packer(even(3), 0.05, "decreasing").place(items([[0.3, 0.3, 0.3]]), previous)
    assert placed == {**previous, (0, 2): {3: 1.0}}


@given(workloads, link_counts, policies)
def test_without_splitting_links_differ_by_at_most_the_largest_flow(workload, links, policy):
    destinations = items(workload, splittable=False)
    placed = Packer(even(links), 0, policy).place(destinations, {})
    assert all(len(shares) == 1 for shares in placed.values())
    on_links = loads(destinations, placed, even(links))
    assert max(on_links) - min(on_links) <= max(map(max, workload)) + 1e-6


@given(workloads, st.lists(st.integers(1, 4), min_size=2, max_size=5), policies)
def test_bins_are_as_large_as_their_weights(workload, weights, policy):
    ports, destinations = dict(enumerate(weights, 1)), items(workload)
    placed = Packer(ports, 0, policy).place(destinations, {})
    total = sum(map(sum, workload))
    expected = [total * weight / sum(weights) for weight in weights]
    assert loads(destinations, placed, ports) == pytest.approx(expected, abs=1e-6)


def test_the_policy_decides_which_flow_is_split():
    def split_by(policy):
        placed = Packer(even(2), 0, policy).place(items([[0.3, 0.1, 0.4]]), {})
        return [key[1] for key in sorted(placed) if len(placed[key]) > 1]

    # Bins of 0.4. Largest first: 0.4 | 0.3, 0.1. Smallest first: 0.1 | 0.3, and 0.4 must split.
    assert split_by("decreasing") == []
    assert split_by("increasing") == [2]
