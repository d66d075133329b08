"""The control loop's step (section 3.2): measured flows in, flow and subflow rules out."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from flowloom.control.dataplane import FlowKey, Learn, Metaflow, Selection
from flowloom.control.plan import PINNED, FlowRule, Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement
from flowloom.control.schedulers.localflow import plain
from flowloom.control.schedulers.localflow.bins import Item, Shares
from flowloom.control.schedulers.localflow.links import LinkLoads, Links, NextHops
from flowloom.control.schedulers.localflow.metaflows import MetaflowTable
from flowloom.control.schedulers.localflow.options import LocalFlowOptions as LocalFlowOptions
from flowloom.control.schedulers.localflow.packing import Packer
from flowloom.control.schedulers.localflow.rules import HASHED, Splitter, is_acks
from flowloom.control.schedulers.localflow.splitting import most_parts

_PAPERS_DELTA = 0.05
# An imbalance must be small beside the part of a flow that one path carries. This much still
# splits the flow's ACKs, which come to a fiftieth of it.
_DELTA_PER_PART = 0.02
_IDLE_STEPS = 5  # of silence, after which a flow's rules go
_SAME_RATE = 1e-4  # counters of whole bytes make a steady rate vary by less
_UNPLACED = {"hash": Selection.FLOW_HASH, "scatter": Selection.ROUND_ROBIN}

_Key = FlowKey | Metaflow
_Flows = dict[_Key, Item]
_Class = tuple[int, bool]  # flows that are packed together: a destination's data, or its ACKs
_Destination = tuple[_Flows, str, NextHops]  # F_d, its rack, and L_d


class LocalFlow(LocalScheduler):
    Options = LocalFlowOptions
    options: LocalFlowOptions
    idle_advice = "It places flows once per control interval; lower interval=, or raise --duration"

    def setup(self) -> None:
        options = self.options
        self._shares: dict[_Key, Shares] = {}
        self._settled: Mapping[FlowKey, float] | None = None
        self._links = Links(self.paths, self.switch)
        self._splitter = Splitter(options, self.paths, self.context, self.switch)
        self._metaflows = MetaflowTable(options.flows)
        self._delta = _DELTA_PER_PART / most_parts(self.paths)
        # The paper also calls delta=1 LocalFlow-NS. As a tolerance, it would let two flows that
        # share a link pass for balanced.
        self._splits = options.split != "none" and options.delta != 1
        if options.delta is not None:
            self._delta = options.delta if options.delta < 1 else _PAPERS_DELTA

    def derived(self) -> Mapping[str, float | str]:
        chosen: dict[str, float | str] = {"delta": self._delta, "flowlet": self.options.flowlet}
        if self._splitter.by_count:
            chosen["split"] = "counter"
        if self._splitter.precision != self.options.precision:
            chosen["precision"] = self._splitter.precision
        return {**chosen, **super().derived()}

    def needs(self) -> Needs:
        options = self.options
        interval = options.interval or self.local_interval(0.05)
        return Needs(
            interval=interval,
            learn=Learn.FLOWS if self.options.variant == "flow" else Learn.DESTINATIONS,
            idle_timeout=min(_IDLE_STEPS * interval, Needs.idle_timeout),
            selection=Selection.RANDOM
            if options.split == "random"
            else _UNPLACED[options.unplaced],
        )

    def step(self, measured: Measurement) -> Plan:
        if self._links.paths is not self.paths:
            self._links, self._settled = Links(self.paths, self.switch), None
        if self._is_still_settled(measured):
            plan = self._plan(measured)
        else:
            pack = self._pack_anew if self.options.packing == "paper" else self._pack_steadily
            before, self._shares = self._shares, pack(self._destinations(measured))
            plan = self._plan(measured)
            is_settled = self._shares == before and not measured.destinations
            self._settled = measured.flows if is_settled else None
        return self._split_by_time(plan, measured) if self.options.split == "random" else plan

    def _is_still_settled(self, measured: Measurement) -> bool:
        """Whether these are the rates for which packing last moved nothing."""
        then, now = self._settled, measured.flows
        if then is None or measured.destinations or then.keys() != now.keys():
            return False
        return all(abs(now[key] - rate) <= _SAME_RATE * rate for key, rate in then.items())

    def _destinations(self, measured: Measurement) -> list[_Destination]:
        """Lines 2 to 5. A flow without a rate yet stays on its hashed path."""
        items: dict[_Class, _Flows] = defaultdict(dict)
        acks = {key for key, size in measured.frame_bytes.items() if is_acks(key, size)}
        self._splitter.flows = max(len(measured.flows) - len(acks), 1)
        for key, rate in measured.flows.items():
            if rate or key in self._shares:
                # Fragments, which have no ports, must keep to one path.
                splits = self._splits and key.dst_port != 0
                items[key.dst, bool(acks) and key in acks][key] = (rate, splits)
        # Old rates would split the same metaflow twice.
        rates = measured.metaflows if measured.fresh else {}
        for metaflow, (rate, splits) in self._metaflows.items(measured.destinations, rates).items():
            if rate or metaflow in self._shares:
                items[metaflow.dst, False][metaflow] = (rate, splits)
        if self.options.target == "rack":
            items = self._by_rack(items)
        return [
            (flows, rack, hops)
            for (address, _), flows in items.items()
            if (rack := self.rack_of(address)) and (hops := self._links.to(rack))
        ]

    def _by_rack(self, items: dict[_Class, _Flows]) -> dict[_Class, _Flows]:
        """A rack's hosts are reached by the same paths, so its first one can stand for all."""
        first: dict[str | None, int] = {}
        merged: dict[_Class, _Flows] = defaultdict(dict)
        for (address, acks), flows in items.items():
            merged[first.setdefault(self.rack_of(address), address), acks].update(flows)
        return merged

    def _pack_anew(self, destinations: list[_Destination]) -> dict[_Key, Shares]:
        each = (
            plain.Destination(flows, dict(hops.weights), self._delta * hops.slowest)
            for flows, _, hops in destinations
        )
        return plain.localflow(each, self.options.policy)

    def _pack_steadily(self, destinations: list[_Destination]) -> dict[_Key, Shares]:
        """Set by set of next hops. Those with the least choice go first, and the rest fill in."""
        racks = {rack for _, rack, _ in destinations}
        resolutions = {rack: self._splitter.resolution(self.paths, rack) for rack in racks}
        sets: dict[tuple[NextHops, float], list[_Flows]] = defaultdict(list)
        for flows, rack, hops in destinations:
            sets[hops, resolutions[rack]].append(flows)
        order = sorted(sets, key=lambda one: (one[0].follows_rates, len(one[0].weights), one))
        loads, placed = LinkLoads(self._links.rates), dict[_Key, Shares]()
        for hops, resolution in order:
            packer = Packer[_Key](
                dict(hops.weights), self._delta * hops.slowest, self.options.policy
            )
            members = sets[hops, resolution]
            placed |= packer.place(members, self._shares, resolution, loads.excess(hops))
            if len(order) > 1:
                loads.add(hops, members, placed)
        return placed

    def _plan(self, measured: Measurement) -> Plan:
        """The rules for the placement, which is then corrected to what they really give."""
        rules, splitting = dict[FlowKey, FlowRule](), dict[FlowKey, Shares]()
        for key, shares in self._shares.items():
            if isinstance(key, Metaflow):
                self._metaflows.place(key, shares)
            elif len(shares) == 1:
                (port,) = shares
                rules[key] = PINNED[port]
            else:
                splitting[key] = shares
        split, real = self._splitter.rules(self.paths, splitting, measured)
        metaflows = dict(self._metaflows.rules)
        self._shares.update(real.items())
        self._shares.update({key: {rule.port: 1.0} for key, rule in metaflows.items() if rule.port})
        return replace(
            self._links.routes,
            flows=rules | split,
            metaflows=metaflows,
            left_out=self._splitter.left_out,
            count_subflows=self._splitter.due(),
        )

    def _split_by_time(self, plan: Plan, measured: Measurement) -> Plan:
        """The split flows to a rack share a weighted group, and each packet draws from it."""
        weights: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        split = [key for key, rule in plan.flows.items() if rule.subflows]
        for key in split:
            rack = self.fabric.host_by_address[key.dst].switch
            for port, share in self._shares[key].items():
                weights[rack][port] += share * measured.flows[key]
        flows = {**plan.flows, **dict.fromkeys(split, HASHED)}
        return replace(plan, flows=flows, weights=dict(weights), count_subflows=())
