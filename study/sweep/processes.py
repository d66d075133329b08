"""A sweep's points on workers of this machine."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import cast

from flowloom.base.workers import Worker
from flowloom.study.sweep.packing import KILLED, Outcome, packed, run_packed
from flowloom.study.sweep.points import Point

_MOST_TRIES = 3


def in_processes(points: Sequence[Point], count: int) -> Iterator[tuple[Point, Outcome]]:
    """As they finish. A point whose worker has died goes to another."""
    waiting, deaths = deque(points), Counter[str]()
    workers: dict[Worker, Point | None] = {}
    try:
        while waiting or any(workers.values()):
            while waiting and len(workers) < count:
                workers[Worker()] = None
            for worker in workers:
                if waiting and workers[worker] is None:
                    workers[worker] = point = waiting.popleft()
                    worker.begin(run_packed, *packed(point))
            busy = {worker.pipe: (worker, point) for worker, point in workers.items() if point}
            for pipe in wait(busy):
                worker, point = busy[cast(Connection, pipe)]
                workers[worker] = None
                if (outcome := worker.answer()) is None:
                    del workers[worker]
                    worker.close()
                    deaths[point.name] += 1
                    if deaths[point.name] < _MOST_TRIES:
                        waiting.appendleft(point)
                        continue
                yield point, outcome or KILLED
    finally:
        for worker in workers:
            worker.close()
