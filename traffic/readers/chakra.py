"""Chakra's execution traces: a file for each rank, named like `name.0.et`."""

import glob
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import MAX_SMALL_FILE_BYTES, blaming, read_text
from flowloom.traffic.jobs.exchange import Exchange, Operation
from flowloom.traffic.jobs.operations import Does, Op, Trace
from flowloom.traffic.readers.chakra_nodes import Node, read_nodes

_NAME = re.compile(r"(.*?)(\d*)(\.et(?:\.gz)?)")
_METADATA, _LOAD, _STORE, _COMPUTE, _SEND, _RECEIVE, _COLLECTIVE = range(1, 8)
_OPERATIONS: Sequence[Operation] = (
    *("allreduce", "reduce", "allgather", "gather", "scatter", "broadcast", "alltoall"),
    *("reducescatter", "reducescatter", "allreduce"),
)
_BARRIER, _EVERYONE = 9, "0"
_Groups = dict[str, Sequence[int]]


def is_chakra(path: Path) -> bool:
    return _NAME.fullmatch(path.name) is not None


def rank_files(path: Path) -> dict[int, Path]:
    """Those beside this one whose names differ only in the rank."""
    if (own := _NAME.fullmatch(path.name)) is None or not own[2]:
        return {0: path}
    names = (
        _NAME.fullmatch(one.name) for one in path.parent.glob(f"{glob.escape(own[1])}*{own[3]}")
    )
    found = {
        int(one[2]): path.with_name(one[0]) for one in names if one and one[2] and one[1] == own[1]
    }
    return dict(sorted({**found, int(own[2]): path}.items()))


def _missing(path: Path, rank: int, why: str) -> ValueError:
    name = _NAME.sub(rf"\g<1>{rank}\g<3>", path.name, count=1)
    return ValueError(f"{why}, and its file {name} is missing; put it beside the others")


def _checked_groups(groups: object) -> _Groups:
    if isinstance(groups, dict) and all(
        isinstance(own, list)
        and all(type(rank) is int and rank >= 0 for rank in own)
        and len(set(own)) == len(own)
        for own in groups.values()
    ):
        return {str(name): own for name, own in groups.items()}
    raise ValueError('cannot read the groups; write them like {"1": [0, 2]}')


def _groups_in(node: Node) -> _Groups:
    """PyTorch's converter puts a list of them, as JSON, inside a list of one text."""
    found = re.findall(
        r'"pg_name": *"([^"]*)"[^{}]*?"ranks": *(\[[\d, ]*\])', node.inputs.replace("\\", "")
    )
    return _checked_groups({name: json.loads(ranks) for name, ranks in found})


def _number(node: Node, name: str, default: int | None = None) -> int:
    if not isinstance(value := node.attributes.get(name, default), int) or not 0 <= value < 2**60:
        raise ValueError(f"it has no usable {name}; convert the trace with a tool that writes it")
    return value


def _collective(node: Node, rank: int, trace: Trace, path: Path) -> Exchange:
    if (kind := _number(node, "comm_type")) >= len(_OPERATIONS):
        raise ValueError(f"comm_type {kind} is no collective that we know; use 0 to {_BARRIER}")
    name = str(node.attributes.get("pg_name") or _EVERYONE)
    if name not in trace.groups:
        raise ValueError(f"nothing says who is in its group {name[:40]!r}; give groups=FILE.json")
    if (last := max(group := trace.groups[name])) >= trace.ranks:
        raise _missing(path, last, f"its group has rank {last}")
    if rank not in group:
        raise ValueError(f"rank {rank} is not in its group {name[:40]!r}; correct the groups")
    # An all-gather's size is one rank's part, as ASTRA-sim reads it.
    size = 1 if kind == _BARRIER else _number(node, "comm_size")
    return Exchange(
        _OPERATIONS[kind], size * (len(group) if _OPERATIONS[kind] == "allgather" else 1), name
    )


def _operation(node: Node, rank: int, trace: Trace, path: Path) -> Op:
    if node.type in (_SEND, _RECEIVE):
        peer = _number(node, "comm_dst" if node.type == _SEND else "comm_src")
        if peer >= trace.ranks:
            raise _missing(path, peer, f"its peer is rank {peer}")
        does = Does.SEND if node.type == _SEND else Does.RECEIVE
        return Op(
            rank, does, node.id, peer, _number(node, "comm_size"), _number(node, "comm_tag", 0)
        )
    # PyTorch records a collective's call on the CPU as well as its kernel.
    if node.type == _COLLECTIVE and not node.attributes.get("is_cpu_op"):
        return Op(rank, Does.COLLECTIVE, node.id, exchange=_collective(node, rank, trace, path))
    if node.type > _COLLECTIVE:
        raise ValueError(f"its type {node.type} is none that we know; use 0 to {_COLLECTIVE}")
    if node.type in (_LOAD, _STORE):
        assume(f"{path}: a load or a store takes its recorded time, as a computation does")
    if node.type == _COMPUTE and not node.seconds and node.attributes.get("num_ops"):
        assume(f"{path}: a computation without a duration takes no time, whatever its num_ops")
    cpu = int(bool(node.attributes.get("is_cpu_op")))
    return Op(rank, Does.COMPUTE, node.id, cpu=cpu, seconds=node.seconds * (node.type > _METADATA))


def _add_rank(trace: Trace, rank: int, nodes: Sequence[Node], path: Path) -> None:
    index_of: dict[int, int] = {}
    for node in nodes:
        with blaming(f"{trace.places[rank]}{node.id}"):
            if index_of.setdefault(node.id, len(trace.ops)) != len(trace.ops):
                raise ValueError("two nodes have this id; renumber one")
            trace.ops.append(_operation(node, rank, trace, path))
    for node in nodes:
        if not node.waits_for <= index_of.keys():
            assume(f"{path}: dependencies on nodes that are not in the trace are left out")
        trace.requires += [
            (index_of[node.id], index_of[n]) for n in node.waits_for if n in index_of
        ]


def _nodes_by_rank(path: Path, ranks: int | None) -> Mapping[Path, list[Node]]:
    files = rank_files(path)
    if ranks and len(files) == 1:
        return {path: read_nodes(path)}
    for rank in sorted(set(range(ranks or max(files) + 1)) - files.keys()):
        raise BadInputError(f"{path}: {_missing(path, rank, f'the trace has rank {rank}')}")
    if ranks and ranks < len(files):
        raise BadInputError(f"{path} has files for {len(files):,} ranks; leave out ranks=")
    return {file: read_nodes(file) for file in files.values()}


def read_chakra(path: Path, groups: Path | None = None, ranks: int | None = None) -> Trace:
    """With `ranks`, a lone file stands for each of them."""
    by_file = _nodes_by_rank(path, ranks)
    files = list(by_file) * (ranks if ranks and len(by_file) == 1 else 1)
    trace = Trace(len(files), [f"{file}, node " for file in files])
    with blaming(groups or path):
        for node in (
            node for nodes in by_file.values() for node in nodes if node.type == _METADATA
        ):
            trace.groups |= _groups_in(node)
        if groups:
            trace.groups |= _checked_groups(json.loads(read_text(groups, MAX_SMALL_FILE_BYTES)))
    trace.groups = {
        name: own or range(trace.ranks) for name, own in {_EVERYONE: (), **trace.groups}.items()
    }
    for rank, file in enumerate(files):
        _add_rank(trace, rank, by_file[file], path)
    if trace.ranks == 1:
        why = _missing(path, 1, "a second rank is needed")
        raise BadInputError(
            f"{path}: {why}, or let this one stand for all with {path.name}:ranks=4"
        )
    return trace
