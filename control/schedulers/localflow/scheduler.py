"""The scheduler: measured flows in, flow and subflow rules out (sections 3.2 and 5.3)."""

from collections import defaultdict
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share, Size
from flowloom.control.dataplane import TCP, FlowKey, Learn, Metaflow
from flowloom.control.plan import FlowRule, Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement
from flowloom.control.schedulers.localflow.metaflows import MetaflowTable
from flowloom.control.schedulers.localflow.packing import Item, Packer, Policy, Shares
from flowloom.control.schedulers.localflow.splitting import (
    bits_to_choose,
    patterns,
    sequence_bits,
    shares_of,
)

_DEFAULT_DELTA = 0.05
# A TCP flow of smaller frames is a stream of ACKs, whose sequence number stands still.
_ACK_FRAME_BYTES = 128

_Key = FlowKey | Metaflow
_Weights = tuple[tuple[int, float], ...]


class LocalFlowOptions(Parameters):
    delta: Share = _DEFAULT_DELTA  # the imbalance allowed, as a share of a link
    policy: Policy = "decreasing"  # the order in which flows are packed
    split: Literal["sequence", "counter", "none"] = "sequence"  # "none" is LocalFlow-NS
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
        )

    def step(self, measured: Measurement) -> Plan:
        previous, rules = self._shares, self._rules
        self._shares, self._rules = {}, {}
        items = self._items(measured, previous)
        for weights, destinations in self._by_links(items).items():
            link_rate = min(self.fabric.ports[self.switch][port].rate for port, _ in weights)
            delta = self._delta * link_rate
            resolution = 0.5 ** (bits_to_choose(len(weights)) + self.options.precision)
            packer = Packer[_Key](dict(weights), delta, self.options.policy)
            pinned = {port: FlowRule(port) for port, _ in weights}
            for key, shares in packer.place(destinations, previous, resolution).items():
                if isinstance(key, Metaflow):
                    self._metaflows.place(key, shares)
                    continue
                if shares is previous.get(key):
                    self._rules[key] = rules[key]
                elif len(shares) == 1:
                    self._rules[key] = pinned[next(iter(shares))]
                else:
                    self._rules[key], shares = self._split(key, shares, delta / items[key].rate)
                self._shares[key] = shares
        metaflows = dict(self._metaflows.rules)
        self._shares.update({key: {rule.port: 1.0} for key, rule in metaflows.items() if rule.port})
        return Plan(flows=self._rules, metaflows=metaflows)

    def _items(self, measured: Measurement, previous: dict[_Key, Shares]) -> dict[_Key, Item]:
        """A flow that has shown no rate yet stays on its hashed path."""
        frame_bytes, splits = measured.frame_bytes, self._splits
        items: dict[_Key, Item] = {
            key: Item(rate, splits and _can_split(key, frame_bytes.get(key, _ACK_FRAME_BYTES)))
            for key, rate in measured.flows.items()
            if rate or key in previous
        }
        # Old rates would split the same metaflow twice.
        rates = measured.metaflows if measured.fresh else {}
        for key, item in self._metaflows.items(measured.destinations, rates).items():
            escalating_is_allowed = splits or not key.mask
            if item.rate or key in previous:
                items[key] = Item(item.rate, item.splittable and escalating_is_allowed)
        return items

    def _by_links(self, items: dict[_Key, Item]) -> dict[_Weights, list[dict[_Key, Item]]]:
        """Lines 2 to 5: flows by destination, and destinations by their links and weights."""
        by_destination: dict[int, dict[_Key, Item]] = defaultdict(dict)
        for key, item in items.items():
            by_destination[key.dst][key] = item
        weights: dict[str | None, _Weights] = {None: ()}
        by_links: dict[_Weights, list[dict[_Key, Item]]] = defaultdict(list)
        for address, flows in by_destination.items():
            rack = self.rack_of(address)
            if rack is not None and rack not in weights:
                capacity = self.paths.downstream_capacity(self.switch, rack)
                total = sum(capacity.values())
                weights[rack] = tuple((port, rate / total) for port, rate in capacity.items())
            if weights[rack]:
                by_links[weights[rack]].append(flows)
        return by_links

    def _split(self, key: FlowKey, shares: Shares, slack: float) -> tuple[FlowRule, Shares]:
        """SPLIT: the rule, and the shares that it really gives."""
        options, rack = self.options, self.fabric.host_by_address[key.dst].switch
        lowest = bits_to_choose(options.flowlet)
        by_count = key.protocol != TCP or options.split == "counter"
        if by_count:
            depth = bits_to_choose(len(self.paths.next_hops(self.switch, rack))) + options.precision
            bits = list(range(lowest, min(lowest + depth, 32)))
        else:
            bits = sequence_bits(self.paths, self.switch, rack, lowest, options.precision)
        subflows = patterns(shares, bits, tolerance=slack / 2)
        given = shares_of(subflows)
        main = subflows[0].port
        others = tuple(subflow for subflow in subflows if subflow.port != main)
        return FlowRule(main, others, by_count), given


def _can_split(key: FlowKey, frame_bytes: float) -> bool:
    """Fragments, which have no ports, must keep to one path."""
    return key.dst_port != 0 and (key.protocol != TCP or frame_bytes >= _ACK_FRAME_BYTES)
