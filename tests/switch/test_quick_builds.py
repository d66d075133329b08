"""A quick build must do just what the whole program does, whatever is written after it is made."""

import os
import random

import pytest

from flowloom.switch.codegen.deparser import HEADROOM
from flowloom.switch.pipeline import Pipeline, compile_json, ffi
from flowloom.switch.specialiser import Specialiser
from support.random_programs import random_change, random_frame, random_program

SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", "1")))
ROOM = 36  # some frames outgrow it


class Switch:
    """It drives a pipeline as a simulator does."""

    def __init__(self, compiled, is_specialised):
        self.pipeline, self.whole = Pipeline(compiled, seed=1), compiled.library
        self.stage = self.whole.ARRIVING if compiled.replicates else self.whole.WHOLE
        self.specialiser = Specialiser(compiled, [self.pipeline]) if is_specialised else None
        self.entries, self.answers = {}, []

    @property
    def quick(self):
        return self.specialiser and self.specialiser.library

    def change(self, table, match, call):
        """An entry that is there already is deleted or modified."""
        entry = self.entries.get((table.name, match))
        if entry and not call.action:
            self.pipeline.delete(table, self.entries.pop((table.name, match)))
        elif entry or match is None:
            self.pipeline.modify(table, entry, call)
        else:
            priority = len(self.entries) + 1 if len(match) > 1 else 0
            self.entries[table.name, match] = self.pipeline.insert(table, match, priority, call)

    def run(self, packet):
        if self.quick:
            packet.tallies = tallies = ffi.new("struct tallies *")
            self.answers.append(self.quick.pipeline_quick(self.pipeline.pointer, packet))
            for tally in tallies.all[0 : tallies.count]:
                tally.cell.packets += 1
                tally.cell.bytes += tally.bytes
            if self.answers[-1] != self.whole.UNFORESEEN:
                return self.answers[-1]
        return None

    def send(self, port, frame, depth):
        buffer = ffi.new("uint8_t[]", bytes(HEADROOM) + frame + bytes(ROOM))
        fields = {"data": buffer + HEADROOM, "length": len(frame), "wire_length": len(frame) + 9}
        fields |= {"port": port, "stage": self.stage, "room": ROOM}
        parked, pointer = ffi.new("struct parked *", {"packet": fields}), self.pipeline.pointer
        packet = ffi.addressof(parked.packet)
        if (is_sent := self.run(packet)) is None:
            parked.packet = fields
            is_sent = self.whole.pipeline_process(pointer, packet)
        if packet.more:
            packet = ffi.gc(packet.more, self.whole.packet_free)
        if packet.stage == self.whole.PARKED:
            waited = ffi.cast("struct parked *", packet)
            waited.enq_depth, waited.deq_depth = depth, depth // 2
            waited.queued_at, packet.time = depth, depth * 3
            if waited == parked:
                is_sent = self.quick.pipeline_leave(pointer, packet)
            elif (is_sent := self.run(packet)) is None:
                is_sent = self.whole.pipeline_process(pointer, packet)
        return is_sent and (
            packet.port,
            packet.wire_length,
            ffi.buffer(packet.data, packet.length)[:],
        )

    def state(self):
        sizes = {"narrow": 4, "middle": 8, "broad": 16}
        cells = [ffi.buffer(self.pipeline.registers[name], 7 * sizes[name])[:] for name in sizes]
        counts = [entry.pointer.count for entry in self.entries.values()]
        counts.extend(self.pipeline.counters["indexed"][0:7])
        return cells, [(count.packets, count.bytes) for count in counts]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("egress", ["idle", "watching", "rewriting"])
def test_random_programs_entries_and_frames(monkeypatch, egress, seed):
    monkeypatch.setattr(Specialiser, "packets_before_looking", 1)
    rng = random.Random(f"{egress} {seed}")
    compiled = compile_json(random_program(rng, egress), is_profiled=True)
    plain, fast = Switch(compiled, False), Switch(compiled, True)
    for round_ in range(60):
        for _ in range(40 if round_ == 0 else 1):
            change = random_change(rng, compiled.program)
            plain.change(*change), fast.change(*change)
        # The first build has seen little, and the second nearly all.
        fast.specialiser.packets_before_compiling = 0 if round_ in (1, 40) else 10**9
        if round_ % 13 == 1:  # a write must count at once, without this
            fast.specialiser.review()
        for _ in range(40):
            packet = rng.randrange(4), random_frame(rng), rng.randrange(20)
            assert fast.send(*packet) == plain.send(*packet)
            assert fast.state() == plain.state()
    assert fast.whole.UNFORESEEN in fast.answers
    assert fast.answers.count(1) > 100
