"""The scheduler: measured flows in, flow and subflow rules out (sections 3.2 and 5.3)."""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field, model_validator

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share, Size
from flowloom.control.dataplane import TCP, FlowKey, Learn, Metaflow, Selection
from flowloom.control.plan import PINNED, FlowRule, Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement
from flowloom.control.schedulers.localflow.metaflows import MetaflowTable
from flowloom.control.schedulers.localflow.packing import Item, Packer, Policy, Shares
from flowloom.control.schedulers.localflow.splitting import (
    Tier,
    bits_to_choose,
    lowest_set_bit,
    most_parts,
    sequence_bits,
    split_rule,
    widest_inexact_choice,
)
from flowloom.traffic.flow import HEADER_BYTES

_PAPERS_DELTA = 0.05
# An imbalance must be small beside the part of a flow that one path carries. This much still
# splits the flow's ACKs, which come to a fiftieth of it.
_DELTA_PER_PART = 0.02
_FULL = 0.95  # of a frame: a flow whose frames average this sends hardly any but full ones
# A TCP flow of smaller frames is a stream of ACKs, whose sequence number stands still.
_ACK_FRAME_BYTES, _ACK_FLOWLET = 128, 64

# A segment that waits for longer than this is sent again, and by its sequence number it joins the
# same queue. That link then carries more than its share, and stays full.
_MOST_QUEUED_ROUND_TRIPS = 3

# A flow is held to its most overloaded link, so thirds must be good to a few parts in a thousand.
_PRECISION, _FINEST_PRECISION = 3, 7
_SUBFLOW_RULES = 4096  # as in p4src/shared/sizes.p4

_IDLE_STEPS = 5  # of silence, after which a flow's rules go
_HASHED = FlowRule()
_UNPLACED = {"hash": Selection.FLOW_HASH, "scatter": Selection.ROUND_ROBIN}

_Key = FlowKey | Metaflow
_Class = tuple[int, bool]  # flows that are packed together: a destination's data, or its ACKs
_Weights = tuple[tuple[int, float], ...]


class LocalFlowOptions(Parameters):
    delta: Share | None = None  # the imbalance allowed, as a share of a link
    policy: Policy = "decreasing"  # the order in which flows are packed
    # "none" is LocalFlow-NS, and "random" the temporal splitting that section 7.6 argues against.
    # Unless it is given, it is "counter" with long queues, or next hops that are no power of two.
    split: Literal["sequence", "counter", "random", "none"] = "sequence"
    # Bytes at the last tier, rounded up to 2^n. "segment" takes turns packet by packet.
    flowlet: Annotated[Size, Field(le=2**24)] | Literal["segment"] = "segment"
    precision: Annotated[int, Field(ge=0, le=8)] = _PRECISION  # bits for uneven splits
    variant: Literal["flow", "metaflow"] = "flow"
    flows: Annotated[int, Field(ge=1)] = 64  # the estimate |F| that sets when metaflows escalate
    interval: Period | None = None
    target: Literal["host", "rack"] = "host"  # flows to the same one are packed together
    unplaced: Literal["hash", "scatter"] = "hash"  # how a flow is sent until its first step

    @model_validator(mode="after")
    def _one_way_to_pick_a_port(self) -> "LocalFlowOptions":
        if self.split == "random" and "unplaced" in self.model_fields_set:
            raise ValueError("split=random sprays new flows at random too; leave out unplaced")
        return self


class LocalFlow(LocalScheduler):
    Options = LocalFlowOptions
    options: LocalFlowOptions

    def setup(self) -> None:
        self._rules: dict[FlowKey, FlowRule] = {}
        self._shares: dict[_Key, Shares] = {}
        self._known_paths, self._known_weights = self.paths, dict[str, _Weights]()
        self._metaflows = MetaflowTable(self.options.flows)
        options = self.options
        self._delta = _DELTA_PER_PART / most_parts(self.paths)
        # The paper also calls delta=1 LocalFlow-NS. As a tolerance, it would let two flows that
        # share a link pass for balanced.
        self._splits = options.split != "none" and options.delta != 1
        if options.delta is not None:
            self._delta = options.delta if options.delta < 1 else _PAPERS_DELTA
        wait = self.context.queue * 8 * self.fabric.frame_bytes / self.link_rate
        is_long = 0 < _MOST_QUEUED_ROUND_TRIPS * self.context.round_trip < wait
        given, inexact_links = options.model_fields_set, widest_inexact_choice(self.paths)
        # Each tier has its own sequence bits, so what is left over from a third goes in long runs.
        is_derived = "split" not in given and (is_long or inexact_links > 0)
        self._by_count = options.split == "counter" or is_derived
        self._precision = options.precision
        if inexact_links and self._by_count and "precision" not in given:
            self._precision = _precision_that_fits(inexact_links)

    def derived(self) -> Mapping[str, float | str]:
        chosen: dict[str, float | str] = {"delta": self._delta, "flowlet": self.options.flowlet}
        if self._by_count:
            chosen["split"] = "counter"
        if self._precision != self.options.precision:
            chosen["precision"] = self._precision
        return {**chosen, **super().derived()}

    def needs(self) -> Needs:
        options = self.options
        interval = options.interval or self.scaled_interval(0.05)
        return Needs(
            interval=interval,
            learn=Learn.FLOWS if self.options.variant == "flow" else Learn.DESTINATIONS,
            idle_timeout=min(_IDLE_STEPS * interval, Needs.idle_timeout),
            selection=Selection.RANDOM
            if options.split == "random"
            else _UNPLACED[options.unplaced],
        )

    def step(self, measured: Measurement) -> Plan:
        previous, self._shares = self._shares, {}
        rules, splitting = dict[FlowKey, FlowRule](), dict[FlowKey, float]()
        for weights, destinations in self._by_links(self._items(measured, previous)).items():
            link_rate = min(self.fabric.ports[self.switch][port].rate for port, _ in weights)
            delta = self._delta * link_rate
            resolution = 0.5 ** (bits_to_choose(len(weights)) + self._precision)
            packer = Packer[_Key](dict(weights), delta, self.options.policy)
            placed = packer.place(destinations, previous, resolution)
            for key, shares in placed.items():
                if isinstance(key, Metaflow):
                    self._metaflows.place(key, shares)
                elif len(shares) == 1:
                    (port,) = shares
                    rules[key] = PINNED[port]
                else:
                    splitting[key] = delta
            self._shares.update(placed)
        rules |= self._split_rules(splitting, previous, measured)
        self._rules, metaflows = rules, dict(self._metaflows.rules)
        self._shares.update({key: {rule.port: 1.0} for key, rule in metaflows.items() if rule.port})
        if self.options.split == "random":
            return self._split_by_time(Plan(flows=rules, metaflows=metaflows), measured)
        return Plan(flows=rules, metaflows=metaflows)

    def _split_rules(
        self, deltas: Mapping[FlowKey, float], previous: dict[_Key, Shares], measured: Measurement
    ) -> dict[FlowKey, FlowRule]:
        """The fastest flows come first. Those that the table has no room for are hashed."""
        rules, room = {}, self.context.table_sizes.get("subflows", math.inf)
        for key in sorted(deltas, key=measured.flows.__getitem__, reverse=True):
            shares, rule = self._shares[key], self._rules.get(key, _HASHED)
            if len(shares) - 1 > room:
                rule = _HASHED
            elif measured.flows[key] and (shares is not previous.get(key) or not rule.subflows):
                rule, self._shares[key] = self._split(key, shares, deltas[key], measured)
            rules[key] = rule if len(rule.subflows) <= room else _HASHED
            room -= len(rules[key].subflows)
        return rules

    def _split_by_time(self, plan: Plan, measured: Measurement) -> Plan:
        """The split flows to a rack share a weighted group, and each packet draws from it."""
        weights: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        split = [key for key, rule in plan.flows.items() if rule.subflows]
        for key in split:
            rack = self.fabric.host_by_address[key.dst].switch
            for port, share in self._shares[key].items():
                weights[rack][port] += share * measured.flows[key]
        flows = {**plan.flows, **dict.fromkeys(split, _HASHED)}
        return Plan(flows=flows, metaflows=plan.metaflows, weights=dict(weights))

    def _items(
        self, measured: Measurement, previous: dict[_Key, Shares]
    ) -> dict[_Class, dict[_Key, Item]]:
        """Lines 2 to 4: flows by destination. One without a rate yet stays on its hashed path."""
        items: dict[_Class, dict[_Key, Item]] = defaultdict(dict)
        acks = {key for key, size in measured.frame_bytes.items() if _is_acks(key, size)}
        for key, rate in measured.flows.items():
            if rate or key in previous:
                # Fragments, which have no ports, must keep to one path.
                items[key.dst, bool(acks) and key in acks][key] = (
                    rate,
                    self._splits and key.dst_port != 0,
                )
        # Old rates would split the same metaflow twice.
        rates = measured.metaflows if measured.fresh else {}
        for metaflow, (rate, splits) in self._metaflows.items(measured.destinations, rates).items():
            if rate or metaflow in previous:
                items[metaflow.dst, False][metaflow] = (rate, splits)
        return items if self.options.target == "host" else self._by_rack(items)

    def _by_rack(self, items: dict[_Class, dict[_Key, Item]]) -> dict[_Class, dict[_Key, Item]]:
        """A rack's hosts are reached by the same paths, so its first one can stand for all."""
        first: dict[str | None, int] = {}
        merged: dict[_Class, dict[_Key, Item]] = defaultdict(dict)
        for (address, is_acks), flows in items.items():
            merged[first.setdefault(self.rack_of(address), address), is_acks].update(flows)
        return merged

    def _by_links(
        self, items: dict[_Class, dict[_Key, Item]]
    ) -> dict[_Weights, list[dict[_Key, Item]]]:
        """Line 5: destinations by the links that lead to them, and those links' weights."""
        by_links: dict[_Weights, list[dict[_Key, Item]]] = defaultdict(list)
        for (address, _), flows in items.items():
            rack = self.rack_of(address)
            if rack is not None and (weights := self._weights_to(rack)):
                by_links[weights].append(flows)
        return by_links

    def _weights_to(self, rack: str) -> _Weights:
        if self._known_paths is not self.paths:
            self._known_paths, self._known_weights = self.paths, {}
        if rack not in self._known_weights:
            capacities = self.paths.downstream_capacity(self.switch, rack)
            self._known_weights[rack] = _weights(tuple(capacities.items()))
        return self._known_weights[rack]

    def _split(
        self, key: FlowKey, shares: Shares, delta: float, measured: Measurement
    ) -> tuple[FlowRule, Shares]:
        """SPLIT: the rule, and the shares that it really gives."""
        rack = self.fabric.host_by_address[key.dst].switch
        frame_bytes = measured.frame_bytes.get(key, math.inf)
        is_acks = _is_acks(key, frame_bytes)
        by_count = is_acks or key.protocol != TCP or self._by_count
        lowest, finest = self._lowest_bit(is_acks, by_count, frame_bytes)
        if by_count:
            depth = bits_to_choose(len(self.paths.next_hops(self.switch, rack))) + self._precision
            bits = list(range(lowest, min(lowest + depth, 32)))
        else:
            bits = sequence_bits(self.paths, self.switch, rack, lowest, self._precision, finest)
        return split_rule(shares, bits, delta / measured.flows[key] / 2, by_count)

    def _lowest_bit(self, is_acks: bool, by_count: bool, frame_bytes: float) -> tuple[int, Tier]:
        """The lowest bit that a flow is split on, and the tier that has it."""
        flowlet, frame = self.options.flowlet, self.fabric.frame_bytes
        if is_acks:
            return bits_to_choose(_ACK_FLOWLET), "last"
        if flowlet != "segment":
            return bits_to_choose(flowlet), "last"
        step = frame if by_count else frame - HEADER_BYTES["tcp"]
        if _FULL * frame <= frame_bytes <= frame:
            return lowest_set_bit(step), "first"
        return bits_to_choose(step), "last"


def _precision_that_fits(links: int) -> int:
    """A permutation brings a switch `links` squared flows, and a link's part of each takes a rule
    for every second bit."""
    return max(_PRECISION, min(2 * _SUBFLOW_RULES // links**3 - 1, _FINEST_PRECISION))


def _is_acks(key: FlowKey, frame_bytes: float) -> bool:
    return frame_bytes < _ACK_FRAME_BYTES and key.protocol == TCP


@functools.lru_cache(maxsize=1024)
def _weights(capacities: _Weights) -> _Weights:
    """Most racks have the same, and share one copy."""
    total = sum(rate for _, rate in capacities)
    return tuple((port, rate / total) for port, rate in capacities)
