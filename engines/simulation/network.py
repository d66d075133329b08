"""What a simulator offers to the clock and control loop that drive it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.control.dataplane import FlowKey
from flowloom.control.entries.rules import flow_entries
from flowloom.control.entries.tables import Change, Tables, Update, diff
from flowloom.control.plan import FlowRule
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.cost import ControlCost, count_updates, rule_count
from flowloom.control.stepping.loop import Sample
from flowloom.control.stepping.meter import CounterRequest, Counters
from flowloom.control.stepping.together import Readers
from flowloom.engines.interface import Deadlock
from flowloom.engines.simulation.inputs import Inputs
from flowloom.engines.simulation.recorder import Recorder


class Report(NamedTuple):
    switch: str
    flows: list[FlowKey]
    destinations: list[int]
    acknowledge: Callable[[], None]  # until then, the switch does not repeat it
    samples: Sequence[Sample] = ()  # of the program's own digests


class SimulatedNetwork(ABC):
    """One scheduler's run. `plane` says what its switches should hold."""

    inputs: Inputs
    cohorts: int  # the moments of an interval among which the loops' steps are spread
    is_stuck = False  # it is deadlocked, and nothing can ever move again

    def __init__(self, plane: ControlPlane) -> None:
        self.plane, self.cost = plane, ControlCost()
        self._rules = 0
        self.recorder: Recorder | None = None
        self.now: float | None = None  # once the first tables are in place
        self.installed: dict[str, Tables] = {name: {} for name in plane.paths.fabric.switches}

    @abstractmethod
    def advance(self, until: float, patience: float) -> float:
        """Returns the time. It stops early `patience` after a report, when all flows have ended,
        and now and then for progress and Ctrl-C."""

    @abstractmethod
    def set_rate(self, direction: int, rate: float) -> None: ...

    def set_loss(self, direction: int, share: float) -> None:
        """Of its packets, which it drops in silence."""
        raise NotImplementedError

    @abstractmethod
    def follow_plane(self, switch: str) -> None: ...

    @abstractmethod
    def write(self, switch: str, updates: list[Update]) -> None: ...

    @abstractmethod
    def counters(self, switch: str, time: float, request: CounterRequest) -> Counters: ...

    @property
    def readers(self) -> Readers | None:
        """Of many switches' counters at once, where it has them."""
        return None

    @abstractmethod
    def reports(self) -> Iterator[Report]: ...

    @abstractmethod
    def update_outcomes(self) -> None:
        """Brings `inputs.flows` and `inputs.links` up to date."""

    def link_bytes(self) -> NDArray[np.float64]:
        """What each direction has sent so far."""
        self.update_outcomes()
        return self.inputs.links["bytes"]

    @abstractmethod
    def end_warmup(self) -> None: ...

    @abstractmethod
    def drops(self) -> Mapping[str, int]:
        """Packets that the switches' program dropped, by reason."""

    def steered_share(self) -> float | None:
        """Of the bytes that have arrived."""
        return None

    def deadlock(self) -> Deadlock | None:
        return None

    def events(self) -> Mapping[str, int]:
        """As an Outcome has them."""
        return {}

    @abstractmethod
    def close(self) -> None: ...

    def watch(self, switch: str, flows: Iterable[FlowKey]) -> None:
        """As `follow_plane`, where these new flows are all that has changed. It takes no longer
        for the thousands of rules that the switch may have already."""
        tables = self.installed[switch]
        watched = flow_entries(dict.fromkeys(flows, FlowRule()), ())["flows"]
        known = tables.get("flows")
        if (
            not isinstance(known, dict)
            or len(known) + len(watched) > self.plane.table_sizes["flows"]
        ):
            self.follow_plane(switch)
            return
        new = {key: action for key, action in watched.items() if key not in known}
        known.update(new)
        self._count(len(new), len(new))
        self.plane.ledger.note_sizes({"flows": len(known)})
        self.plane.ledger.updates[switch] += len(new)
        self.write(switch, [Update(Change.INSERT, "flows", *entry) for entry in new.items()])

    def _count(self, updates: int, more_rules: int) -> None:
        self._rules += more_rules
        self.cost.peak_rules = max(self.cost.peak_rules, self._rules)
        self.cost.updates += updates

    def updates_to(self, switch: str, wanted: Tables) -> list[Update]:
        before = self.installed[switch]
        updates = [update for batch in diff(before, wanted) for update in batch]
        self.installed[switch] = wanted
        self._count(count_updates(updates), rule_count(wanted) - rule_count(before))
        self.plane.ledger.note_updates(switch, updates)
        if self.recorder and self.now is not None:
            self.recorder.note(self.now, switch, updates)
        return updates
