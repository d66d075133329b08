"""A run's turns, one for each seed and scheduler. A simulator's are spread over the cores."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from flowloom.base.errors import FlowloomError
from flowloom.base.notes import assume, collected_notes
from flowloom.base.pool import Pool, Seat, WorkerDiedError
from flowloom.base.slate import is_watched, own_slate
from flowloom.engines.interface import Engine, Job, Outcome
from flowloom.engines.simulation.engine import Simulator
from flowloom.study.extrapolation import Extrapolation
from flowloom.study.measuring.repetition import Verdict

# A worker takes about this long to start, so a shorter run is over sooner without one.
_SECONDS_ALONE = 1.0

_workers_engine: Engine


class Turn(NamedTuple):
    name: str
    job: Job
    extrapolation: Extrapolation | None = None


class Played(NamedTuple):
    outcome: Outcome
    seconds: float
    notes: list[str]  # that a worker could not make itself
    longer: Job | None = None  # that was played in place of the turn's
    verdict: Verdict | None = None


def _play(engine: Engine, turn: Turn, progress: Callable[[float], None]) -> Played:
    begun = time.monotonic()
    progress(0.0)
    if turn.extrapolation is None or not isinstance(engine, Simulator):
        return Played(engine.run(turn.job, progress), time.monotonic() - begun, [])
    job, outcome, verdict = turn.extrapolation.play(engine, turn.job, progress)
    return Played(outcome, time.monotonic() - begun, [], None if job is turn.job else job, verdict)


def _start_engine(make: Callable[[], Engine]) -> bool:
    global _workers_engine
    with collected_notes():  # the run has made them already
        _workers_engine = make()
        _workers_engine.__enter__()
    return True


def _play_in_worker(turn: Turn) -> Played | FlowloomError:
    try:
        with collected_notes() as notes:
            return _play(_workers_engine, turn, own_slate().show_progress)._replace(notes=notes)
    except FlowloomError as error:
        return error


def _play_on(seat: Seat, turn: Turn) -> Played:
    try:
        answer = seat.call(_play_in_worker, turn)
    except WorkerDiedError:
        raise FlowloomError(
            f"the process that ran {turn.name} died, perhaps for lack of memory; try --threads 1"
        ) from None
    if isinstance(answer, FlowloomError):
        raise answer
    return answer


def play_turns(
    turns: Iterator[Turn],
    engine: Engine,
    progress: Callable[[str, float], None],
    make_engine: Callable[[], Engine],
    workers: int,
    may_crash: bool = False,
) -> Generator[tuple[Turn, Played], None, None]:
    """In order. We play turns here, and so do `workers` other processes, with engines of their
    own. If turns `may_crash`, one more takes our place, so that we live to tell of it."""

    def play_here(turn: Turn) -> Played:
        return _play(engine, turn, partial(progress, turn.name))

    is_apart, prepare = may_crash and not is_watched(), partial(_start_engine, make_engine)
    here = None if is_apart else play_here
    pool = Pool(turns, _play_on, workers + is_apart, prepare, here, _SECONDS_ALONE)
    with closing(pool.results(progress=lambda turn, now: progress(turn.name, now))) as results:
        for turn, played in results:
            for note in played.notes:
                assume(note)
            yield turn, played
