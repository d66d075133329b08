"""What is said beside a run's table, on the terminal and in the report."""

import re
from collections.abc import Iterator

from flowloom.base.scale import LINUX_MIN_RTO, REAL_LATENCY
from flowloom.base.units import format_rate, format_size, format_time
from flowloom.engines.interface import DEFAULT_QUEUE
from flowloom.engines.transport import transport_of
from flowloom.study.measuring.metrics import Row
from flowloom.study.measuring.seeds import results_by_seed
from flowloom.study.showing import doubts
from flowloom.study.storing.columns import censored

_HOSTS = {"paper": "Reno without SACK, duplicate-ACK threshold 10", "reno": "Reno, Linux defaults"}
_REFUSALS = {
    "too_long": "were too long for their host's link",
    "unreadable_at_host": "reached a host that could not read them as IPv4",
}


def in_all_seeds(result: Row, count: float) -> int:
    """A count of a result that holds means."""
    seeds: int = result.get("seeds", 1)
    return round(count * seeds)


def describe_optimum(optimum: Row) -> str:
    shortest, any_path = optimum["shortest_paths_bps"], optimum["all_paths_bps"]
    known = f"{format_rate(shortest)} on shortest paths, " if shortest is not None else ""
    if any_path is not None:
        return f"Upper bound on goodput: {known}{format_rate(any_path)} on all paths."
    return (
        f"Upper bound on goodput: {known}{format_rate(optimum['bound_bps'])} from the capacity of "
        "the host links and rack uplinks. The linear program (LP) for all paths is skipped at "
        "this size; --optimum full solves larger ones."
    )


def describe_least_peak(summary: Row) -> Iterator[str]:
    if "least_peak_utilisation" not in (optimum := summary.get("optimum") or {}):
        return
    least, shortest = optimum["least_peak_utilisation"], optimum["least_peak_on_shortest_paths"]
    on_shortest = "" if shortest is None else f" On shortest paths, the least is {shortest:.1%}."
    if least is None:
        yield (
            "The least load on the busiest link is unknown: some traffic has no path, or the "
            f"linear program is larger than --optimum allows.{on_shortest}"
        )
        return
    each = [one for one in optimum.get("least_peak_by_matrix", ()) if one is not None]
    which = "the mean matrix" if "least_peak_by_matrix" in optimum else "the matrix"
    yield (
        f"The best routing of {which} leaves its busiest link at {least:.1%}"
        + (f", and of single ones at {min(each):.1%} to {max(each):.1%}." if each else ".")
        + (on_shortest if shortest and shortest > 1.001 * least else "")
        + " No scheme can carry that; lower --scale." * (least > 1)
    )


def _link_rates(summary: Row) -> str:
    """An older run has only its fastest host's."""
    if not summary["rate_bps"]:
        return "unshaped"
    rates = summary.get("link_rates_bps") or [summary["rate_bps"]]
    return " to ".join(dict.fromkeys(map(format_rate, rates)))


def describe_conditions(summary: Row) -> str:
    hosts, links = str(_HOSTS.get(summary["tcp"], summary["tcp"])), _link_rates(summary)
    if (min_rto := summary.get("min_rto_s") or LINUX_MIN_RTO) != LINUX_MIN_RTO:
        hosts = f"{hosts.removesuffix(', Linux defaults')}, minimum RTO {format_time(min_rto)}"
    transport = transport_of(summary["tcp"])
    if transport.mtu:
        links += f", MTU {summary['mtu']:,}"
    queue = summary.get("queue", DEFAULT_QUEUE)
    if buffer := summary.get("buffer_bytes"):
        size = format_size(buffer) if buffer % 2**20 else f"{buffer >> 20} MiB"
        links += f", shared buffers of {size}" * (summary["engine"] != "flow")
    elif transport.queue or (queue != DEFAULT_QUEUE and summary["engine"] != "flow"):
        links += f", queues of {queue:,} packets"
    if summary.get("mark_depth") and not buffer:
        links += f", ECN threshold {summary['mark_depth']:,}"
    where = "Switch" if summary["engine"] == "lab" else "Engine"
    return (
        f"Hosts: {'max-min fair' if summary['engine'] == 'flow' else hosts}. Links: {links}, "
        f"{format_time(summary['rtt_s'])} base RTT. {where}: {summary[where.lower()]}."
    )


def describe_seeds(summary: Row) -> Iterator[str]:
    if (count := summary.get("seeds", 1)) > 1:
        yield (
            f"Figures are means over seeds {summary['seed']} to {summary['seed'] + count - 1}. "
            "Finished is a total, as are the counts in these notes."
        )
    elif len(summary["results"]) > 1:
        yield (
            "This is one seed, so a difference may be chance; --seeds 5 gives confidence intervals."
        )


def describe_load(summary: Row) -> Iterator[str]:
    """Headers, handshakes and ACKs can make it much more than the load that was asked for."""
    result = summary["results"][0]
    if result.get("unfinished_bytes_fraction") is not None and result.get("wire_load"):
        uplinks = result["uplink_load"]
        also = "" if uplinks is None else f", and {uplinks:.0%} of their racks' uplinks"
        without = ", without ACKs or handshakes" if summary["engine"] == "flow" else ""
        yield (
            f"Load on the wire under {result['scheduler']}{without}: "
            f"{result['wire_load']:.0%} of the senders' links{also}."
        )


def _missing_flows(result: Row) -> str:
    if "flows_unfinished" not in result:
        return "some flows may not have finished"
    flows, unfinished, waiting = (
        in_all_seeds(result, result[key]) for key in ("flows", "flows_unfinished", "flows_waiting")
    )
    counts = {"did not finish": unfinished, "still waited for others": waiting}
    what = " and ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    share = result["unfinished_bytes_fraction"]
    return f"of {flows:,} flows, {what}, with {100 * share:.3g}% of the bytes"


def _on_missing_flows(results: list[Row]) -> Iterator[str]:
    if late := in_all_seeds(results[0], results[0].get("flows_late", 0)):
        yield f"Flows that start after the run's end, and were not run: {late:,}. Raise --duration."
    if in_doubt := list(filter(censored, results)):
        yield from (f"{result['scheduler']}: {_missing_flows(result)}." for result in in_doubt)
        advice = doubts.advice_on_unfinished(in_doubt)
        if any(result.get("finished_seeds") for result in in_doubt):
            advice = f"A count like 1 of 8 is of the seeds that have the figure. {advice}"
        yield f"* Completion times leave those flows out, so they name no winner. {advice}"


def _on_control(result: Row) -> Iterator[str]:
    control = result["control"]
    steps, overruns, refused = (
        in_all_seeds(result, control[key]) for key in ("steps", "overruns", "failed_updates")
    )
    for fault, times in control.get("faults", {}).items():
        yield f"{fault} ({in_all_seeds(result, times):,} times); those packets went by ECMP."
    if left_out := in_all_seeds(result, control.get("rules_left_out", 0)):
        yield f"a switch's table was full, and left out {left_out:,} rules; those flows used ECMP."
    if overruns:
        yield f"{overruns} of {steps} control-loop steps overran the interval."
    if refused:
        yield f"the switches refused {refused:,} table updates."


def _without_a_path(result: Row) -> int:
    return in_all_seeds(result, result["flows_unreachable"] + result.get("endless_unreachable", 0))


def _on_losses(result: Row) -> Iterator[str]:
    drops = {key: in_all_seeds(result, count) for key, count in result["switch_drops"].items()}
    for reason, words in _REFUSALS.items():
        if count := drops.pop(reason, 0):
            yield f"{count:,} frames {words}; the P4 program must take its own headers off."
    if count := drops.get("lost_in_silence", 0):
        yield f"silent link failures dropped {count:,} packets."
    by_switches = list(doubts.on_switch_drops([result]))
    if result["goodput_bps"]:
        yield from by_switches
    elif by_switches:
        yield f"nothing arrived. {by_switches[0].capitalize()}"
    elif result["switch_drops"] or _without_a_path(result):
        yield "nothing arrived."
    else:
        yield (
            "nothing arrived after the warm-up, and no switch counted a drop. Either the run is "
            "too short or its warm-up too long, or the P4 program drops or corrupts packets itself."
        )


def _on_dead_links(summary: Row) -> Iterator[str]:
    for result in summary["results"]:
        if count := in_all_seeds(result, result.get("lost_on_dead_links") or 0):
            yield f"{result['scheduler']}: {count:,} packets were lost on links that were down."
    has_losses = any(result.get("lost_on_dead_links") for result in summary["results"])
    if has_losses and any(re.search(r"@0\w*(:down)?$", text) for text in summary["fail"]):
        yield (
            "A link that fails @0s still gets traffic until routing converges. Leave out @0s to "
            "have it down before the run."
        )


def _on_times(summary: Row) -> Iterator[str]:
    results = summary["results"]
    if count := in_all_seeds(results[0], results[0].get("flows_in_warmup", 0)):
        yield (
            f"Completion times leave out {count:,} flows that began in the warm-up; "
            "--warmup-flows counted keeps them."
        )
    yield from doubts.on_nominal_load([[result] for result in results])
    intervals = {result["scheduler"]: result["control"].get("interval_s") for result in results}
    yield from (on_steps := list(doubts.on_controller(intervals)))
    latency = summary.get("latency_s")
    is_relied_on = any(intervals.values()) or any(r.get("lost_on_dead_links") for r in results)
    if not on_steps and is_relied_on and latency is not None and latency < REAL_LATENCY:
        yield (
            f"The controller's latency is {format_time(latency)}, where a real one needs about "
            f"{format_time(REAL_LATENCY)}. --controller real uses realistic timing."
        )


def notes(summary: Row) -> Iterator[str]:
    yield from describe_least_peak(summary)
    if any(job.get("merged") for job in summary["results"][0].get("collectives", ())):
        yield "Steps that are alike were merged, so one flow stands for many messages."
    for name, seeds in results_by_seed(summary).items():
        yield from (f"{name}: {one}" for one in doubts.on_extrapolation(list(seeds.values())))
    yield from describe_load(summary)
    yield from describe_seeds(summary)
    yield from _on_missing_flows(summary["results"])
    yield from _on_times(summary)
    yield from _on_dead_links(summary)
    for result in summary["results"]:
        name = result["scheduler"]
        for doubt in (doubts.on_steering, doubts.on_outliers, doubts.on_stalls, doubts.on_deadlock):
            yield from (f"{name}: {remark}" for remark in doubt([result]))
        if result["fell_behind"] and summary["rate_bps"] is not None:
            yield (
                f"{name}: the machine fell behind ({result['cpu_busy']:.0%} busy), so this result "
                "may measure it rather than the scheduler; lower --rate."
            )
        if (result["nonblocking_fraction"] or 0) >= 1.005:
            yield (
                f"{name}: its goodput exceeds the non-blocking switch's, which assumes max-min "
                "fair sharing and so is not an upper bound."
            )
        if (cost := result.get("network_cost")) and cost["lower_bound"]:
            yield (
                f"{name}: network cost {cost['cost'] / cost['lower_bound']:.2f} times its lower "
                f"bound (duality gap {cost['duality_gap']:.1%})."
            )
        yield from (f"{name}: {remark}" for remark in _on_control(result))
        yield from (f"{name}: {remark}" for remark in _on_losses(result))
        if unreachable := _without_a_path(result):
            yield f"{name}: {unreachable:,} flows were left without a path."
