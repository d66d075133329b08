"""The files that a scenario's specs name: to find them beside it, or to copy them elsewhere."""

import re
from collections.abc import Callable
from pathlib import Path

from flowloom.base.spec import is_file_spec, join_spec, parse_file_spec, parse_spec, split_combined
from flowloom.control import schedulers
from flowloom.engines import tcp
from flowloom.topo.generators import GENERATORS
from flowloom.traffic import workload
from flowloom.traffic.arrivals import NAMED_SIZES
from flowloom.traffic.readers.chakra import is_chakra, rank_files

Relocate = Callable[[str, Path], Path]  # from a file's role and path to its new path


def _relocated(spec: str, role: str, change: Relocate) -> str:
    path, values = parse_file_spec(spec)
    return join_spec(change(role, path), values)


def relocate_topology(spec: str, change: Relocate) -> str:
    return _relocated(spec, "topology", change) if is_file_spec(spec, GENERATORS) else spec


def relocate_tcp(spec: str, change: Relocate) -> str:
    return _relocated(spec, "congestion-control", change) if tcp.names_a_file(spec) else spec


def _relocated_file(part: str, role: str, change: Relocate) -> str:
    """A Chakra trace has a file for each rank, and perhaps one of groups."""
    path, values = parse_file_spec(part)
    if not is_chakra(path):
        return _relocated(part, role, change)
    inner = ".et" * (path.suffix == ".gz")
    moved = {own: change(f"{role}.{rank}{inner}", own) for rank, own in rank_files(path).items()}
    if "groups" in values:
        values["groups"] = str(change(f"{role}-groups", Path(values["groups"])))
    return join_spec(moved[path], values)


def relocate_traffic(part: str, number: int, change: Relocate) -> str:
    name: object
    if workload.names_a_file(part):
        name, values = parse_file_spec(part := _relocated_file(part, f"traffic-{number}", change))
    else:
        name, _, values = parse_spec(part, "traffic pattern", workload.PATTERNS)
    if not is_file_spec(values.get("sizes", NAMED_SIZES[0]), NAMED_SIZES):
        return part
    return join_spec(
        name, {**values, "sizes": str(change(f"sizes-{number}", Path(values["sizes"])))}
    )


def _relocate_scheduler(part: str, change: Relocate) -> str:
    path, values = parse_file_spec(part)
    # A user's scheduler may have a `p4` option that means something else.
    if has_program := Path(values.get("p4", "")).suffix in (".p4", ".json"):
        values["p4"] = str(change("program", Path(values["p4"])))
    if has_balancer := Path(values.get("balancer", "")).suffix == ".c":
        values["balancer"] = str(change("scheduler", Path(values["balancer"])))
    if schedulers.names_a_file(part):
        return join_spec(change("scheduler", path), values)
    return join_spec(path, values) if has_program or has_balancer else part


def relocate_schedulers(spec: str, change: Relocate) -> str:
    if not any(map(schedulers.names_a_file, split_combined(spec))) and not re.search(
        "p4=|balancer=", spec
    ):
        return spec
    return "+".join(_relocate_scheduler(part, change) for part in split_combined(spec))
