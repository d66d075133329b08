"""GOAL schedules for the benchmarks, and the binary form that ATLAHS's htsim reads."""

import struct
from collections import defaultdict
from collections.abc import Iterator

from flowloom.traffic.jobs.operations import Does, Trace
from flowloom.traffic.readers.goal import MAGIC

_TYPES = {Does.SEND: 1, Does.RECEIVE: 2, Does.COMPUTE: 3}
HOSTS = 1024


def _schedule(blocks: dict[int, list[str]]) -> str:
    ranks = (
        f"rank {n} {{\n" + "".join(f"{line}\n" for line in blocks.get(n, ())) + "}\n"
        for n in range(HOSTS)
    )
    return f"num_ranks {HOSTS}\n{''.join(ranks)}"


def _ring(members: list[int], at: int, size: int, after: str) -> Iterator[str]:
    """One rank's part in an all-reduce."""
    onward, back = members[(at + 1) % len(members)], members[at - 1]
    for step in range(2 * (len(members) - 1)):
        yield f"s{step}: send {size // len(members)}b to {onward} tag {1000 + step}"
        yield f"r{step}: recv {size // len(members)}b from {back} tag {1000 + step}"
        yield f"s{step} requires {f'r{step - 1}' if step else after}"


def ring_allreduce(ranks: int, size: int) -> str:
    """Each rank is in another pod than the next."""
    members = [n * 65 % HOSTS for n in range(ranks)]
    return _schedule(
        {rank: ["c: calc 1000", *_ring(members, at, size, "c")] for at, rank in enumerate(members)}
    )


def pipelines(stages: int, copies: int, microbatches: int, activation: int, gradients: int) -> str:
    """Forward and back through each pipeline, and then an all-reduce among each stage's copies."""

    def rank_of(stage: int, copy: int) -> int:
        return copy * (HOSTS // copies) + stage * 2

    blocks = {}
    for stage in range(stages):
        for copy in range(copies):
            lines, last = list[str](), ""
            for turn in range(2 * microbatches):
                way = 1 if turn < microbatches else -1
                lines += [f"c{turn}: calc 200000", *[f"c{turn} requires {last}"] * bool(last)]
                if 0 <= stage - way < stages:
                    lines.append(
                        f"in{turn}: recv {activation}b from {rank_of(stage - way, copy)} tag {turn}"
                    )
                    lines.append(f"c{turn} requires in{turn}")
                if 0 <= stage + way < stages:
                    lines.append(
                        f"out{turn}: send {activation}b to {rank_of(stage + way, copy)} tag {turn}"
                    )
                    lines.append(f"out{turn} requires c{turn}")
                last = f"c{turn}"
            members = [rank_of(stage, n) for n in range(copies)]
            blocks[rank_of(stage, copy)] = [*lines, *_ring(members, copy, gradients, last)]
    return _schedule(blocks)


def as_binary(trace: Trace) -> bytes:
    by_rank, place, needed = defaultdict[int, list[int]](list), list[int](), [0] * len(trace.ops)
    for index, op in enumerate(trace.ops):
        place.append(len(by_rank[op.rank]))
        by_rank[op.rank].append(index)
    waiting = [defaultdict[int, list[int]](list) for _ in range(2)]
    for own, pairs in zip(waiting, (trace.requires, trace.irequires), strict=True):
        for later, earlier in pairs:
            own[earlier].append(place[later])
            needed[later] += 1
    parts = []
    for indices in (by_rank[rank] for rank in range(trace.ranks)):
        nodes, successors = list[bytes](), list[int]()
        for index in indices:
            op, spans = trace.ops[index], list[int]()
            for own in waiting:
                spans += [len(own[index]), len(successors)]
                successors += own[index]
            size = round(op.seconds * 1e9) if op.does == Does.COMPUTE else op.size
            fields = (needed[index], _TYPES[op.does], op.peer, size, op.tag, op.cpu, op.nic, *spans)
            nodes.append(struct.pack("<IBiQiBB4I", *fields))
        roots = [place[index] for index in indices if not needed[index]]
        head = struct.pack(f"<{2 + len(roots)}I", len(indices), len(roots), *roots)
        parts.append(head + b"".join(nodes) + struct.pack(f"<{len(successors)}I", *successors))
    index_of_ranks, end = list[int](), 6 + 16 * trace.ranks
    for part in parts:
        index_of_ranks += [end, end := end + len(part)]
    units = (max(getattr(op, name) for op in trace.ops) for name in ("cpu", "nic"))
    header = struct.pack(f"<IBB{2 * trace.ranks}Q", trace.ranks, *units, *index_of_ranks)
    return MAGIC + header + b"".join(parts)
