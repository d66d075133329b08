"""The control loop's step (section 3.2): measured flows in, flow and subflow rules out."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace

from flowloom.control.dataplane import FlowKey, Learn, Selection
from flowloom.control.plan import Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement
from flowloom.control.schedulers.localflow import plain
from flowloom.control.schedulers.localflow.bins import WHOLE, Item, Shares
from flowloom.control.schedulers.localflow.bulk.flows import read_flows
from flowloom.control.schedulers.localflow.bulk.packing import BulkPacker, record, shares_by_flow
from flowloom.control.schedulers.localflow.links import LinkLoads, Links, NextHops
from flowloom.control.schedulers.localflow.metaflows import MetaflowTable
from flowloom.control.schedulers.localflow.options import LocalFlowOptions as LocalFlowOptions
from flowloom.control.schedulers.localflow.packing import Packer
from flowloom.control.schedulers.localflow.placement import Key, Placement
from flowloom.control.schedulers.localflow.rules import HASHED, Splitter, acks_among
from flowloom.control.schedulers.localflow.splitting import most_parts

_PAPERS_DELTA = 0.05
# An imbalance must be small beside the part of a flow that one path carries. This much still
# splits the flow's ACKs, which come to a fiftieth of it.
_DELTA_PER_PART = 0.02
_IDLE_STEPS = 5  # of silence, after which a flow's rules go
_SAME_RATE = 1e-4  # counters of whole bytes make a steady rate vary by less
FLOWS_FOR_BULK = 200  # and half as many for each set of next hops
_UNPLACED = {"hash": Selection.FLOW_HASH, "scatter": Selection.ROUND_ROBIN}

_Flows = dict[Key, Item]
_Class = tuple[int, bool]  # flows that are packed together: a destination's data, or its ACKs
_Destination = tuple[int, _Flows]  # an address, and F_d
_Set = tuple[NextHops, float, list[int]]  # L_d, the finest split on it, and its destinations


class LocalFlow(LocalScheduler):
    Options = LocalFlowOptions
    options: LocalFlowOptions
    idle_advice = "It places flows once per control interval; lower interval=, or raise --duration"

    def setup(self) -> None:
        options = self.options
        self._placed = Placement({}, {}, {})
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
            before, self._placed = self._placed, self._pack(measured)
            plan = self._plan(measured)
            is_settled = self._placed == before and not measured.destinations
            self._settled = measured.flows if is_settled else None
        return self._split_by_time(plan, measured) if self.options.split == "random" else plan

    def _is_still_settled(self, measured: Measurement) -> bool:
        """Whether these are the rates for which packing last moved nothing."""
        then, now = self._settled, measured.flows
        if then is None or measured.destinations or then.keys() != now.keys():
            return False
        return all(abs(now[key] - rate) <= _SAME_RATE * rate for key, rate in then.items())

    def _pack(self, measured: Measurement) -> Placement:
        acks = acks_among(measured.frame_bytes)
        self._splitter.expect(self.paths, max(len(measured.flows) - len(acks), 1))
        if self.options.packing == "paper":
            return Placement.of(self._pack_anew(self._destinations(measured, acks)))
        in_bulk = self._pack_in_bulk(measured, acks)
        return in_bulk or Placement.of(self._pack_steadily(self._destinations(measured, acks)))

    def _destinations(self, measured: Measurement, acks: Set[FlowKey]) -> list[_Destination]:
        """Lines 2 to 5. A flow without a rate yet stays on its hashed path."""
        items: dict[_Class, _Flows] = defaultdict(dict)
        for key, rate in measured.flows.items():
            if rate or self._placed.has(key):
                # Fragments, which have no ports, must keep to one path.
                splits = self._splits and key.dst_port != 0
                items[key.dst, bool(acks) and key in acks][key] = (rate, splits)
        # Old rates would split the same metaflow twice.
        rates = measured.metaflows if measured.fresh else {}
        for metaflow, (rate, splits) in self._metaflows.items(measured.destinations, rates).items():
            if rate or self._placed.has(metaflow):
                items[metaflow.dst, False][metaflow] = (rate, splits)
        if self.options.target == "rack":
            items = self._by_rack(items)
        return [(address, flows) for (address, _), flows in items.items()]

    def _by_rack(self, items: dict[_Class, _Flows]) -> dict[_Class, _Flows]:
        merged: dict[_Class, _Flows] = defaultdict(dict)
        for (address, acks), flows in items.items():
            merged[self._first_of_rack(address), acks].update(flows)
        return merged

    def _first_of_rack(self, address: int) -> int:
        """A rack's hosts are reached by the same paths, so its first one can stand for all."""
        rack = self.rack_of(address)
        return self.fabric.racks[rack][0].address if rack else address

    def _pack_anew(self, destinations: list[_Destination]) -> dict[Key, Shares]:
        each = (
            plain.Destination(flows, dict(hops.weights), self._delta * hops.slowest)
            for address, flows in destinations
            if (rack := self.rack_of(address)) and (hops := self._links.to(rack))
        )
        return plain.localflow(each, self.options.policy)

    def _sets(self, addresses: Iterable[int]) -> list[_Set]:
        """Those with the least choice of next hops go first, and the rest fill in."""
        sets: dict[tuple[NextHops, float], list[int]] = defaultdict(list)
        by_rack: dict[str, list[int]] = {}
        for number, host in enumerate(map(self.fabric.host_by_address.get, addresses)):
            if host is None:
                continue
            if (rack := host.switch) not in by_rack:
                hops = self._links.to(rack)
                by_rack[rack] = sets[hops, self._splitter.resolution(rack)] if hops else []
            by_rack[rack].append(number)
        order = sorted(sets, key=lambda one: (one[0].follows_rates, len(one[0].weights), one))
        return [(*one, sets[one]) for one in order]

    def _pack_steadily(self, destinations: list[_Destination]) -> dict[Key, Shares]:
        sets, previous = self._sets(address for address, _ in destinations), self._placed.shares()
        loads, placed = LinkLoads(self._links.rates), dict[Key, Shares]()
        for left, (hops, resolution, numbers) in enumerate(sets, 1 - len(sets)):
            packer = Packer[Key](
                dict(hops.weights), self._delta * hops.slowest, self.options.policy
            )
            members = [destinations[number][1] for number in numbers]
            placed |= packer.place(members, previous, resolution, loads.excess(hops))
            if left:
                items = (item for flows in members for item in flows.items())
                loads.add(hops, ((rate, placed[key]) for key, (rate, _) in items))
        return placed

    def _pack_in_bulk(self, measured: Measurement, acks: Set[FlowKey]) -> Placement | None:
        """`_pack_steadily` as arrays, or None where there are too few flows for that to pay."""
        if len(measured.flows) < FLOWS_FOR_BULK or measured.destinations or self._metaflows.rules:
            return None
        target_of = self._first_of_rack if self.options.target == "rack" else None
        flows, addresses = read_flows(measured.flows, acks, self._placed, self._splits, target_of)
        sets = self._sets(addresses)
        if len(flows.rates) < FLOWS_FOR_BULK * len(sets) / 2:
            return None
        loads, placement = LinkLoads(self._links.rates), Placement({}, {}, {})
        for left, (hops, resolution, numbers) in enumerate(sets, 1 - len(sets)):
            packer = BulkPacker(dict(hops.weights), self._delta * hops.slowest, self.options.policy)
            members = flows.of(numbers)
            placed, order = packer.place_all(members, self._placed, resolution, loads.excess(hops))
            record(members, placed, order, placement)
            if left:
                loads.add(hops, zip(members.rates.tolist(), shares_by_flow(placed), strict=True))
        return placement

    def _plan(self, measured: Measurement) -> Plan:
        """The rules for the placement, which is then corrected to what they really give."""
        pinned, split, of_metaflows = self._placed
        for key, shares in of_metaflows.items():
            self._metaflows.place(key, shares)
        flows = pinned | self._splitter.rules(split, measured)
        metaflows = dict(self._metaflows.rules)
        of_metaflows.update({key: WHOLE[rule.port] for key, rule in metaflows.items() if rule.port})
        if 1 in map(len, split.values()):  # too few bits were left to split one
            self._placed = Placement.of(self._placed.shares())
        return Plan(
            groups=self._links.routes.groups,
            group_of=self._links.routes.group_of,
            flows=flows,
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
            for port, share in self._placed.split[key].items():
                weights[rack][port] += share * measured.flows[key]
        flows = {**plan.flows, **dict.fromkeys(split, HASHED)}
        return replace(plan, flows=flows, weights=dict(weights), count_subflows=())
