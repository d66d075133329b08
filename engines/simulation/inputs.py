"""A job as the simulators' C takes it, and the arrays in which they leave their results."""

from pathlib import Path
from typing import Any

import numpy as np
from cffi import FFI
from numpy.typing import NDArray

from flowloom.base.native import read_sources
from flowloom.control.plan import Marking
from flowloom.engines.interface import Conditions, new_link_outcomes
from flowloom.engines.simulation.work import Work
from flowloom.switch.pipeline import C_DIRECTORY as SWITCH_DIRECTORY
from flowloom.traffic.table import FlowTable

_C_DIRECTORY = Path(__file__).resolve().parent / "c"
_PORT_ROW = 256  # as in c/sizes.h
_LINK = np.dtype(
    [("rate", "f8"), ("delay", "f8"), *((n, "u4") for n in ("from", "out", "to", "in", "queue"))],
    align=True,
)


def shared_sources() -> dict[str, str]:
    return {
        **read_sources(_C_DIRECTORY, "workload.h", "graph.h", "allocation.h", "sizes.h"),
        **read_sources(_C_DIRECTORY, "records.h", "recording.h"),
        **read_sources(SWITCH_DIRECTORY, "bits.h"),
    }


def new_ffi(declarations: str) -> Any:
    ffi = FFI()
    ffi.cdef("".join(map(shared_sources().__getitem__, ("workload.h", "records.h"))) + declarations)
    return ffi


class Inputs:
    """Keeps every array alive for as long as `pointer` is in use."""

    def __init__(
        self, ffi: Any, conditions: Conditions, flows: FlowTable, marking: Marking | None
    ) -> None:
        fabric, wiring = conditions.fabric, conditions.fabric.wiring
        self._work, self.links = Work(flows, flows.graph.steps), new_link_outcomes(fabric)
        self.flows, self.steps = self._work.flows, self._work.steps
        links = np.zeros(len(wiring.rates), _LINK)
        links["from"], links["out"], links["to"] = wiring.sources, wiring.ports, wiring.targets
        links["rate"], links["in"] = wiring.rates, wiring.ports[np.arange(len(links)) ^ 1]
        links["delay"], links["queue"] = conditions.delays, conditions.queues
        self.link_of = np.full((wiring.switches, _PORT_ROW), -1, np.int32)
        sent = np.flatnonzero(wiring.sources < wiring.switches)
        self.link_of[wiring.sources[sent], wiring.ports[sent]] = sent
        racks = fabric.rack_index
        hosts = np.array(
            [(host.address, 0, racks[host.switch]) for host in fabric.hosts], np.uint32
        )
        hosts[:, 1] = wiring.uplinks

        self._arrays = {
            **{"links": links, "hosts": hosts},
            **{"link_outcomes": self.links, "link_of": self.link_of},
        }
        fields = {name: ffi.cast("void *", a.ctypes.data) for name, a in self._arrays.items()}
        fields |= {**self._work.fields(ffi), "link_count": len(links), "host_count": len(hosts)}
        fields["switch_count"] = wiring.switches
        fields |= {"frame_bytes": fabric.frame_bytes, "ends_on_ack": conditions.ends_on_ack}
        fields["header_bytes"] = fabric.header_bytes
        if marking is not None:
            fields |= {"mark_dscp": marking.dscp, "mark_bytes": marking.threshold}
            fields["mark_by_backlog"] = marking.by_backlog
        self.pointer = ffi.new("struct workload *", fields)

    def longest_hop(self, rates: NDArray[np.float64]) -> float:
        """The seconds that a packet can take from one switch to the next, at the back of a full
        queue. `rates` are by link."""
        links, each_way = self._arrays["links"], np.repeat(rates, 2)
        is_live = (np.maximum(links["from"], links["to"]) < len(self.link_of)) & (each_way > 0)
        queued = 8.0 * self.pointer.frame_bytes * (links["queue"] + 1)
        return float(
            np.max(links["delay"] + queued / np.maximum(each_way, 1), where=is_live, initial=0)
        )

    def admit_only(self, count: int) -> None:
        """Before the run: the flows after so many never start, and it does not wait for them."""
        self.pointer.flow_count = count

    def give_up_on(self, count: int) -> None:
        """Before the run: it does not wait for so many flows, which can never finish."""
        self.pointer.finished = count

    def stop_arrivals(self, awaited: int) -> None:
        """No flow starts from now on, and the run is over once so many more have finished."""
        work = self.pointer
        work.next_flow, work.waiting_count = work.flow_count, 0
        work.is_draining = True
        work.finished = work.flow_count - awaited

    @property
    def finished_share(self) -> float:
        return float(self.pointer.finished / max(self.pointer.flow_count, 1))

    @property
    def all_finished(self) -> bool:
        work = self.pointer
        return work.finished == work.flow_count and (work.is_draining or not work.steps_left)
