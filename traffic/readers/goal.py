"""GOAL, the schedules of LogGOPSim and ATLAHS: as text, and as txt2bin writes them."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flowloom.base.errors import BadInputError
from flowloom.base.text import read_bytes, read_text
from flowloom.topo.fabric import MAX_HOSTS
from flowloom.traffic.jobs.operations import ANY, Does, Op, Trace

MAGIC = struct.pack("<Q", 4223)
_NUMBER, _LABEL = r"(\d{1,18})", r"([a-z]\w*)"
_PLACES = rf"(?: cpu {_NUMBER})?(?: nic {_NUMBER})?"
_OPERATION = re.compile(
    rf"(?:{_LABEL} ?: ?)?(?:calc {_NUMBER}|(send|recv) {_NUMBER} ?b (to|from) (-1|\d{{1,9}})"
    rf"(?: tag (-1|\d{{1,10}}))?){_PLACES}",
    re.I | re.A,
)
_DEPENDENCY = re.compile(rf"{_LABEL} (i?)requires {_LABEL}", re.I | re.A)
_COMMENT = re.compile(r"//.*|/\*[\s\S]*?(?:\*/|\Z)|^[ \t]*#.*", re.M)
_MOST_UNITS = 255  # cpus or nics, which the binary form keeps in a byte
_NODE = np.dtype(
    [
        *[("needed", "<u4"), ("type", "u1"), ("peer", "<i4"), ("size", "<u8"), ("tag", "<i4")],
        *[("cpu", "u1"), ("nic", "u1"), ("requires", "<u4", 2), ("irequires", "<u4", 2)],
    ]
)
_TYPES = {1: Does.SEND, 2: Does.RECEIVE, 3: Does.COMPUTE}


def is_text(opening: str) -> bool:
    return re.search(r"(?im)^\s*num_ranks\s+\d", opening) is not None


def _checked(op: Op, ranks: int) -> Op:
    if op.does != Does.COMPUTE and not (op.peer >= 0 or (op.peer, op.does) == (ANY, Does.RECEIVE)):
        raise ValueError("a send needs its receiver; give a rank")
    if op.does != Does.COMPUTE and op.peer >= ranks:
        raise ValueError(f"there is no rank {op.peer} among {ranks:,}; raise num_ranks")
    if max(op.cpu, op.nic) > _MOST_UNITS or op.size >= 2**60:
        raise ValueError(
            f"its size, cpu or nic is too large; count the last two up to {_MOST_UNITS}"
        )
    return op


def _operation(found: re.Match[str], rank: int, line: int) -> Op:
    _, calc, verb, size, way, peer, tag, cpu, nic = found.groups("")
    if calc:
        return Op(rank, Does.COMPUTE, line, cpu=int(cpu or 0), seconds=int(calc) * 1e-9)
    if (is_send := verb.lower() == "send") != (way.lower() == "to"):
        raise ValueError("write send ... to, and recv ... from")
    numbers = (int(one or 0) for one in (peer, size, tag, cpu, nic))
    return Op(rank, Does.SEND if is_send else Does.RECEIVE, line, *numbers)  # type: ignore[arg-type]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    bare = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    for number, line in enumerate(bare.split("\n"), 1):
        for part in re.split(r"(?<=\{)|(?=\})", line) if "{" in line or "}" in line else (line,):
            if words := part.split():
                yield number, " ".join(words)


class _Parser:
    def __init__(self, path: Path) -> None:
        self.trace, self.rank, self.seen = Trace(0, [f"{path}:"]), ANY, set[int]()
        self._labels: dict[str, int] = {}

    def _index_of(self, label: str) -> int:
        if label not in self._labels:
            raise ValueError(f"rank {self.rank} has no {label} above this line; define it first")
        return self._labels[label]

    def _in_a_block(self, line: int, text: str) -> None:
        trace = self.trace
        if found := _DEPENDENCY.fullmatch(text):
            pairs = trace.irequires if found[2] else trace.requires
            pairs.append((self._index_of(found[1]), self._index_of(found[3])))
        elif found := _OPERATION.fullmatch(text):
            if found[1] and self._labels.setdefault(found[1], len(trace.ops)) != len(trace.ops):
                raise ValueError(
                    f"rank {self.rank} has two operations named {found[1]}; rename one"
                )
            trace.ops.append(_checked(_operation(found, self.rank, line), trace.ranks))
        elif text == "}":
            self.rank, self._labels = ANY, {}
        else:
            raise ValueError(
                f"cannot read {text[:60]!r}; write it like "
                "a: send 8b to 1 tag 0, calc 100 or a requires b"
            )

    def take(self, line: int, text: str) -> None:
        if self.rank != ANY:
            self._in_a_block(line, text)
        elif not self.trace.ranks:
            if found := re.fullmatch(r"(?i)num_ranks (\d{1,9})", text):
                if not 1 <= int(found[1]) <= MAX_HOSTS:
                    raise ValueError(f"give from 1 to {MAX_HOSTS:,} ranks")
                self.trace.ranks = int(found[1])
        elif found := re.fullmatch(r"(?i)rank (\d{1,9}) ?\{", text):
            if (rank := int(found[1])) in self.seen or rank >= self.trace.ranks:
                raise ValueError(f"rank {rank} is there twice, or past num_ranks; renumber it")
            self.seen.add(rank)
            self.rank = rank
        else:
            raise ValueError(f"cannot read {text[:60]!r}; begin a rank's block like rank 0 {{")


def read_goal_text(path: Path) -> Trace:
    parser, line = _Parser(path), 1
    try:
        for line, text in _statements(read_text(path)):
            parser.take(line, text)
        if parser.rank != ANY:
            raise ValueError(f"the file ends inside rank {parser.rank}; close it with }}")
        for rank in sorted(set(range(parser.trace.ranks or 1)) - parser.seen):
            raise ValueError(f"rank {rank} has no block; add one, even if it is empty")
    except ValueError as error:
        raise BadInputError(f"{path}:{line}: {error}") from None
    return parser.trace


def _add_rank(trace: Trace, rank: int, data: memoryview) -> None:
    count, roots = struct.unpack_from("<II", data)
    nodes = np.frombuffer(data, _NODE, count, start := 8 + 4 * roots)
    rest = data[start + nodes.nbytes :]
    successors, first = np.frombuffer(rest, "<u4", len(rest) // 4).tolist(), len(trace.ops)
    columns = (nodes[name].tolist() for name in _NODE.names[1:])  # type: ignore[index]
    for number, (kind, peer, size, tag, cpu, nic, *waiting) in enumerate(
        zip(*columns, strict=True)
    ):
        op = Op(rank, _TYPES[kind], number, peer, size, tag, cpu, nic)
        if op.does == Does.COMPUTE:
            op = Op(rank, op.does, number, cpu=cpu, seconds=size * 1e-9)
        trace.ops.append(_checked(op, trace.ranks))
        for pairs, (length, at) in zip((trace.requires, trace.irequires), waiting, strict=True):
            if len(own := successors[at : at + length]) < length or max(own, default=0) >= count:
                raise ValueError(f"operation {number} names one that is not there")
            pairs += [(first + later, first + number) for later in own]


def read_goal_binary(path: Path) -> Trace:
    data, rank = memoryview(read_bytes(path))[len(MAGIC) :], 0
    try:
        (ranks,) = struct.unpack_from("<I", data)
        index = np.frombuffer(data, "<u8", 2 * ranks, 6).reshape(-1, 2).tolist()
        trace = Trace(ranks, [f"{path}, rank {n}, operation " for n in range(ranks)])
        for rank, (start, end) in enumerate(index):
            if not start <= end <= len(data):
                raise ValueError("the file ends too soon")
            _add_rank(trace, rank, data[start:end])
    except (ValueError, KeyError, struct.error) as error:
        cause = f"an operation has the type {error}" if isinstance(error, KeyError) else error
        raise BadInputError(f"{path}, rank {rank}: {cause}; write it again with txt2bin") from None
    return trace
