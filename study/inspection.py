"""How a topology and its traffic were read."""

from flowloom.base.units import format_rate, format_size, format_time
from flowloom.study.metrics import Row
from flowloom.study.scenario import Scenario
from flowloom.topo.generators import load_fabric
from flowloom.traffic.workload import Workload


def inspect_inputs(scenario: Scenario, with_traffic: bool) -> Row:
    fabric = load_fabric(scenario.topo)
    if isinstance(scenario.rate, float):
        fabric = fabric.scaled_to(scenario.rate)
    facts: Row = {
        "hosts": len(fabric.hosts),
        "switches": len(fabric.switches),
        "links": len(fabric.links),
        "link_rates_bps": sorted({link.rate for link in fabric.links}),
    }
    if with_traffic:
        workload = Workload.parse(*scenario.traffic)
        flows = workload.flows(fabric, scenario.seconds(workload), scenario.seed)
        sizes = [flow.size for flow in flows if flow.size is not None]
        facts |= {
            "flows": len(flows),
            "endless_flows": len(flows) - len(sizes),
            "bytes": sum(sizes) if sizes or not flows else None,
            "mean_flow_bytes": workload.mean_flow_bytes()
            or (sum(sizes) / len(sizes) if sizes else None),
            "last_start_s": flows[-1].start if flows else None,
        }
    return facts


def describe(facts: Row) -> str:
    rates = ", ".join(map(format_rate, facts["link_rates_bps"]))
    counts = ", ".join(f"{facts[kind]:,} {kind}" for kind in ("hosts", "switches", "links"))
    lines = [f"{counts} ({rates})"]
    if "flows" in facts:
        parts = [f"{facts['flows']:,} flows"]
        if facts["endless_flows"]:
            parts.append(f"{facts['endless_flows']:,} of them without end")
        if facts["bytes"]:
            mean = format_size(facts["mean_flow_bytes"])
            parts.append(f"{format_size(facts['bytes'])} in all, {mean} on average")
        if facts["last_start_s"]:
            parts.append(f"the last starts at {format_time(facts['last_start_s'])}")
        lines.append(", ".join(parts))
    return "\n".join(lines)
