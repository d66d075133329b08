"""Indexed counters (section 9.3.2)."""

from collections.abc import Iterator

from finsy.proto import p4i, p4r

from flowloom.switch.p4runtime.status import Code, RequestError, invalid
from flowloom.switch.pipeline import CData, Pipeline

_LARGEST = 2**63 - 1


def read_count(cell: CData, unit: int, into: p4r.CounterData) -> None:
    into.SetInParent()
    if unit != p4i.CounterSpec.PACKETS:
        into.byte_count = cell.bytes & _LARGEST
    if unit != p4i.CounterSpec.BYTES:
        into.packet_count = cell.packets & _LARGEST


def write_count(cell: CData, data: p4r.CounterData) -> None:
    cell.packets, cell.bytes = data.packet_count & _LARGEST, data.byte_count & _LARGEST


class CounterStore:
    def __init__(self, info: p4i.Counter, pipeline: Pipeline) -> None:
        self._info = info
        self._cells = pipeline.counters[info.preamble.name]
        self._size = pipeline.program.counters[info.preamble.name].size

    def _indices(self, request: p4r.CounterEntry) -> range:
        if not request.HasField("index"):
            return range(self._size)
        index = request.index.index
        if index < 0:
            raise invalid("a counter index cannot be negative")
        if index >= self._size:
            raise RequestError(Code.OUT_OF_RANGE, f"the counter has {self._size} cells")
        return range(index, index + 1)

    def write(self, kind: int, request: p4r.CounterEntry) -> None:
        if kind != p4r.Update.MODIFY:
            raise invalid("a counter can only be modified")
        for index in self._indices(request):
            write_count(self._cells[index], request.data)

    def read(self, request: p4r.CounterEntry) -> Iterator[p4r.Entity]:
        for index in self._indices(request):
            entity = p4r.Entity()
            entry = entity.counter_entry
            entry.counter_id, entry.index.index = self._info.preamble.id, index
            read_count(self._cells[index], self._info.spec.unit, entry.data)
            yield entity
