"""One scheduler's simulation of one seed, run again, and the accounts of its flows."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_time
from flowloom.engines import tracing
from flowloom.engines.choice import make_engine
from flowloom.engines.interface import Job, Outcome
from flowloom.engines.simulation.engine import Simulator
from flowloom.engines.tracing import Event, TraceOrder
from flowloom.study.checking.checked import Checked
from flowloom.study.explaining.account import Account
from flowloom.study.explaining.packets import Life, split_by_packets
from flowloom.study.explaining.rates import split_by_rates
from flowloom.study.measuring.ideal import ideal_times
from flowloom.study.tracing.journeys import Journey, journeys
from flowloom.study.tracing.names import Names
from flowloom.study.tracing.paths import PathUse, fluid_paths, packet_paths
from flowloom.study.tracing.pauses import Pauses
from flowloom.study.turns import Turn, play_turns


class Replay:
    def __init__(
        self, name: str, checked: Checked, job: Job, progress: Callable[[str, float], None]
    ) -> None:
        assert isinstance(checked.engine, Simulator)
        self.name, self.job, self._progress = name, job, progress
        self._checked, self._engine = checked, checked.engine
        self.names = Names(self._engine.fabric, job.flows)
        self.outcome = outcome = self._play(job)
        rows, got = job.flows.rows, outcome.flows
        self.end = outcome.elapsed + outcome.drain.seconds
        starts = np.where(rows["trigger"], got["start"], rows["start"])
        self.starts = np.where(starts < job.duration, starts, np.nan)
        self.seconds = np.fmin(got["finish"], self.end) - self.starts
        self.is_finished = ~np.isnan(got["finish"])
        self.ideal = ideal_times(job.flows, self._engine.conditions).time
        self.earlier = job.flows.earlier_messages()
        self.accounts: dict[int, Account] = {}
        self.paths: dict[int, list[PathUse]] = {}

    def _play(self, job: Job) -> Outcome:
        scenario, fabric, engine = self._checked.scenario, self._checked.fabric, self._engine
        another = partial(make_engine, scenario.engine, fabric, scenario.engine_options_for(fabric))
        turns = iter([Turn(self.name, job)])
        with closing(
            play_turns(turns, engine, self._progress, another, 0, engine.runs_users_c(job))
        ) as played:
            return next(played)[1].outcome

    @property
    def records_needed(self) -> NDArray[np.float64]:
        """By flow, about as many as its trace takes."""
        got, conditions = self.outcome.flows, self._engine.conditions
        if self._engine.name == "flow":
            return np.full(len(got), 200.0)
        packets = got["delivered"] / self.job.flows.payload + got["retransmissions"] + 3
        return np.asarray(packets * 2 * (conditions.diameter + 3))

    def _lives(self, flows: Iterable[int]) -> Iterator[Life]:
        for flow in flows:
            start, finish = float(self.starts[flow]), float(self.outcome.flows["finish"][flow])
            is_finished = bool(self.is_finished[flow])
            yield Life(
                flow,
                start,
                finish if is_finished else self.end,
                is_finished,
                self.earlier[flow] < 0,
                int(self.names.fabric.wiring.uplinks[self.job.flows.rows["src"][flow]]),
                self.names.fabric.is_roce,
            )

    def split(self, flows: Iterable[int]) -> None:
        """Runs it once more with these traced, and fills in `accounts` and `paths`."""
        chosen, lives = np.zeros(len(self.job.flows), bool), list(self._lives(sorted(set(flows))))
        chosen[[life.flow for life in lives]] = True
        no_links = np.zeros(len(self.names.sources), bool)
        outcome = self._play(replace(self.job, trace=TraceOrder(chosen, no_links)))
        assert outcome.trace is not None
        if not np.array_equal(outcome.flows["finish"], self.outcome.flows["finish"], True):
            raise BadInputError(
                f"{self.name} gives another result each time, so it cannot be explained; "
                "have it draw only from its own random generator"
            )
        if outcome.trace.full_at is not None:
            raise BadInputError(
                f"these flows fill a trace's {tracing.MOST_RECORDS:,} records by "
                f"{format_time(outcome.trace.full_at)}; lower --count, or name a shorter --flow"
            )
        records = outcome.trace.records
        (self._split_fluid if self._engine.name == "flow" else self._split_packets)(lives, records)

    def _keep_paths(self, uses: Iterable[PathUse]) -> None:
        for use in uses:
            self.paths.setdefault(use.flow, []).append(use)

    def _split_fluid(self, lives: list[Life], records: NDArray[np.void]) -> None:
        rates = records[records["event"] == Event.RATE]
        rates, flows = rates[np.argsort(rates["flow"], kind="stable")], self.job.flows
        wiring, bits = self._engine.fabric.wiring, flows.wire_bits
        alone, owners = wiring.rates[wiring.uplinks[flows.rows["src"]]], rates["flow"].astype(int)
        for life in lives:
            own = rates[slice(*np.searchsorted(owners, [life.flow, life.flow + 1]))]
            self.accounts[life.flow] = split_by_rates(life, own, bits[life.flow], alone[life.flow])
        self._keep_paths(fluid_paths(records, self.names))

    def _split_packets(self, lives: list[Life], records: NDArray[np.void]) -> None:
        connections, everything = self.job.flows.first_messages(), journeys(records)
        by_connection: dict[int, list[Journey]] = {}
        for journey in everything:
            by_connection.setdefault(connections[journey.flow], []).append(journey)
        windows = records[np.isin(records["event"], tracing.SENDER_EVENTS)]
        windows = windows[np.argsort(connections[windows["flow"]], kind="stable")]
        owners, pauses = connections[windows["flow"]], Pauses(records)
        for life in lives:
            connection = connections[life.flow]
            own = windows[slice(*np.searchsorted(owners, [connection, connection + 1]))]
            during = [
                one
                for one in by_connection.get(connection, ())
                if one.flow == life.flow or life.start <= one.start <= life.end
            ]
            self.accounts[life.flow] = split_by_packets(
                life, during, own[own["time"] <= life.end], pauses
            )
        self._keep_paths(packet_paths(everything, self.names))
