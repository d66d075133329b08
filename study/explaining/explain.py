"""Chooses what to explain of a stored run, and puts the explanation together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.notes import assume, collected_notes
from flowloom.engines.simulation.engine import Simulator
from flowloom.study.checking.checked import check
from flowloom.study.explaining import findings
from flowloom.study.explaining.account import Account
from flowloom.study.explaining.chain import Chain, account_of_chain, critical_path, stages_of
from flowloom.study.explaining.replay import Replay
from flowloom.study.measuring.metrics import Row
from flowloom.study.measuring.seeds import results_by_seed
from flowloom.study.storing.run_directory import StoredRun
from flowloom.study.tracing.order import flows_named

_RECORDS_TO_COMPARE = 1_000_000  # each takes some microseconds of Python


def _badness(result: Row) -> tuple[float, float]:
    figure = result.get("collective_s") or result.get("slowdown_mean") or -result["goodput_bps"]
    return result.get("flows_unfinished", 0), figure


def _schedulers(results: dict[str, Row], asked: Sequence[str]) -> list[str]:
    """By default, the worst and then the best."""
    for name in (name for name in asked if name not in results):
        raise unknown("scheduler of this run", name, results)
    if len(asked) > 2:
        raise BadInputError("explain sets one scheduler against one other; name at most two")
    ranked = sorted(results, key=lambda name: _badness(results[name]))
    return list(dict.fromkeys(asked or [ranked[-1], ranked[0]]))


def _counted(replay: Replay) -> NDArray[np.bool_]:
    """The flows that the run's own figures count."""
    job = replay.job
    is_timed = (
        (replay.starts >= job.warmup) | job.counts_warmup_flows | (job.flows.rows["size"] == 0)
    )
    return np.asarray(~np.isnan(replay.starts) & is_timed)


def _slowest(replay: Replay, among: NDArray[np.bool_], count: int) -> list[int]:
    """By slowdown. For a flow that has not finished, that is of the bytes that it has delivered."""
    flows, delivered = replay.job.flows, replay.outcome.flows["delivered"]
    wiring = replay.names.fabric.wiring
    so_far = 8 * np.maximum(delivered, 1) / wiring.rates[wiring.uplinks[flows.rows["src"]]]
    least = np.where(
        replay.is_finished, replay.ideal, np.maximum(so_far, np.nan_to_num(replay.ideal, posinf=0))
    )
    numbers = np.flatnonzero(among)
    return list(
        map(int, numbers[np.argsort(-(replay.seconds / least)[numbers], kind="stable")][:count])
    )


def _sample(replays: Sequence[Replay]) -> tuple[list[int], int]:
    """Of the flows that both ran, as many as a trace holds; and the number of them all."""
    common = np.flatnonzero(_counted(replays[0]) & _counted(replays[1]))
    shuffled = np.random.default_rng(replays[0].job.seed).permutation(common)
    needed = np.cumsum(np.maximum(*(one.records_needed[shuffled] for one in replays)))
    return list(map(int, shuffled[needed <= _RECORDS_TO_COMPARE])), len(common)


def _total(replay: Replay, flows: Sequence[int]) -> Account:
    total = Account()
    for flow in flows:
        total.extend(replay.accounts[flow])
    return total


def _replays(
    run: StoredRun, names: Sequence[str], seed: int, progress: Callable[[str, float], None]
) -> list[Replay]:
    results = results_by_seed(run.summary)
    with collected_notes():  # the run has made them already
        checked = check(run.scenario)
        assert isinstance(checked.engine, Simulator)
        replays = []
        for name in names:
            # Of a job that was extrapolated, the iterations that were simulated.
            stored = results[name][seed]
            listed = (
                stored["iterations_simulated"] if stored.get("iterations_extrapolated") else None
            )
            own = replace(checked, workload=replace(checked.workload, listed=listed))
            jobs = own.jobs(checked.engine.fabric, seed, run.scenario.warmup)
            replays.append(Replay(name, own, jobs[list(results).index(name)], progress))
    for replay in replays:
        stored, got = results[replay.name][seed], replay.outcome.flows
        again = np.nanmax(got["finish"], initial=0.0), got["retransmissions"].sum()
        if skipped := stored.get("iterations_extrapolated"):
            assume(f"this leaves out the {skipped:,} iterations of {replay.name} that were skipped")
        last = stored.get("last_finish_s") or again[0] * bool(skipped)
        if not np.allclose(again, [last, stored["retransmissions"]], 1e-9, 0):
            assume(
                f"{replay.name} now gives another result than {run.path} holds, as a later release "
                "may; this explains the new one"
            )
    return replays


def _chains(replays: Sequence[Replay], job: int | None) -> list[Chain]:
    """Of the same job in each; or none, if one has none."""
    if job is not None and not 1 <= job <= (count := len(replays[0].job.flows.graph.jobs)):
        raise BadInputError(f"the run has {count:,} jobs, and no job {job}; count them from 1")
    first = critical_path(replays[0], job)
    chains = [first, *(first and critical_path(one, first.job) for one in replays[1:])]
    return list(filter(None, chains)) if all(chains) else []


def explain_run(
    run: StoredRun,
    schedulers: Sequence[str] = (),
    flow: str | None = None,
    seed: int | None = None,
    count: int = 3,
    progress: Callable[[str, float], None] = lambda name, seconds: None,
    job: int | None = None,
) -> Row:
    """Of the first scheduler, the `count` slowest flows, or of those that `flow` names. With a
    second, also where the two differ. Of jobs, it follows `job`, or the one that ends last."""
    if run.summary["engine"] == "lab":
        raise BadInputError(
            "a lab's run cannot be repeated exactly; explain a simulation of it, from "
            f"`flowloom run {run.path}/scenario.toml --engine packet`"
        )
    if count < 1:
        raise BadInputError(f"there is no explaining {count} flows; give a --count of 1 or more")
    seed, stored = run.summary["seed"] if seed is None else seed, results_by_seed(run.summary)
    if not (results := {name: dict(own[seed]) for name, own in stored.items() if seed in own}):
        seeds = sorted(next(iter(stored.values())))
        raise BadInputError(f"the run has no seed {seed}; give one from {seeds[0]} to {seeds[-1]}")
    replays = _replays(run, _schedulers(results, schedulers), seed, progress)
    if job is not None and flow is not None:
        raise BadInputError("explain follows a job or a flow; leave out one of them")
    first, among = replays[0], _counted(replays[0])
    if flow is not None:
        among = flows_named(flow, first.job.flows, first.names.fabric) & ~np.isnan(first.starts)
    if not (slowest := _slowest(first, among, count)):
        raise BadInputError(f"no such flow started under {first.name}; name another with --flow")
    chains = _chains(replays, job) if flow is None else []
    if len(replays) == 1 or chains:
        compared, of = list[int](), 0
    elif flow is None:
        compared, of = _sample(replays)
    else:
        compared = [one for one in slowest if not np.isnan(replays[1].starts[one])]
        of = len(compared)
    with collected_notes():
        for replay, chain in zip_longest(replays, chains):
            on_chain = chain.flows if chain else ()
            replay.split([*(slowest if replay is first else ()), *compared, *on_chain])
    totals = {
        one.name: account_of_chain(one, chain) if chain else _total(one, compared)
        for one, chain in zip_longest(replays, chains)
    }
    explanation: Row = {"schedulers": list(totals), "seed": seed, "engine": run.summary["engine"]}
    explanation["flows"] = [findings.of_flow(first, one) for one in slowest]
    if chains:
        explanation["collective"] = {
            **{"job": chains[0].job, "name": first.job.flows.graph.jobs[chains[0].job - 1].name},
            **{"messages": chains[0].flows, "finished": chains[0].is_finished},
            "stages": stages_of(first, chains[0]),
            **findings.described(totals[first.name], first.names),
        }
    if len(replays) > 1 and (chains or compared):
        explanation["comparison"] = _comparison(replays, totals, chains, compared, of)
    return explanation


def _comparison(
    replays: Sequence[Replay],
    totals: dict[str, Account],
    chains: Sequence[Chain],
    compared: Sequence[int],
    of: int,
) -> Row:
    flows, own = 1 if chains else len(compared), list(compared)
    return {
        **{"flows": None if chains else flows, "of_flows": None if chains else of},
        "unfinished": [int(not chain.is_finished) for chain in chains]
        or [int(np.sum(~one.is_finished[own])) for one in replays],
        "endless": not (chains or replays[0].job.flows.rows["size"][own].any()),
        "seconds": [sum(total.by_cause().values()) / flows for total in totals.values()],
        "causes": findings.differences(totals, replays[0].names, flows),
    }
