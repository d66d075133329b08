"""HULA (Katta et al., SOSR 2016). The control plane routes the probes, and starts them."""

from collections.abc import Mapping

from flowloom.control import (
    Entry,
    LocalScheduler,
    Measurement,
    Needs,
    Parameters,
    Period,
    Plan,
    Probe,
    bitmap,
    load_entries,
)

_GAP, _PERIOD = 100e-6, 200e-6  # the paper's
_PROBE_BITS, _MOST_OF_A_LINK = 8 * 60, 0.01


class HulaOptions(Parameters):
    gap: Period | None = None  # the pause that ends a flowlet
    period: Period | None = None  # between a leaf's probes


class Hula(LocalScheduler):
    program = "hula.p4"
    Options = HulaOptions
    options: HulaOptions

    def setup(self) -> None:
        affordable = len(self.fabric.racks) * _PROBE_BITS / (_MOST_OF_A_LINK * self.link_rate)
        self._gap = self.options.gap or self.scale.flowlet_gap(_GAP, self.fabric.is_roce)
        self._period = self.options.period or max(self.scale.on_p4_clock(2, _PERIOD), affordable)

    def needs(self) -> Needs:
        return Needs(flowlet_gap=self._gap)

    def derived(self) -> Mapping[str, float]:
        return {"gap": self._gap, "period": self._period}

    def step(self, measured: Measurement) -> Plan:
        leaves = self.fabric.rack_index
        groups: dict[tuple[int, ...], int] = {(): 0}
        routes = []
        for rack, leaf in leaves.items():
            arguments = {
                "next_hops": bitmap(self.paths.next_hops(self.switch, rack)),
                "group": groups.setdefault(self._ports_further_from(rack), len(groups)),
                "microseconds": round(1e6 * self._period),
            }
            routes.append(Entry("spread", arguments, match={"leaf": leaf}))
        addresses = [
            Entry("to_leaf", {"leaf": leaf}, match={"address": prefix})
            for rack, leaf in leaves.items()
            for prefix in self.fabric.rack_prefixes[rack]
        ]
        loads = load_entries(self.fabric, self.switch, window=2 * self._period)
        own = [leaves[self.switch]] if self.switch in leaves else []
        return Plan(
            tables={"probe_routes": routes, "leaves": addresses, **loads},
            multicast={group: ports for ports, group in groups.items() if group},
            probes=[Probe({"leaf": leaf}, self._period) for leaf in own],
        )

    def _ports_further_from(self, rack: str) -> tuple[int, ...]:
        """On a Clos fabric this is the paper's rule: from below to all others, from above down."""
        own = self.paths.distance(self.switch, rack)
        ports = self.fabric.fabric_ports(self.switch).items()
        return tuple(n for n, port in ports if self.paths.distance(port.peer, rack) > own)
