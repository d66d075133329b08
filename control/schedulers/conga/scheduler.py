"""CONGA (Alizadeh et al., SIGCOMM 2014). The control plane only tells each leaf who is where."""

from collections.abc import Mapping

from flowloom.control import (
    BadInputError,
    Entry,
    LocalScheduler,
    Measurement,
    Needs,
    Parameters,
    Period,
    Plan,
    load_entries,
)

_MOST_UPLINKS, _MOST_LEAVES = 16, 1024  # as in conga.p4
_GAP, _WINDOW, _GAPS_UNTIL_STALE = 500e-6, 160e-6, 20  # the paper's (section 3.6)


class CongaOptions(Parameters):
    gap: Period | None = None  # the pause that ends a flowlet
    window: Period | None = None  # over which a link's load is measured: the paper's τ


class Conga(LocalScheduler):
    program = "conga.p4"
    Options = CongaOptions
    options: CongaOptions

    def setup(self) -> None:
        racks = self.fabric.racks
        most = max(len(self.fabric.fabric_ports(rack)) for rack in racks)
        if most > _MOST_UPLINKS or len(racks) > _MOST_LEAVES:
            raise BadInputError(
                f"conga holds {_MOST_LEAVES:,} leaves of {_MOST_UPLINKS} uplinks, and the fabric "
                f"has {len(racks):,} of up to {most}; use a smaller one"
            )
        self._gap = self.options.gap or self.scale.flowlet_gap(_GAP, self.fabric.is_roce)
        self._window = self.options.window or self.scale.on_p4_clock(2, _WINDOW)
        # An uplink keeps its number through failures.
        self._uplinks = list(self.fabric.fabric_ports(self.switch))

    def needs(self) -> Needs:
        return Needs(flowlet_gap=self._gap)

    def derived(self) -> Mapping[str, float]:
        return {"gap": self._gap, "window": self._window}

    def step(self, measured: Measurement) -> Plan:
        tables = load_entries(self.fabric, self.switch, self._window)
        if self.switch in self.fabric.racks:
            tables["leaves"] = self._other_leaves()
            tables["uplinks"] = [
                Entry("tag", {"uplink": uplink}, match={"port": port})
                for uplink, port in enumerate(self._uplinks)
            ]
        return Plan(tables=tables)

    def _other_leaves(self) -> list[Entry]:
        own = {
            "uplinks": int.from_bytes(bytes(self._uplinks), "little"),
            "stale": min(round(1e6 * _GAPS_UNTIL_STALE * self._gap), 2**29),
        }
        return [
            Entry("from_or_to_leaf", {"leaf": number, **own}, match={"address": prefix})
            for rack, number in self.fabric.rack_index.items()
            if rack != self.switch
            for prefix in self.fabric.rack_prefixes[rack]
        ]
