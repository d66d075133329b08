"""A run's turns, one for each seed and scheduler. A simulator's are spread over the cores."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import NamedTuple

from flowloom.base.errors import FlowloomError
from flowloom.base.notes import assume, collected_notes
from flowloom.base.workers import Worker
from flowloom.engines.interface import Engine, Job, Outcome

# A worker takes about this long to start, so a shorter run is over sooner without one.
_SECONDS_ALONE = 1.0

_workers_engine: Engine


class Turn(NamedTuple):
    name: str
    job: Job


class Played(NamedTuple):
    outcome: Outcome
    seconds: float
    notes: list[str]  # that a worker could not make itself


def _play(engine: Engine, job: Job, progress: Callable[[float], None]) -> Played:
    begun = time.monotonic()
    return Played(engine.run(job, progress), time.monotonic() - begun, [])


def _start_engine(make: Callable[[], Engine]) -> bool:
    global _workers_engine
    with collected_notes():  # the run has made them already
        _workers_engine = make()
        _workers_engine.__enter__()
    return True


def _play_in_worker(job: Job) -> Played | FlowloomError:
    try:
        with collected_notes() as notes:
            return _play(_workers_engine, job, lambda seconds: None)._replace(notes=notes)
    except FlowloomError as error:
        return error


class _Schedule:
    """Hands the turns out to whoever is free, and keeps them in order."""

    def __init__(self, turns: Iterator[Turn]) -> None:
        self._turns, self._lock = turns, threading.Lock()
        self.begun: deque[Future[tuple[Turn, Played]]] = deque()

    def play_next(self, play: Callable[[Turn], Played]) -> bool:
        """Whether to go on. A turn that cannot be made or played fails in its place."""
        future: Future[tuple[Turn, Played]] = Future()
        with self._lock:
            try:
                if (turn := next(self._turns, None)) is None:
                    return False
            except Exception as error:
                turn = None
                future.set_exception(error)
            self.begun.append(future)
        try:
            if turn:
                future.set_result((turn, play(turn)))
        except Exception as error:
            self._turns = iter(())
            future.set_exception(error)
        return True


class _Helpers:
    def __init__(self, schedule: _Schedule, make: Callable[[], Engine], count: int) -> None:
        self._schedule, self._make = schedule, make
        self._is_over, self._lock = threading.Event(), threading.Lock()
        self._workers: list[Worker] = []
        self._threads = [threading.Thread(target=self._help, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def _help(self) -> None:
        self._is_over.wait(_SECONDS_ALONE)
        with self._lock:
            if self._is_over.is_set():
                return
            self._workers.append(worker := Worker())
        worker.begin(_start_engine, self._make)
        if worker.answer():
            while self._schedule.play_next(partial(self._play_on, worker)):
                pass

    @staticmethod
    def _play_on(worker: Worker, turn: Turn) -> Played:
        worker.begin(_play_in_worker, turn.job)
        if isinstance(answer := worker.answer(), Played):
            return answer
        raise answer or FlowloomError(
            f"the process that ran {turn.name} died, perhaps for lack of memory; try --threads 1"
        )

    def close(self) -> None:
        with self._lock:
            self._is_over.set()
        for worker in self._workers:
            worker.kill()
        for thread in self._threads:
            thread.join()
        for worker in self._workers:
            worker.close()


def play_turns(
    turns: Iterator[Turn],
    engine: Engine,
    progress: Callable[[str, float], None],
    make_engine: Callable[[], Engine],
    workers: int,
) -> Generator[tuple[Turn, Played], None, None]:
    """In order. We play turns here, and so do `workers` other processes, with engines of their
    own."""
    schedule, has_more = _Schedule(turns), True
    with closing(_Helpers(schedule, make_engine, workers)):
        while has_more:
            has_more = schedule.play_next(
                lambda turn: _play(engine, turn.job, partial(progress, turn.name))
            )
            while schedule.begun and (schedule.begun[0].done() or not has_more):
                turn, played = schedule.begun.popleft().result()
                for note in played.notes:
                    assume(note)
                yield turn, played
