"""A compiled program and one switch's state for it: tables, counters, registers and digests."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cffi import FFI

from flowloom.base.errors import BadInputError
from flowloom.base.native import build_library, read_sources
from flowloom.switch.codegen.controls import is_plain_call
from flowloom.switch.codegen.deparser import HEADROOM
from flowloom.switch.codegen.primitives import cell_bits
from flowloom.switch.codegen.v1model import translate
from flowloom.switch.program import Array, Json, KeyField, LearnList, Program, Table, number

C_DIRECTORY = Path(__file__).resolve().parent / "c"
DEFAULT_DROP_PORT = 511
HIGHEST_PRIORITY = 2**31 - 1
MAX_JSON_BYTES = 64 * 2**20
HEADERS = (
    "packet.h",
    "pipeline.h",
    "bits.h",
    "hashes.h",
    "tries.h",
    "tables.h",
    "runtime.h",
    "branches.h",
    "origins.h",
)
_RUNTIME = (
    *HEADERS,
    "fetching.h",
    "copies.h",
    "copies.c",
    "hashes.c",
    "tables.c",
    "tries.c",
    "digests.c",
    "pipeline.c",
)
_TAILROOM = 16
_NO_ACTION = 2**32 - 1

CData = Any
# A key field's value and mask, or for a range its two ends.
FieldMatch = tuple[int, int]

ffi: Any = FFI()
ffi.cdef("".join(read_sources(C_DIRECTORY, "packet.h", "pipeline.h").values()))


@dataclass(frozen=True)
class CompiledPipeline:
    program: Program
    library: CData
    replicates: bool  # it multicasts, clones, recirculates, or reads a queue's fields
    code: str = ""  # its C


class Entry(NamedTuple):
    pointer: CData  # its `count` and `last_hit` are live
    mask: bytes


class ActionCall(NamedTuple):
    action: int  # its index among the table's actions
    arguments: Sequence[int]


def c_sources(code: str) -> dict[str, str]:
    return {"program.c": code, **read_sources(C_DIRECTORY, *_RUNTIME)}


def read_json(text: bytes) -> tuple[Program, str, bool]:
    """The program, its C and whether it replicates; or why it cannot run."""
    if len(text) > MAX_JSON_BYTES:
        raise BadInputError(f"the program is over {MAX_JSON_BYTES >> 20} MiB; use a smaller one")
    try:
        program = Program(text)
        code, replicates = translate(program)
        for table in program.tables.values():
            initial_entries(table)
            initial_default(table)
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise BadInputError(
            f"this is not a valid BMv2 JSON program ({type(error).__name__}: {str(error)[:80]}); "
            "compile it with p4c-bm2-ss"
        ) from None
    return program, code, replicates


@functools.lru_cache(maxsize=8)
def compile_json(text: bytes, is_profiled: bool = False) -> CompiledPipeline:
    """For the profile, see c/branches.h."""
    program, code, replicates = read_json(text)
    sources = c_sources("#define PROFILED\n" * is_profiled + code)
    library = ffi.dlopen(str(build_library("pipeline", sources)))
    return CompiledPipeline(program, library, replicates, code)


@functools.lru_cache(maxsize=8)
def origin_tracker(code: str) -> CData:
    """A second build of a program that does not replicate: see c/origins.h."""
    sources = c_sources("#define TRACK_ORIGINS\n" + code)
    return ffi.dlopen(str(build_library("tracking-pipeline", sources)))


def interleaver(code: str) -> CData:
    """For callers of an earlier release: every build has `pipeline_interleave`."""
    return ffi.dlopen(str(build_library("pipeline", c_sources(code))))


def prefix_mask(width: int, length: int) -> int:
    return (1 << length) - 1 << width - length


def _json_call(table: Table, declared: Json) -> ActionCall:
    index = table.action_index(declared["action_id"])
    widths = table.actions[index].parameters.widths
    values = zip(declared["action_data"], widths, strict=True)
    return ActionCall(index, [number(value) % (1 << width) for value, width in values])


def _json_match(part: KeyField, declared: Json) -> FieldMatch:
    width = part.field.width
    if part.kind == "range":
        return number(declared["start"]) % (1 << width), number(declared["end"]) % (1 << width)
    mask = (1 << width) - 1
    if part.kind == "lpm":
        mask = prefix_mask(width, int(declared["prefix_length"]))
    elif part.kind == "ternary":
        mask &= number(declared["mask"])
    return number(declared["key"]) & mask, mask


def initial_entries(table: Table) -> list[tuple[list[FieldMatch], int, ActionCall]]:
    """The entries in the JSON, where a lower priority wins, with P4Runtime's priorities."""
    prioritised = any(part.kind in ("ternary", "range") for part in table.key)
    return [
        (
            [_json_match(*pair) for pair in zip(table.key, entry["match_key"], strict=True)],
            HIGHEST_PRIORITY - int(entry["priority"]) % HIGHEST_PRIORITY if prioritised else 0,
            _json_call(table, entry["action_entry"]),
        )
        for entry in table.json.get("entries", ())
    ]


def initial_default(table: Table) -> ActionCall | None:
    declared = table.json.get("default_entry")
    return _json_call(table, declared) if declared else None


def _words(packed: int, count: int) -> bytes:
    return packed.to_bytes(8 * count, "little")


def _allocated(result: CData) -> CData:
    if not result:
        raise MemoryError
    return result


def _arguments(table: Table, call: ActionCall | None) -> bytes:
    packed = table.actions[call.action].parameters.pack(call.arguments) if call else 0
    return _words(packed, table.data_words)


class PackedEntry(NamedTuple):
    table: int
    words: bytes
    mask: bytes
    priority: int
    action: int


def pack_entry(
    table: Table, match: Sequence[FieldMatch], priority: int, call: ActionCall
) -> PackedEntry:
    key = mask = low = high = 0
    for part, offset, (first, second) in zip(table.key, table.layout.offsets, match, strict=True):
        if part.kind == "range":
            low, high = low | first << offset, high | second << offset
            continue
        key, mask = key | (first & part.mask) << offset, mask | second << offset
        if part.kind == "lpm" and not priority:
            priority = second.bit_count()
    size = table.layout.words
    words = _words(key, size) + _arguments(table, call) + _words(low, size) + _words(high, size)
    return PackedEntry(table.index, words, _words(mask, size), priority, call.action)


class Pipeline:
    """Callers check their values: every one must fit its field."""

    def __init__(
        self,
        compiled: CompiledPipeline,
        drop_port: int = DEFAULT_DROP_PORT,
        seed: int = 0,
        wake_fd: int = -1,
    ) -> None:
        """A byte is written to `wake_fd` when a digest has something new."""
        self.program = program = compiled.program
        self.library = library = compiled.library
        arrays = len(program.counters) + len(program.registers) + len(program.meters)
        tables = len(program.tables) + len(program.choice_tables)
        created = library.pipeline_new(
            tables, arrays, len(program.learn_lists), drop_port, seed, wake_fd
        )
        self.pointer = ffi.gc(_allocated(created), library.pipeline_free)
        self.counters = {
            name: ffi.cast("struct count *", self._new_array(counter, ffi.sizeof("struct count")))
            for name, counter in program.counters.items()
        }
        self.meters = {
            name: ffi.cast("struct meter *", self._new_array(meter, ffi.sizeof("struct meter")))
            for name, meter in program.meters.items()
        }
        self.registers = {
            name: self._new_array(register, cell_bits(register) // 8)
            for name, register in program.registers.items()
        }
        for learned in program.learn_lists.values():
            library.digest_init(self.pointer, learned.index, learned.layout.words)
        self.initial: dict[str, list[Entry]] = {
            name: self._start_table(table)
            for name, table in program.tables.items()
            if not is_plain_call(table)
        }
        for table in program.choice_tables:
            self._start_table(table)

    def use_profile(self, memory: Any) -> None:
        """A buffer for its `struct profile`, in place of its own."""
        self._profile = ffi.from_buffer("struct profile *", memory)
        self.library.pipeline_set_profile(self.pointer, self._profile)

    def _new_array(self, array: Array, cell_bytes: int) -> CData:
        return _allocated(
            self.library.array_new(self.pointer, array.index, array.size * cell_bytes)
        )

    def _start_table(self, table: Table) -> list[Entry]:
        places = zip(table.key, table.layout.offsets, strict=True)
        ranges = [(part, offset) for part, offset in places if part.kind == "range"]
        sizes = (table.layout.words, table.data_words, len(ranges))
        _allocated(self.library.table_init(self.pointer, table.index, *sizes))
        for part, offset in ranges:
            mask = (1 << part.field.width) - 1 << offset % 64
            self.library.table_add_range(self.pointer, table.index, offset // 64, mask)
        self.modify(table, None, initial_default(table))
        return [self.insert(table, *entry) for entry in initial_entries(table)]

    def insert(
        self, table: Table, match: Sequence[FieldMatch], priority: int, call: ActionCall
    ) -> Entry:
        return self.insert_packed(pack_entry(table, match, priority, call))

    def insert_packed(self, packed: PackedEntry) -> Entry:
        return Entry(_allocated(self.library.table_insert(self.pointer, *packed)), packed.mask)

    def find(self, packed: PackedEntry) -> Entry:
        """The entry with that key and priority, in a table without ranges."""
        if not (pointer := self.library.table_entry(self.pointer, *packed[:-1])):
            raise KeyError(packed)
        return Entry(pointer, packed.mask)

    def modify(self, table: Table, entry: Entry | None, call: ActionCall | None) -> None:
        """Without an entry, it sets the default action."""
        pointer = entry.pointer if entry else ffi.NULL
        action = call.action if call else _NO_ACTION
        arguments = _arguments(table, call)
        self.library.table_modify(self.pointer, table.index, pointer, action, arguments)

    def delete(self, table: Table, entry: Entry) -> None:
        self.library.table_delete(self.pointer, table.index, entry.pointer, entry.mask)

    def share(self, table: Table, other: "Pipeline | None") -> None:
        """Drops the table's entries, and takes any other's in their place, without a copy.

        Neither may then change its table, until it has dropped them.
        """
        pointer = other.pointer if other else ffi.NULL
        _allocated(self.library.table_share(self.pointer, table.index, pointer))

    def default_count(self, table: Table) -> CData:
        """The direct counter of the table's misses."""
        return self.library.table_default(self.pointer, table.index).count

    def set_group(
        self, is_session: bool, id_: int, replicas: Sequence[tuple[int, int]], most_bytes: int = 0
    ) -> None:
        """A multicast group or a clone session, as ports and instances."""
        settings = (replicas, len(replicas), most_bytes)
        _allocated(self.library.group_set(self.pointer, is_session, id_, *settings))

    def enable_digest(self, learned: LearnList, enabled: bool) -> None:
        self.library.digest_enable(self.pointer, learned.index, enabled)

    def take_digests(self, learned: LearnList, most: int = 4096) -> list[tuple[int, ...]]:
        """New samples. Repeats of each are held back until `forget_digest`."""
        size = 8 * learned.layout.words
        buffer = ffi.new("char[]", size * most)
        taken = self.library.digest_take(self.pointer, learned.index, buffer, most)
        data = ffi.buffer(buffer)[: size * taken]
        return [
            learned.layout.unpack(int.from_bytes(data[start : start + size], "little"))
            for start in range(0, len(data), size)
        ]

    def forget_digest(self, learned: LearnList, sample: Sequence[int]) -> None:
        packed = _words(learned.layout.pack(sample), learned.layout.words)
        self.library.digest_forget(self.pointer, learned.index, packed)

    def process_all(self, port: int, frame: bytes, time: int = 0) -> list[tuple[int, bytes]]:
        """Each frame that leaves, with its port. `time` is in microseconds."""
        buffer = ffi.new("uint8_t[]", HEADROOM + len(frame) + _TAILROOM)
        ffi.memmove(buffer + HEADROOM, frame, len(frame))
        packet = ffi.new("struct packet *", (buffer + HEADROOM, len(frame), len(frame), port, time))
        is_sent, copies = self.library.pipeline_process_locked(self.pointer, packet), [packet]
        while copies[-1].more:
            copies.append(copies[-1].more)
        frames = [
            (one.port, bytes(ffi.buffer(one.data, one.length))) for one in copies[not is_sent :]
        ]
        for copy in copies[1:]:
            self.library.packet_free(copy)
        return frames

    def process(self, port: int, frame: bytes, time: int = 0) -> tuple[int, bytes] | None:
        """The first of those, or None for a drop."""
        return next(iter(self.process_all(port, frame, time)), None)
