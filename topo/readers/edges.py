"""A graph's edges as links. In a directed graph, a link is an edge and its way back."""

from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

from flowloom.base.notes import assume
from flowloom.topo.readers.draft import Draft


class Edge(NamedTuple):
    a: str
    b: str
    rate: float | None = None
    delay: float | None = None
    queue: int | None = None
    lag: str | None = None


def _with_ways_back(edges: Iterable[Edge]) -> list[list[Edge]]:
    links: list[list[Edge]] = []
    waiting = defaultdict[tuple[str, str], deque[list[Edge]]](deque)
    for edge in edges:
        if waiting[edge.b, edge.a]:
            waiting[edge.b, edge.a].popleft().append(edge)
        else:
            links.append([edge])
            waiting[edge.a, edge.b].append(links[-1])
    return links


def connect_edges(draft: Draft, edges: Iterable[Edge], is_directed: bool) -> None:
    for link in _with_ways_back(edges) if is_directed else ([edge] for edge in edges):
        there, back = link[0], link[-1]
        if is_directed and len(link) == 1:
            assume(f"{draft.path}: an edge without a way back becomes a link in both directions")
        if back.rate not in (None, there.rate) or back.delay not in (None, there.delay):
            draft.leave_unused(["the rate or delay of a way back that differs from the way there"])
        queues = there.queue, back.queue
        draft.connect(there.a, there.b, there.rate, delay=there.delay, queues=queues, lag=there.lag)
