"""An explanation in words and tables, for the terminal and the report."""

from collections.abc import Iterator, Sequence
from heapq import nlargest
from operator import itemgetter
from typing import NamedTuple

from flowloom.base.units import format_size, format_time
from flowloom.study.measuring.metrics import Row

_MOST_ROWS, _MOST_PATHS, _MOST_STAGES = 8, 3, 12
_LEAST_SHARE = 0.01


class Section(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]
    flow: Row | None = None


def _signed(seconds: float) -> str:
    rounded = round(seconds, 10)  # past this is the arithmetic's own error
    return f"{'-' if rounded < 0 else '+'}{format_time(abs(rounded))}" if rounded else "0"


def _label(cause: Row) -> str:
    return f"{cause['part'].capitalize()}{':' * (cause['part'] == 'sending')} {cause['words']}"


def _cause_rows(causes: Sequence[Row]) -> list[list[str]]:
    whole = sum(one["seconds"] for one in causes)
    shown = [one for one in causes[:_MOST_ROWS] if one["seconds"] >= _LEAST_SHARE * whole]
    rows = [(one["seconds"], _label(one)) for one in shown]
    if rest := causes[len(shown) :]:
        rows.append((sum(one["seconds"] for one in rest), "Smaller causes"))
    return [[words, format_time(seconds), f"{seconds / whole:.0%}"] for seconds, words in rows]


def _parts(parts: Row) -> str:
    named = (f"{part} {format_time(seconds)}" for part, seconds in parts.items() if seconds)
    return f"In all: {', '.join(named)}."


def _of_flow(flow: Row, name: str) -> Section:
    size = f"{format_size(flow['bytes'])}, " if flow["bytes"] else ""
    took = f"delivered {format_size(flow['delivered_bytes'])} in {format_time(flow['seconds'])}"
    if flow["finished"]:
        took = f"took {format_time(flow['seconds'])}, a slowdown of {flow['slowdown']:,.2f}"
    elif flow["bytes"]:
        took += ", and did not finish"
    paths = [f"{one['path']} ({one['share']:.0%})" for one in flow["paths"][:_MOST_PATHS]]
    more = f"; {flow['path_count']:,} in all" * (flow["path_count"] > len(paths))
    return Section(
        f"Under {name}, flow {flow['flow']} ({size}{flow['src']}→{flow['dst']}) {took}",
        ["Where the time went", "Time", "Share"],
        _cause_rows(flow["causes"]),
        [_parts(flow["parts"]), *([f"Paths: {'; '.join(paths)}{more}."] if paths else [])],
        flow,
    )


def _of_comparison(found: Row, names: Sequence[str], seed: int) -> Section:
    (first, second), causes = found["seconds"], found["causes"]
    what = "the collective" if found["flows"] is None else "the mean flow"
    took = [
        f"{'over ' * bool(unfinished)}{format_time(seconds)} under {name}"
        for seconds, unfinished, name in zip(
            found["seconds"], found["unfinished"], names, strict=True
        )
    ]
    title = f"In seed {seed}, {what} took {', and '.join(took)}"
    remarks = [
        "One seed may differ by chance; the run's --seeds say whether the difference is real."
    ]
    if found["endless"]:
        title = f"In seed {seed}, this is how the mean flow spent its {format_time(first)}"
        remarks.append(
            "These flows have no end, so the better scheduler has more time for sending."
        )
    elif any(found["unfinished"]):
        remarks.append("Some of it did not finish, and counts only until the run's end.")
    if found["flows"] is not None and found["flows"] < found["of_flows"]:
        remarks.append(
            f"These are {found['flows']:,} flows of {found['of_flows']:,}, drawn at random."
        )
    rows = [
        [
            _label(one) + (f", mostly {one['mostly_at']}" if one["mostly_at"] else ""),
            *map(format_time, one["seconds"]),
            _signed(one["more_s"]),
        ]
        for one in causes
        if max(one["seconds"]) >= _LEAST_SHARE * max(first, second)
    ]
    if len(rows) < len(causes):
        remarks.append("Causes under 1% are not listed.")
    rows.append(["In all", format_time(first), format_time(second), _signed(first - second)])
    return Section(title, ["Where the time went", *names, "Difference"], rows, remarks)


def _of_stages(stages: Sequence[Row]) -> Section:
    shown = sorted(nlargest(_MOST_STAGES, stages, itemgetter("seconds")), key=itemgetter("start_s"))
    rows = [
        [one["doing"], one["where"], format_time(one["start_s"]), format_time(one["seconds"])]
        for one in shown
    ]
    more = f"These are the longest of {len(stages):,} stages; --json has them all."
    header = ["Stage", "Mostly", "From", "Time"]
    return Section("Its critical path, in order", header, rows, [more] * (len(shown) < len(stages)))


def sections(explanation: Row) -> Iterator[Section]:
    names = explanation["schedulers"]
    if comparison := explanation.get("comparison"):
        yield _of_comparison(comparison, names, explanation["seed"])
    if job := explanation.get("collective"):
        seconds, count = format_time(sum(job["parts"].values())), len(job["messages"])
        state = f"took {seconds}" if job["finished"] else f"had not finished after {seconds}"
        what = f"job {job['job']} ({job['name']})" if "job" in job else "the collective"
        yield Section(
            f"Under {names[0]}, {what} {state}",
            ["Along its critical path", "Time", "Share"],
            _cause_rows(job["causes"]),
            [f"{_parts(job['parts'])} Messages on the critical path: {count:,}."],
        )
        if len(stages := job.get("stages", ())) > 1:
            yield _of_stages(stages)
    for flow in explanation["flows"]:
        yield _of_flow(flow, names[0])
