"""The whole control plane of one run, without its I/O: what every switch's tables should hold."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import VIRTUAL_PORTS, Learn, Metaflow
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.own import own_tables
from flowloom.control.entries.routes import (
    ecmp_groups,
    host_port_entries,
    require_a_route_per_host,
    route_entries,
    weighted_entries,
)
from flowloom.control.entries.rules import (
    flow_entries,
    hash_seed,
    metaflow_entries,
    settings_entries,
)
from flowloom.control.entries.steering import remapped_entries, steering_port_entries
from flowloom.control.entries.tables import CLONE_SESSIONS, MULTICAST_GROUPS, Entries, Tables
from flowloom.control.entries.wiring import wiring_entries
from flowloom.control.plan import FlowRule, MetaflowRule, Needs, Plan
from flowloom.control.scheduler import Context
from flowloom.control.stepping.choice import Balancer as Balancer
from flowloom.control.stepping.choice import Choice as Choice
from flowloom.control.stepping.choice import SchedulerClass as SchedulerClass
from flowloom.control.stepping.choice import merged
from flowloom.control.stepping.cost import GROUPS, SwitchLedger
from flowloom.control.stepping.draining import drain_order
from flowloom.control.stepping.guard import is_ours
from flowloom.control.stepping.loop import Loop, Sample
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop, Paths

_NO_PLAN, _NO_NEEDS = Plan(), Needs()


class _View(NamedTuple):
    """The fabric as routing knows it."""

    cables: Fabric  # with the drained links down
    paths: Paths  # with each LAG as one link

    @classmethod
    def of(cls, cables: Fabric) -> "_View":
        return cls(cables, Paths(cables.bundled))


def _first_entries(table: str, entries: Entries, size: int) -> Entries:
    """Half of a weighted group would give its first ports their own share and ECMP's too."""
    *kept, (cut, _) = itertools.islice(entries.items(), size + 1)
    return {key: one for key, one in kept if table != "weighted_groups" or key[0][0] != cut[0][0]}


class ControlPlane:
    def __init__(self, choice: Choice, fabric: Fabric, context: Context, limits: Limits) -> None:
        """`context.table_sizes` may give some tables fewer entries than the program has."""
        limits = limits.within(context.table_sizes)
        limits.check(fabric)
        if fabric.lags and not limits.has_rules:
            raise BadInputError(
                f"{choice.spec} watches single ports, and would see only the first member of each "
                "LAG; give those links as parallel ones, without lag"
            )
        self._limits, self.table_sizes = limits, limits.table_sizes
        self.rules_left_out = 0  # the most that one full table has had no room for
        self.ledger = SwitchLedger()
        self.fabric = fabric  # with every link at the rate that it is known to have
        self.drained: frozenset[int] = frozenset()  # links
        self._view = _View.of(fabric)
        self._behind: dict[str, _View] = {}  # the switches that have yet to follow a drain
        self.paths = paths = self._view.paths
        self.marking = choice.marking(paths, context)
        self._context = context = replace(
            context, marking=self.marking, table_sizes=self.table_sizes
        )
        # Named even while they are empty, so that what an earlier controller left is found.
        own = [table.preamble.alias for table in own_tables(limits)] if choice.program else []
        own += [] if limits.has_rules else [MULTICAST_GROUPS, CLONE_SESSIONS]
        self._own_and_empty: dict[str, Entries] = {name: {} for name in own}
        self.can_probe = bool(limits.probe_fields)
        self._is_ours = all(is_ours(kind) for kind, _ in choice.parts)
        # An edit of the shared program may choose ports in ways that it does not count.
        is_edited = limits.has_rules and choice.program is not None and not self._is_ours
        can_measure = "steering_ports" in self.table_sizes and not is_edited
        self.measures_steering = context.measures_steering and can_measure
        self._first_groups: dict[str, dict[int, bytes]] = {}
        link_loads: dict[Hop, float] = {}
        self.loops = [
            Loop(scheduler, limits.table_sizes, link_loads, limits, switches, self.ledger)
            for part in range(len(choice.parts))
            for scheduler, switches in choice.instances(part, paths, context)
        ]
        self._loops_of: dict[str, list[Loop]] = {switch: [] for switch in fabric.switches}
        for loop in self.loops:
            loop.step_early(0.0)
            for switch in loop.switches:
                self._loops_of[switch].append(loop)
        self._routing: dict[str, tuple[object, Tables]] = {}
        self.mice_by_host = any(loop.needs.mice_by_host for loop in self.loops)
        if self.mice_by_host:
            require_a_route_per_host(fabric, limits)

    def loops_of(self, switch: str) -> Sequence[Loop]:
        return self._loops_of[switch]

    def learner(self, switch: str) -> Loop | None:
        """The loop that wants this switch's digests."""
        loops = self._loops_of[switch]
        return next((loop for loop in loops if loop.needs.learn != Learn.NOTHING), None)

    def hear(self, time: float, switch: str, samples: Sequence[Sample]) -> list[str]:
        """Of the program's own digests. Returns the switches whose plans may have changed."""
        stepping = [loop for loop in self._loops_of[switch] if loop.hear(switch, samples)]
        for loop in stepping:
            loop.step_early(time)
        return [name for loop in stepping for name in loop.switches]

    def probes(self, switch: str) -> list[tuple[bytes, float]]:
        """Each frame that the switch is to be handed, and its period."""
        return [probe for loop in self._loops_of[switch] for probe in loop.probes.get(switch, ())]

    def change_links(self, time: float, rates: Mapping[int, float]) -> None:
        """Every switch follows at once, also where a drain was under way."""
        self.fabric = self.fabric.with_rates(rates)
        self._look_again()
        self._follow(time, self.fabric.switches)

    def _look_again(self) -> None:
        self._view = _View.of(self.fabric.with_rates(dict.fromkeys(self.drained, 0.0)))
        self.paths = self._view.paths

    def _follow(self, time: float, switches: Sequence[str]) -> list[str]:
        """Returns the switches whose tables may have changed."""
        for switch in switches:
            self._behind.pop(switch, None)
            self._routing.pop(switch, None)
        asked = {loop for switch in switches for loop in self._loops_of[switch]}
        loops = [one for one in self.loops if one in asked and one.scheduler.paths != self.paths]
        for loop in loops:
            loop.scheduler.paths = self.paths
            loop.step_early(time)
        return list(dict.fromkeys([*switches, *(name for one in loops for name in one.switches)]))

    def drain(
        self, clock: Callable[[], float], links: Collection[int], is_drained: bool = True
    ) -> Iterator[list[str]]:
        """Moves traffic off these links, or back on, in stages. Write the tables of the switches
        that each stage yields, and let their queues empty, before asking for the next. One drain
        must end before another begins."""
        before = self._view
        drained = self.drained.union(links) if is_drained else self.drained.difference(links)
        if drained == self.drained:
            return
        self.drained = drained
        self._look_again()
        self._behind = dict.fromkeys(self.fabric.switches, before)
        ranks = drain_order(before.paths if is_drained else self.paths, links)
        for rank in ranks if is_drained else ranks[::-1]:
            yield self._follow(clock(), rank)

    def paths_of(self, switch: str) -> Paths:
        """Those that its routes follow."""
        return self._behind.get(switch, self._view).paths

    def cables_of(self, switch: str) -> Fabric:
        """The same, with each member of a LAG apart."""
        return self._behind.get(switch, self._view).cables

    def local_addresses(self, switch: str) -> set[int]:
        return {host.address for host in self.paths.fabric.racks.get(switch, ())}

    def plan(self, switch: str) -> Plan:
        return merged(
            [loop.plans.get(switch, _NO_PLAN) for loop in self._loops_of[switch]], _NO_PLAN
        )

    def needs(self, switch: str) -> Needs:
        return merged([loop.needs_at(switch) for loop in self._loops_of[switch]], _NO_NEEDS)

    def tables(self, switch: str) -> Tables:
        plan = self.plan(switch)
        tables = {
            **self._routing_tables(switch, plan),
            **self.rule_tables(switch),
            **self._own_and_empty,
        }
        for loop in self._loops_of[switch]:
            tables.update(own := loop.own_entries.get(switch, {}))
            self.ledger.note_sizes({name: len(entries) for name, entries in own.items()})
        return tables

    def rule_tables(self, switch: str) -> Tables:
        """All that `tables` holds for single flows, destinations and mice."""
        if not self._limits.has_rules:
            return {}
        plan = self.plan(switch)
        flows, metaflows = dict(plan.flows), dict(plan.metaflows)
        if learner := self.learner(switch):
            # Whatever has been reported gets a rule, so that it is counted and not reported again.
            meter = learner.meters[switch]
            self.rules_left_out = max(self.rules_left_out, len(meter.turned_away))
            # Those come last, so that a full table keeps the planned rules.
            flows |= dict.fromkeys([key for key in meter.flows if key not in flows], FlowRule())
            for address in meter.destinations.keys() - {key.dst for key in metaflows}:
                metaflows[Metaflow(address)] = MetaflowRule()
        paths = self.paths_of(switch)
        ports = paths.fabric.ports[switch]
        live = {n for n, port in ports.items() if port.rate} if flows or metaflows else set()
        tables = {
            **flow_entries(flows, live),
            **metaflow_entries(metaflows, live),
            "weighted_groups": weighted_entries(paths, switch, plan, self.mice_by_host),
        }
        self.rules_left_out = max(self.rules_left_out, plan.left_out)
        # What does not fit is left to the next most specific rule, or to the port group.
        for name, entries in tables.items():
            if len(entries) > (size := self.table_sizes[name]):
                tables[name] = _first_entries(name, entries, size)
                self.rules_left_out = max(self.rules_left_out, len(entries) - len(tables[name]))
        self.ledger.note_sizes({name: len(entries) for name, entries in tables.items()})
        return tables

    def untouched_groups(self, switch: str, plan: Plan) -> Mapping[int, bytes]:
        """Its port groups as the plain hash would have them. Dahu's begin even, over ports of its
        own choice; any other scheme's are held against ECMP's."""
        if not self._is_ours:
            return ecmp_groups(self.paths_of(switch), switch)[0]
        first = self._first_groups.setdefault(switch, {})
        for group in plan.groups.keys() - first.keys():
            first[group] = plan.groups[group]
        return first

    def _steering_tables(self, switch: str, plan: Plan) -> Tables:
        if not self.measures_steering:
            return {}
        tables = {"steering_ports": steering_port_entries(self.paths.fabric, switch)}
        if plan.groups and "remapped_ports" in self.table_sizes:
            untouched = self.untouched_groups(switch, plan)
            tables["remapped_ports"] = remapped_entries(plan.groups, untouched)
        return tables

    def faults(self) -> dict[str, int]:
        """What users' schedulers have done wrong, and how often."""
        return dict(sum((loop.faults for loop in self.loops), Counter[str]()))

    def require_working_schedulers(self) -> None:
        for loop in self.loops:
            loop.require_working()

    def hash_seed(self, switch: str) -> int:
        return hash_seed(switch, self._context.seed)

    def _routing_tables(self, switch: str, plan: Plan) -> Tables:
        """Most steps change only flow rules, so these are kept until their inputs change."""
        inputs = (plan.groups, plan.group_of, plan.detours, plan.weights.keys())
        if switch not in self._routing or self._routing[switch][0] != inputs:
            needs, paths = self.needs(switch), self.paths_of(switch)
            fabric, limits = paths.fabric, self._limits
            routing = route_entries(
                paths, switch, plan, needs.mice_rates, limits, self.mice_by_host
            )
            rows = len(routing[limits.row_tables[0]]) if limits.row_tables else 0
            groups = rows * limits.row_length // VIRTUAL_PORTS
            self.ledger.note_sizes({"routes": len(routing["routes"]), GROUPS: groups})
            has_header = "host_ports" in self.table_sizes and not self._limits.has_rules
            self._routing[switch] = (
                inputs,
                {
                    **settings_entries(needs, self.hash_seed(switch)),
                    **wiring_entries(self.cables_of(switch), switch, needs, limits),
                    **self._steering_tables(switch, plan),
                    **({"host_ports": host_port_entries(fabric, switch)} if has_header else {}),
                    **routing,
                },
            )
        return self._routing[switch][1]
