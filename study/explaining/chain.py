"""A job's critical path: the chain of messages and steps, each let go by the one before, that ends
last. Their times add up to the job's."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.study.explaining import account
from flowloom.study.explaining.account import Account, Cause
from flowloom.study.explaining.replay import Replay
from flowloom.study.measuring.metrics import Row
from flowloom.study.optimum.collectives import job_ends
from flowloom.traffic.jobs.graph import IS_STEP, Kind


class Chain(NamedTuple):
    job: int  # from 1
    links: Sequence[int]  # in order of time: flows, and with IS_STEP steps
    is_finished: bool

    @property
    def flows(self) -> list[int]:
        return [link for link in self.links if link < IS_STEP]


def _steps(replay: Replay) -> NDArray[Any]:
    assert replay.outcome.steps is not None  # a simulator's
    return replay.outcome.steps


def _by_triggers(replay: Replay, last: int) -> Iterator[int]:
    rows, ends = replay.job.flows.rows, replay.starts + replay.seconds
    fired = rows["fires"].ravel()
    order = np.argsort(fired, kind="stable")
    yield last
    while trigger := rows["trigger"][last]:
        firers = order[slice(*np.searchsorted(fired, [trigger, trigger + 1], sorter=order))] // 2
        firers = firers[replay.starts[firers] < replay.starts[last]]
        # Where a flow ends with its ACK, that stands in for its arrival.
        by_end = firers[np.argsort(ends[firers], kind="stable")]
        yield (last := int(by_end[min(rows["firings"][last], len(by_end)) - 1]))


def _by_steps(replay: Replay, last: int, first: int) -> Iterator[int]:
    triggers, causes = replay.job.flows.rows["trigger"], _steps(replay)["cause"]
    while last != IS_STEP | first:
        yield last
        last = int(causes[last - IS_STEP]) if last >= IS_STEP else IS_STEP | int(triggers[last])


def critical_path(replay: Replay, job: int | None = None) -> Chain | None:
    """Of that job, or of the one that ends last. An unfinished one ends in its oldest stuck
    message."""
    flows, ends = replay.job.flows, replay.starts + replay.seconds
    if not flows.graph.jobs:
        return None
    of_jobs = job_ends(flows, replay.outcome.flows["finish"], _steps(replay)["end"])
    job = job or 1 + int(of_jobs.argmax())
    spec, is_finished = flows.graph.jobs[job - 1], bool(np.isfinite(of_jobs[job - 1]))
    own = np.flatnonzero((flows.rows["collective"] == job) & ~np.isnan(ends))
    if is_finished and spec.last_step:
        last = IS_STEP | spec.last_step
    elif len(own):
        last = int(own[np.lexsort((-replay.starts[own], ends[own]))[-1]])
    else:
        return None
    back = (
        _by_steps(replay, last, spec.first_step) if spec.last_step else _by_triggers(replay, last)
    )
    return Chain(job, list(back)[::-1], is_finished)


def _spans(replay: Replay, chain: Chain) -> Iterator[tuple[int, float, float]]:
    """Each link with its start, and the seconds until the next one was let go."""
    computing, last = replay.job.flows.rows["compute"], chain.links[-1]
    starts = [
        float(_steps(replay)["begin"][one - IS_STEP] if one >= IS_STEP else replay.starts[one])
        for one in chain.links
    ]
    end = (
        _steps(replay)["end"][last - IS_STEP]
        if last >= IS_STEP
        else starts[-1] + replay.seconds[last]
    )
    waits = [0.0 if one >= IS_STEP else computing[one] for one in chain.links[1:]]
    for link, start, following, wait in zip(
        chain.links, starts, [*starts[1:], end], [*waits, 0.0], strict=True
    ):
        yield link, start, float(following - wait - start)


def _step_of(replay: Replay, link: int) -> np.void:
    """For a flow, the step that its arrival fires, which has its name."""
    flows = replay.job.flows
    number = link - IS_STEP if link >= IS_STEP else flows.rows["fires"][link, 0]
    step: np.void = flows.graph.steps[number if number < len(flows.graph.steps) else 0]
    return step


def _cause_of(replay: Replay, link: int) -> Cause:
    step = _step_of(replay, link)
    cause = account.COMPUTATION if step["kind"] == Kind.COMPUTE else account.INSIDE_A_SERVER
    label = replay.job.flows.graph.labels[step["label"]].replace("{", "(").replace("}", ")")
    return cause._replace(reason=f"{cause.reason}: {label}") if label else cause


def account_of_chain(replay: Replay, chain: Chain) -> Account:
    whole, computing = Account(), replay.job.flows.rows["compute"]
    for link, _, seconds in _spans(replay, chain):
        if link >= IS_STEP:
            whole.add(_cause_of(replay, link), seconds)
            continue
        whole.add(account.COMPUTATION, computing[link] * (link != chain.links[0]))
        whole.extend(replay.accounts[link], seconds)
        # A window's trigger waits for an ACK, which TCP's finish does not.
        whole.add(account.LATENCY, seconds - replay.seconds[link])
    return whole


def stages_of(replay: Replay, chain: Chain) -> list[Row]:
    """The chain in order, with each run of links that do the same thing as one."""

    def doing(span: tuple[int, float, float]) -> str:
        step = _step_of(replay, link := span[0])
        where = "in the network" if link < IS_STEP else "inside a server"
        where = "computing" if link >= IS_STEP and step["kind"] == Kind.COMPUTE else where
        return ", ".join(filter(None, (replay.job.flows.graph.labels[step["label"]], where)))

    stages = []
    for words, group in itertools.groupby(
        (one for one in _spans(replay, chain) if one[2] > 0), doing
    ):
        spans = list(group)
        link = max(spans, key=lambda span: span[2])[0]
        flow = replay.job.flows[link] if link < IS_STEP else None
        stages.append(
            {
                **{"doing": words, "start_s": spans[0][1], "seconds": sum(one[2] for one in spans)},
                "where": f"{flow.src}→{flow.dst}"
                if flow
                else f"rank {_step_of(replay, link)['rank']}",
            }
        )
    return stages
