"""How a topology and its traffic were read."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from flowloom.base.notes import assume
from flowloom.base.units import format_rate, format_size, format_time
from flowloom.engines.links import fabric_in_use
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.metrics import Row
from flowloom.topo.generators import load_fabric
from flowloom.traffic.jobs.traces import TraceJob

_MOST_JOBS = 8


def _stated(values: NDArray[np.float64]) -> list[float]:
    return sorted(set(values[~np.isnan(values)].tolist()))


def inspect_inputs(scenario: Scenario, with_traffic: bool) -> Row:
    fabric = fabric_in_use(load_fabric(scenario.topo), scenario.engine_options)
    if isinstance(scenario.rate, float):
        fabric = fabric.scaled_to(scenario.rate)
    is_cable = ~fabric.wiring.is_inside_host
    facts: Row = {
        "hosts": len(fabric.hosts),
        "switches": len(fabric.switches) - len(fabric.nics),
        "links": len(fabric.links) - len(fabric.nics),
        "link_rates_bps": _stated(fabric.wiring.rates[is_cable]),
        "link_delays_s": _stated(fabric.link_delays[is_cable]),
        "link_queues_packets": list(map(int, _stated(fabric.link_queues))),
    }
    more = {"hosts_with_several_links": len(fabric.nics), "servers": len(fabric.servers)}
    facts |= {name: count for name, count in more.items() if count}
    if with_traffic:
        workload = scenario.model_copy(update={"engine": "flow"}).workload()
        if traces := [one for one in workload.sources if isinstance(one, TraceJob)]:
            facts["traces"] = [{"format": one.name, **one.facts()} for one in traces]
        needed = sum(one.jobs * (one.rank_count(0, fabric) or 0) for one in traces)
        if needed > len(fabric.hosts) and "topo" not in scenario.model_fields_set:
            assume(f"give a --topo of {needed:,} hosts or more to see its flows too")
            return facts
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
        if flows.graph.jobs:
            facts["jobs"] = [
                {
                    "name": job.name,
                    "ranks": job.ranks,
                    "iterations": job.iterations,
                    "merged": job.is_merged,
                }
                for job in flows.graph.jobs
            ]
    return facts


def _span(values: list[float], show: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(map(show, (values[0], values[-1]))))


def _counted(fact: tuple[str, float]) -> str:
    key, value = fact
    if key in ("bytes_sent", "compute_s"):
        return (
            f"{format_size(value)} sent"
            if key == "bytes_sent"
            else f"{format_time(value)} of computation"
        )
    return f"{key}={value}" if key in ("tp", "ep", "pp") else f"{value:,} {key}"


def describe(facts: Row) -> str:
    rates = ", ".join(map(format_rate, facts["link_rates_bps"]))
    counts = ", ".join(f"{facts[kind]:,} {kind}" for kind in ("hosts", "switches", "links"))
    lines = [f"{counts} ({rates})"]
    if delays := facts.get("link_delays_s"):
        lines[0] += f", delays of {_span(delays, format_time)}"
    if queues := facts.get("link_queues_packets"):
        lines[0] += f", queues of {_span(queues, '{:,}'.format)} packets"
    for name in (name for name in ("servers", "hosts_with_several_links") if name in facts):
        lines[0] += f", {facts[name]:,} {name.replace('_', ' ')}"
    for trace in facts.get("traces", ()):
        lines.append(f"{trace['format']}: {', '.join(map(_counted, list(trace.items())[1:]))}")
    for number, job in enumerate(facts.get("jobs", ())[:_MOST_JOBS], 1):
        iterations = f", {job['iterations']:,} iterations" * (job["iterations"] > 1)
        merged = "; the flow engine merges its steps" * job["merged"]
        lines.append(f"Job {number}: {job['name']} on {job['ranks']:,} ranks{iterations}{merged}")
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
