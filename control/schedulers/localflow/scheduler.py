"""The scheduler: measured flows in, flow and subflow rules out (sections 3.2 and 5.3)."""

import functools
import math
from collections import defaultdict
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share, Size
from flowloom.control.dataplane import TCP, FlowKey, Learn, Metaflow, Selection
from flowloom.control.plan import PINNED, FlowRule, Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement
from flowloom.control.schedulers.localflow.metaflows import MetaflowTable
from flowloom.control.schedulers.localflow.packing import Item, Packer, Policy, Shares
from flowloom.control.schedulers.localflow.splitting import (
    bits_to_choose,
    patterns,
    sequence_bits,
    shares_of,
)
from flowloom.topo.paths import Paths

_DEFAULT_DELTA = 0.05
# A TCP flow of smaller frames is a stream of ACKs, whose sequence number stands still.
_ACK_FRAME_BYTES, _ACK_FLOWLET = 128, 64

_Key = FlowKey | Metaflow
_Class = tuple[int, bool]  # flows that are packed together: a destination's data, or its ACKs
_Weights = tuple[tuple[int, float], ...]


class LocalFlowOptions(Parameters):
    delta: Share = _DEFAULT_DELTA  # the imbalance allowed, as a share of a link
    policy: Policy = "decreasing"  # the order in which flows are packed
    # "none" is LocalFlow-NS, and "random" the temporal splitting that section 7.6 argues against.
    split: Literal["sequence", "counter", "random", "none"] = "sequence"
    flowlet: Annotated[Size, Field(le=2**24)] = 2048  # at the last tier; rounded up to 2^n
    precision: Annotated[int, Field(ge=0, le=8)] = 3  # bits for uneven splits
    variant: Literal["flow", "metaflow"] = "flow"
    flows: Annotated[int, Field(ge=1)] = 64  # the estimate |F| that sets when metaflows escalate
    interval: Period | None = None


class LocalFlow(LocalScheduler):
    Options = LocalFlowOptions
    options: LocalFlowOptions

    def setup(self) -> None:
        self._rules: dict[FlowKey, FlowRule] = {}
        self._shares: dict[_Key, Shares] = {}
        self._metaflows = MetaflowTable(self.options.flows)
        # The paper also calls delta=1 LocalFlow-NS. As a tolerance, it would let two flows that
        # share a link pass for balanced.
        self._splits = self.options.split != "none" and self.options.delta < 1
        self._delta = self.options.delta if self.options.delta < 1 else _DEFAULT_DELTA

    def needs(self) -> Needs:
        return Needs(
            interval=self.options.interval or self.scaled_interval(0.05),
            learn=Learn.FLOWS if self.options.variant == "flow" else Learn.DESTINATIONS,
            selection=Selection.RANDOM if self.options.split == "random" else Selection.FLOW_HASH,
        )

    def step(self, measured: Measurement) -> Plan:
        previous, old_rules = self._shares, self._rules
        self._shares, rules = {}, dict[FlowKey, FlowRule]()
        for weights, destinations in self._by_links(self._items(measured, previous)).items():
            link_rate = min(self.fabric.ports[self.switch][port].rate for port, _ in weights)
            delta = self._delta * link_rate
            resolution = 0.5 ** (bits_to_choose(len(weights)) + self.options.precision)
            packer = Packer[_Key](dict(weights), delta, self.options.policy)
            placed = packer.place(destinations, previous, resolution)
            for key, shares in placed.items():
                if isinstance(key, Metaflow):
                    self._metaflows.place(key, shares)
                elif len(shares) == 1:
                    (port,) = shares
                    rules[key] = PINNED[port]
                elif shares is previous.get(key):
                    rules[key] = old_rules[key]
                else:
                    rules[key], placed[key] = self._split(key, shares, delta, measured)
            self._shares.update(placed)
        self._rules, metaflows = rules, dict(self._metaflows.rules)
        self._shares.update({key: {rule.port: 1.0} for key, rule in metaflows.items() if rule.port})
        if self.options.split == "random":
            return self._split_by_time(Plan(flows=rules, metaflows=metaflows), measured)
        return Plan(flows=rules, metaflows=metaflows)

    def _split_by_time(self, plan: Plan, measured: Measurement) -> Plan:
        """The split flows to a rack share a weighted group, and each packet draws from it."""
        weights: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        split = [key for key, rule in plan.flows.items() if rule.subflows]
        for key in split:
            rack = self.fabric.host_by_address[key.dst].switch
            for port, share in self._shares[key].items():
                weights[rack][port] += share * measured.flows[key]
        flows = {**plan.flows, **dict.fromkeys(split, FlowRule())}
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
        return items

    def _by_links(
        self, items: dict[_Class, dict[_Key, Item]]
    ) -> dict[_Weights, list[dict[_Key, Item]]]:
        """Line 5: destinations by the links that lead to them, and those links' weights."""
        by_links: dict[_Weights, list[dict[_Key, Item]]] = defaultdict(list)
        for (address, _), flows in items.items():
            rack = self.rack_of(address)
            if rack is not None and (weights := _weights(self.paths, self.switch, rack)):
                by_links[weights].append(flows)
        return by_links

    def _split(
        self, key: FlowKey, shares: Shares, delta: float, measured: Measurement
    ) -> tuple[FlowRule, Shares]:
        """SPLIT: the rule, and the shares that it really gives."""
        options, rack = self.options, self.fabric.host_by_address[key.dst].switch
        is_acks = _is_acks(key, measured.frame_bytes.get(key, math.inf))
        lowest = bits_to_choose(_ACK_FLOWLET if is_acks else options.flowlet)
        by_count = is_acks or key.protocol != TCP or options.split == "counter"
        if by_count:
            depth = bits_to_choose(len(self.paths.next_hops(self.switch, rack))) + options.precision
            bits = list(range(lowest, min(lowest + depth, 32)))
        else:
            bits = sequence_bits(self.paths, self.switch, rack, lowest, options.precision)
        subflows = patterns(shares, bits, tolerance=delta / measured.flows[key] / 2)
        given = shares_of(subflows)
        main = subflows[0].port
        others = tuple(subflow for subflow in subflows if subflow.port != main)
        return FlowRule(main, others, by_count), given


def _is_acks(key: FlowKey, frame_bytes: float) -> bool:
    return frame_bytes < _ACK_FRAME_BYTES and key.protocol == TCP


@functools.lru_cache(maxsize=2**16)
def _weights(paths: Paths, switch: str, rack: str) -> _Weights:
    capacity = paths.downstream_capacity(switch, rack)
    return tuple((port, rate / sum(capacity.values())) for port, rate in capacity.items())
