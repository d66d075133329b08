"""A switch that runs our program, spoken to in the control plane's own terms."""

import asyncio
import contextlib
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

from finsy.proto import p4r

from flowloom.control.dataplane import (
    CPU_PORT,
    HANDED_OVER,
    REPORTED_DROPS,
    DropReason,
    FlowKey,
    Metaflow,
    PacketIn,
    group_counter_index,
)
from flowloom.control.entries.tables import (
    CLONE_SESSIONS,
    MULTICAST_GROUPS,
    Action,
    Key,
    Match,
    Tables,
    Update,
    applied,
)
from flowloom.control.p4runtime.client import Client, SwitchError
from flowloom.control.p4runtime.schema import Schema, decode_replication, replication_entity
from flowloom.control.stepping.loop import Sample
from flowloom.control.stepping.meter import Count, CounterRequest, Counters

# A report that we leave unacknowledged, for want of room, comes again after a second.
_DIGEST_CONFIG = p4r.DigestEntry.Config(
    max_timeout_ns=2_000_000, max_list_size=256, ack_timeout_ns=1_000_000_000
)
# Stratum gives this id to every list, having acknowledged it itself.
_NO_LIST_ID = 2**64 - 1
# As in p4src/v1model/link_echo.p4.
ECHO_COUNTER = "link_echoes"
_ECHO_PREFIX, _ECHO_REST = bytes.fromhex("02ec000000"), bytes.fromhex("02ec00000000 9000")
# As in p4src/shared/headers.p4: the port, the reason, the MTU and the EtherType.
_ENVELOPE, _ETHERTYPE_ENVELOPE = struct.Struct("!BBH8xH"), 0x9001
# Of each meter in p4src/rack/punts.p4: packets a second, and in a burst. A burst has room for an
# ARP request and a reply from every port.
PUNT_LIMITS = {"punts_by_port": (100, 100), "punts_by_reason": (400, 256)}
_PUNTED = (*REPORTED_DROPS, *HANDED_OVER)


class Report(NamedTuple):
    flows: list[FlowKey]
    destinations: list[int]
    acknowledgement: p4r.StreamMessageRequest
    samples: Sequence[Sample] = ()  # of the program's own digests
    packets: Sequence[PacketIn] = ()  # such a report has nothing else, and needs no acknowledgement

    @property
    def is_acknowledged(self) -> bool:
        """If so, the switch holds back no repeats: they come until the flow has a rule."""
        return self.acknowledgement.digest_ack.list_id == _NO_LIST_ID


class ManagedSwitch:
    def __init__(self, client: Client, schema: Schema) -> None:
        self.client, self.schema = client, schema
        self.installed: Tables = {}
        self.writing = asyncio.Lock()

    async def _delete_replication(self) -> None:
        """Through a change of program, BMv2 keeps its groups' ports and forgets that it has them.
        They would join the next group of that number."""
        for kind in (CLONE_SESSIONS, MULTICAST_GROUPS):
            # A switch may have no program yet, or may not serve these reads.
            with contextlib.suppress(SwitchError):
                found = await self.client.read([replication_entity(kind, 0)])
                await self.client.write(
                    [p4r.Update(type=p4r.Update.DELETE, entity=one) for one in found]
                )

    async def reset(self) -> None:
        await self._delete_replication()
        await self.client.set_pipeline(self.schema.config)
        self.installed = {}
        await self._ask_for_digests()
        await self._limit_punts()

    async def take_over(self, tables: Iterable[str]) -> bool:
        """Reads these tables back if the switch runs our program, and otherwise loads it.
        Returns whether it did run it."""
        running = await self.client.pipeline()
        if running is None or running.cookie != self.schema.config.cookie:
            await self.reset()
            return False
        await self.read_back(tables)
        await self._ask_for_digests()
        await self._limit_punts()
        return True

    async def read_back(self, tables: Iterable[str]) -> None:
        """A default entry is left out: writing it again does no harm."""
        schema, found = self.schema, dict[str, dict[Key, Action]]()
        for table in tables:
            if table in (MULTICAST_GROUPS, CLONE_SESSIONS):
                groups = await self.client.read([replication_entity(table, 0)])
                found[table] = dict(map(decode_replication, groups))
                continue
            wanted = p4r.TableEntry(table_id=schema.tables[table].preamble.id)
            has_key = schema.tables[table].match_fields
            entities = await self.client.read([p4r.Entity(table_entry=wanted)] if has_key else [])
            found[table] = {
                (schema.decode_match(table, entry), entry.priority): schema.decode_action(entry)
                for entry in (entity.table_entry for entity in entities)
            }
        self.installed = found

    async def _ask_for_digests(self) -> None:
        for digest_id in self.schema.digests.values():
            entity = p4r.Entity(
                digest_entry=p4r.DigestEntry(digest_id=digest_id, config=_DIGEST_CONFIG)
            )
            for cause in (
                await self.client.write([p4r.Update(type=p4r.Update.INSERT, entity=entity)])
            ).values():
                if not cause.startswith("ALREADY_EXISTS"):
                    raise SwitchError(f"switch {self.client.name} refused to send digests: {cause}")

    async def _limit_punts(self) -> None:
        if not self.schema.has_packet_io:
            return
        ports = (*range(self.schema.limits.ports + 1), CPU_PORT)
        updates = []
        for (name, (rate, burst)), cells in zip(PUNT_LIMITS.items(), (ports, _PUNTED), strict=True):
            config = p4r.MeterConfig(cir=rate, cburst=burst, pir=rate, pburst=burst)
            for cell in cells:
                entry = p4r.MeterEntry(
                    meter_id=self.schema.meters[name], index=p4r.Index(index=cell), config=config
                )
                entity = p4r.Entity(meter_entry=entry)
                updates.append(p4r.Update(type=p4r.Update.MODIFY, entity=entity))
        for cause in (await self.client.write(updates)).values():
            raise SwitchError(f"switch {self.client.name} refused to set a meter: {cause}")

    async def write(self, updates: list[Update]) -> dict[int, str]:
        """The failures by position. They stay out of `installed`, so the next diff has them."""
        failures = await self.client.write([self.schema.encode(update) for update in updates])
        made = [update for position, update in enumerate(updates) if position not in failures]
        self.installed = applied(self.installed, made)
        return failures

    async def next_report(self) -> Report:
        while not (message := await self.client.receive()).HasField("digest"):
            if message.arbitration.status.code:
                raise SwitchError(f"another controller has taken switch {self.client.name}")
            if (packet := _packet_in(message.packet.payload)) is not None:
                return Report([], [], p4r.StreamMessageRequest(), packets=[packet])
            # A switch without a CPU port refuses echoes and inquiries, and is of use all the same.
            refused = message.error.packet_out.packet_out.payload
            is_optional = refused.startswith(_ECHO_PREFIX) or _is_envelope(refused)
            if message.HasField("error") and not is_optional:
                cause = message.error.message or f"code {message.error.canonical_code}"
                raise SwitchError(f"switch {self.client.name} refused a message: {cause}")
        digest = message.digest
        samples = [
            [int.from_bytes(m.bitstring, "big") or int(m.bool) for m in data.struct.members]
            for data in digest.data
        ]
        ack = p4r.DigestListAck(digest_id=digest.digest_id, list_id=digest.list_id)
        request = p4r.StreamMessageRequest(digest_ack=ack)
        if digest.digest_id == self.schema.digests.get("flow_digest_t"):
            return Report([FlowKey(*sample) for sample in samples], [], request)
        if digest.digest_id == self.schema.digests.get("destination_digest_t"):
            return Report([], [address for (address,) in samples], request)
        names = (name for name, id_ in self.schema.digests.items() if id_ == digest.digest_id)
        return Report([], [], request, [(name, tuple(one)) for name in names for one in samples])

    async def send_probe(self, frame: bytes) -> None:
        await self.client.send(p4r.StreamMessageRequest(packet=p4r.PacketOut(payload=frame)))

    async def send_packet(self, port: int | None, frame: bytes) -> None:
        """Out of this port, as it is. Without a port, the switch routes it."""
        envelope = b"" if port is None else _ENVELOPE.pack(port, 0, 0, _ETHERTYPE_ENVELOPE)
        await self.send_probe(envelope + frame)

    async def send_echo(self, port: int) -> None:
        await self.send_probe((_ECHO_PREFIX + bytes([port]) + _ECHO_REST).ljust(60, b"\0"))

    async def rule_counts(self, table: str) -> dict[Match, Count]:
        """By reading the entries: Stratum reads a direct counter alone only by its key."""
        wanted = p4r.TableEntry(
            table_id=self.schema.tables[table].preamble.id, counter_data=p4r.CounterData()
        )
        entries = (e.table_entry for e in await self.client.read([p4r.Entity(table_entry=wanted)]))
        return {self.schema.decode_match(table, e): _count(e.counter_data) for e in entries}

    async def cell_counts(self, counter: str, indices: Iterable[int]) -> dict[int, Count]:
        if not (cells := dict.fromkeys(indices)):
            return {}
        counter_id = self.schema.counters[counter]
        if self.schema.is_for_hardware:
            # Stratum fetches the whole array from the chip for each cell that it is asked for.
            wanted = [p4r.CounterEntry(counter_id=counter_id)]
        else:
            wanted = [
                p4r.CounterEntry(counter_id=counter_id, index=p4r.Index(index=n)) for n in cells
            ]
        found = await self.client.read([p4r.Entity(counter_entry=entry) for entry in wanted])
        entries = (entity.counter_entry for entity in found)
        return {e.index.index: _count(e.data) for e in entries if e.index.index in cells}

    async def named_counts(self, counter: str) -> dict[Any, Count]:
        """Each cell, or each entry of its table, that has counted something."""
        counts: dict[Any, Count]
        if counter in self.schema.counted_tables:
            counts = await self.rule_counts(self.schema.counted_tables[counter])
        else:
            wanted = p4r.CounterEntry(counter_id=self.schema.counters[counter])
            found = await self.client.read([p4r.Entity(counter_entry=wanted)])
            counts = {e.counter_entry.index.index: _count(e.counter_entry.data) for e in found}
        return {key: count for key, count in counts.items() if any(count)}

    async def drops(self) -> dict[DropReason, int]:
        """A program from an earlier release knows fewer reasons."""
        reasons = [reason for reason in DropReason if reason < self.schema.counter_sizes["drops"]]
        counts = await self.cell_counts("drops", reasons)
        return {reason: counts[reason].packets for reason in reasons}

    async def port_counts(self) -> dict[int, Count]:
        counts = await self.rule_counts("egress_ports")
        return {cast(int, port): count for (port,), count in counts.items()}

    async def counters(self, request: CounterRequest, clock: Callable[[], float]) -> Counters:
        flows = await self.rule_counts("flows") if request.flows else {}
        metaflows = await self.rule_counts("metaflows") if request.metaflows else {}
        ports = await self.port_counts() if request.ports else {}
        cells = {pair: group_counter_index(*pair) for pair in request.groups}
        groups = await self.cell_counts("group_counter", cells.values())
        mice = await self.cell_counts("mice_counter", request.mice.values())
        named = {name: await self.named_counts(name) for name in request.named}
        time = clock()
        subflows = await self.rule_counts("subflows") if request.subflows else {}
        return Counters(
            time,
            {FlowKey._make(match): count for match, count in flows.items()},
            {_metaflow(match): count.bytes for match, count in metaflows.items()},
            {port: count.bytes for port, count in ports.items()},
            {pair: groups[index].bytes for pair, index in cells.items()},
            {rack: mice[index].bytes for rack, index in request.mice.items()},
            named,
            {m: count.bytes for m, count in subflows.items() if m[:-1] in request.subflows},
        )


def _is_envelope(data: bytes) -> bool:
    return len(data) >= _ENVELOPE.size and _ENVELOPE.unpack_from(data)[-1] == _ETHERTYPE_ENVELOPE


def _packet_in(data: bytes) -> PacketIn | None:
    """None for anything else that a program sends to the CPU port."""
    if not _is_envelope(data):
        return None
    port, reason, mtu, _ = _ENVELOPE.unpack_from(data)
    frame = data[_ENVELOPE.size :]
    return PacketIn(port, DropReason(reason), frame, mtu) if reason in _PUNTED else None


def _count(data: p4r.CounterData) -> Count:
    return Count(data.packet_count, data.byte_count)


def _metaflow(match: Match) -> Metaflow:
    dst, (value, mask) = cast(tuple[int, tuple[int, int]], match)
    return Metaflow(dst, value, mask)
