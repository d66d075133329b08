"""How a topology and its traffic were read."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from flowloom.base.units import format_rate, format_size, format_time
from flowloom.engines.links import fabric_in_use
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.metrics import Row
from flowloom.topo.generators import load_fabric


def _stated(values: NDArray[np.float64]) -> list[float]:
    return sorted(set(values[~np.isnan(values)].tolist()))


def inspect_inputs(scenario: Scenario, with_traffic: bool) -> Row:
    fabric = fabric_in_use(load_fabric(scenario.topo), scenario.engine_options)
    if isinstance(scenario.rate, float):
        fabric = fabric.scaled_to(scenario.rate)
    facts: Row = {
        "hosts": len(fabric.hosts),
        "switches": len(fabric.switches),
        "links": len(fabric.links),
        "link_rates_bps": sorted({link.rate for link in fabric.links}),
        "link_delays_s": _stated(fabric.link_delays),
        "link_queues_packets": list(map(int, _stated(fabric.link_queues))),
    }
    if with_traffic:
        workload = scenario.workload()
        flows = workload.unordered(fabric, scenario.seconds(workload), scenario.seed)
        sizes = flows.rows["size"]
        # In halves, since many large flows could overflow 64 bits.
        total = (int((sizes >> 32).sum()) << 32) + int((sizes & 2**32 - 1).sum())
        finite = int(np.count_nonzero(sizes))
        facts |= {
            "flows": len(flows),
            "endless_flows": len(flows) - finite,
            "udp_flows": int(flows.is_udp.sum()),
            "bytes": total if finite or not flows else None,
            "mean_flow_bytes": workload.mean_flow_bytes() or (total / finite if finite else None),
            "last_start_s": float(flows.rows["start"].max()) if flows else None,
        }
    return facts


def _span(values: list[float], show: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(map(show, (values[0], values[-1]))))


def describe(facts: Row) -> str:
    rates = ", ".join(map(format_rate, facts["link_rates_bps"]))
    counts = ", ".join(f"{facts[kind]:,} {kind}" for kind in ("hosts", "switches", "links"))
    lines = [f"{counts} ({rates})"]
    if delays := facts.get("link_delays_s"):
        lines[0] += f", delays of {_span(delays, format_time)}"
    if queues := facts.get("link_queues_packets"):
        lines[0] += f", queues of {_span(queues, '{:,}'.format)} packets"
    if "flows" in facts:
        parts = [f"{facts['flows']:,} flows"]
        if facts["endless_flows"]:
            parts.append(f"{facts['endless_flows']:,} of them long-lived (no size limit)")
        if facts.get("udp_flows"):
            parts.append(f"{facts['udp_flows']:,} over UDP")
        if facts["bytes"]:
            mean = format_size(facts["mean_flow_bytes"])
            parts.append(f"{format_size(facts['bytes'])} in all, {mean} on average")
        if facts["last_start_s"]:
            parts.append(f"the last starts at {format_time(facts['last_start_s'])}")
        lines.append(", ".join(parts))
    return "\n".join(lines)
