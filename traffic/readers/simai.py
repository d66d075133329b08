"""SimAI's workloads, as AICB writes them: a row for each layer of one pipeline stage."""

import re
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import Line, blaming, read_text, table_lines, whole_number
from flowloom.traffic.jobs.exchange import Exchange, Operation
from flowloom.traffic.jobs.sequences import Background, Item

_TENSOR = "model_parallel_npu_group"
_OPERATIONS: dict[str, Operation] = {
    **{"ALLREDUCE": "allreduce", "ALLGATHER": "allgather", "ALLTOALL": "alltoall"},
    **{"REDUCESCATTER": "reducescatter"},
}
_GROUPS = {"_DP_EP": "experts' data", "_EP": "expert"}
_COLUMNS = 12


class SimAiWorkload(NamedTuple):
    gpus: int | None
    tensor: int
    experts: int
    stages: int
    rows: int
    forward: list[Item]
    backward: list[Item]
    update: float  # seconds


def is_simai(opening: str) -> bool:
    return re.search(rf"(?i){_TENSOR}", opening[:2000]) is not None


def _exchanges(name: str, size: str, group: str) -> list[Exchange]:
    count = whole_number(size, "a count of bytes")
    if (name := name.upper()) == "NONE":
        return []
    suffix = next((one for one in _GROUPS if name.endswith(one)), "")
    if (operation := _OPERATIONS.get(name.removesuffix(suffix))) is None:
        raise unknown("collective", name, ["NONE", *_OPERATIONS, "any of those with _EP or _DP_EP"])
    return [Exchange(operation, count, _GROUPS.get(suffix, group))] if count else []


def _seconds(text: str) -> float:
    return whole_number(text, "a time in nanoseconds") * 1e-9


def _sizes(header: Line, path: Path) -> dict[str, int]:
    """Older files leave out keys, or a key's colon."""
    found = re.findall(r"([a-z_]+):? +(\d+)\b", " ".join(header.cells).lower())
    sizes = {key: whole_number(value, f"a number for {key}") for key, value in found}
    for key in (
        key for key in (_TENSOR, "ep", "pp", "all_gpus") if sizes.get(key, key != _TENSOR) < 1
    ):
        raise ValueError(f"{key} must be 1 or more; fix the header")
    name_unused(path, (key for key in ("checkpoints", "checkpoint_initiates") if sizes.get(key)))
    if sizes.get("pp", 1) > 1:
        assume(
            f"{path}: its rows have no pipeline, so each of its {sizes['pp']} stages runs them "
            "alone, without pp_comm or a bubble; --traffic training has both"
        )
    return sizes


def read_simai(path: Path) -> SimAiWorkload:
    lines = list(table_lines(read_text(path)))
    at = next(
        n for n, line in enumerate([*lines, None]) if not line or is_simai(" ".join(line.cells))
    )
    if len(lines) < at + 3:
        raise BadInputError(f"{path} has no rows; add their count, and then the rows")
    header, count, *rows = lines[at:]
    with blaming(f"{path}:{header.number}"):
        sizes = _sizes(header, path)
    with blaming(f"{path}:{count.number}"):
        if whole_number(" ".join(count.cells), "the count of rows") != len(rows):
            raise ValueError(f"the file has {len(rows):,} rows; correct this count")
    forward, backward, update = list[Item](), list[list[Item]](), 0.0
    for number, cells in rows:
        with blaming(f"{path}:{number}"):
            if len(cells) != _COLUMNS:
                raise ValueError(f"the row has {len(cells)} of {_COLUMNS} columns; fix it")
            forward += [_seconds(cells[2]), *_exchanges(cells[3], cells[4], "tensor")]
            of_inputs: list[Item] = [_seconds(cells[5]), *_exchanges(cells[6], cells[7], "tensor")]
            of_weights = map(Background, _exchanges(cells[9], cells[10], "data"))
            backward.append([*of_inputs, _seconds(cells[8]), *of_weights])
            update += _seconds(cells[11])
    groups = sizes[_TENSOR], sizes.get("ep", 1), sizes.get("pp", 1)
    back = [item for items in reversed(backward) for item in items]
    return SimAiWorkload(sizes.get("all_gpus"), *groups, len(rows), forward, back, update)
