"""A program's P4Info: finds tables by name, and turns updates into P4Runtime messages."""

import functools
import hashlib
from collections.abc import Iterable
from numbers import Integral
from typing import cast

from finsy.proto import p4i, p4r

from flowloom.base.errors import BadInputError
from flowloom.control.entries.limits import Limits, limits_for, read_p4info
from flowloom.control.entries.tables import (
    CLONE_SESSIONS,
    DEFAULT_ENTRY,
    MULTICAST_GROUPS,
    Action,
    Key,
    Match,
    Update,
)
from flowloom.p4src.build import CompiledProgram

_Kind = p4i.MatchField
_PAIRS = {
    _Kind.LPM: "({}, length)",
    _Kind.TERNARY: "({}, mask)",
    _Kind.OPTIONAL: "({}, mask)",
    _Kind.RANGE: "(lowest {}, highest)",
}


def _bytes(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8 or 1, "big")


def _number(data: bytes) -> int:
    return int.from_bytes(data, "big")


def replication_entity(kind: str, number: int, ports: Iterable[int] = ()) -> p4r.Entity:
    """A multicast group or a clone session. To a read, number 0 stands for all."""
    entry, replicas = (
        p4r.PacketReplicationEngineEntry(),
        [p4r.Replica(egress_port=p) for p in ports],
    )
    if kind == MULTICAST_GROUPS:
        entry.multicast_group_entry.CopyFrom(
            p4r.MulticastGroupEntry(multicast_group_id=number, replicas=replicas)
        )
    else:
        entry.clone_session_entry.CopyFrom(
            p4r.CloneSessionEntry(session_id=number, replicas=replicas)
        )
    return p4r.Entity(packet_replication_engine_entry=entry)


def decode_replication(entity: p4r.Entity) -> tuple[Key, Action]:
    entry = entity.packet_replication_engine_entry
    group, session = entry.multicast_group_entry, entry.clone_session_entry
    ports = (one.egress_port or _number(one.port) for one in (*group.replicas, *session.replicas))
    return ((group.multicast_group_id or session.session_id,), 0), (
        "replicate",
        tuple(sorted(ports)),
    )


class Schema:
    def __init__(self, program: CompiledProgram) -> None:
        self.program = program
        info, binary = read_p4info(program.p4info_path), program.json_path.read_bytes()
        # The cookie tells a later controller that the switch already runs this very build.
        cookie = _number(hashlib.sha256(binary).digest()[:8])
        self.config = p4r.ForwardingPipelineConfig(p4info=info, p4_device_config=binary)
        self.config.cookie.cookie = cookie
        self.is_for_hardware = program.json_path.suffix == ".bin"
        self.tables = {table.preamble.alias: table for table in info.tables}
        self.counters = {counter.preamble.alias: counter.preamble.id for counter in info.counters}
        self.counter_sizes = {counter.preamble.alias: counter.size for counter in info.counters}
        self.meters = {meter.preamble.alias: meter.preamble.id for meter in info.meters}
        self.has_packet_io = "punts" in self.tables
        aliases = {table.preamble.id: alias for alias, table in self.tables.items()}
        self.counted_tables = {
            c.preamble.alias: aliases[c.direct_table_id] for c in info.direct_counters
        }
        self.digests = {digest.preamble.alias: digest.preamble.id for digest in info.digests}
        self._actions = {action.preamble.alias: action for action in info.actions}
        self._actions_by_id = {action.preamble.id: action for action in info.actions}
        # Switches of one fabric get many of the same entries: every ECMP row, for one.
        self.encode = functools.lru_cache(maxsize=2**14)(self._encode)

    @functools.cached_property
    def limits(self) -> Limits:
        return limits_for(self.program)

    def actions_of(self, table: str, is_default: bool = False) -> list[str]:
        """Those that an entry can have."""
        barred = p4i.ActionRef.TABLE_ONLY if is_default else p4i.ActionRef.DEFAULT_ONLY
        usable = (one for one in self.tables[table].action_refs if one.scope != barred)
        return [self._actions_by_id[one.id].preamble.alias for one in usable]

    def signature(self, action: str) -> str:
        return f"{action}({', '.join(one.name for one in self._actions[action].params)})"

    def check(self, table: str, key: Key, action: Action) -> None:
        """Refuses an entry that a person has got wrong, and says what would be right."""
        if table in (MULTICAST_GROUPS, CLONE_SESSIONS):
            return
        if table not in self.tables:
            raise BadInputError(
                f"there is no table {table!r}; choose from {', '.join(self.tables)}"
            )
        fields, (name, arguments) = self.tables[table].match_fields, action
        if name not in (offered := self.actions_of(table, key == DEFAULT_ENTRY)):
            choices = ", ".join(map(self.signature, offered))
            raise BadInputError(f"{table} has no action {name!r}; choose from {choices}")
        if len(arguments) != len(parameters := self._actions[name].params):
            raise BadInputError(
                f"{self.signature(name)} takes {len(parameters)} arguments, not {len(arguments)}"
            )
        for one, value in zip(parameters, arguments, strict=True):
            if not (isinstance(value, Integral) and 0 <= int(value) < 1 << one.bitwidth):
                raise BadInputError(
                    f"in {self.signature(name)}, {one.name} is a number of {one.bitwidth} bits, "
                    f"not {value!r}"
                )
        is_sound = len(key[0]) == len(fields) and all(map(_has_shape_of, key[0], fields))
        if not (is_sound or key == DEFAULT_ENTRY):
            wanted = ", ".join(_PAIRS.get(f.match_type, "{}").format(f.name) for f in fields)
            raise BadInputError(f"{table} matches on [{wanted}], not {list(key[0])}")

    def _encode(self, update: Update) -> p4r.Update:
        message = p4r.Update(type=p4r.Update.Type.Value(update.change.name))
        if update.table in (MULTICAST_GROUPS, CLONE_SESSIONS):
            ports = update.action[1] if update.action else ()
            message.entity.CopyFrom(
                replication_entity(update.table, cast(int, update.key[0][0]), ports)
            )
            return message
        table = self.tables[update.table]
        entry = message.entity.table_entry
        entry.table_id, entry.priority = table.preamble.id, update.key[1]
        entry.is_default_action = update.key == DEFAULT_ENTRY
        for field, value in zip(table.match_fields, update.key[0], strict=False):
            _add_match(entry, field, value)
        if update.action is not None:
            action = self._actions[update.action[0]]
            entry.action.action.action_id = action.preamble.id
            for parameter, argument in zip(action.params, update.action[1], strict=True):
                entry.action.action.params.add(param_id=parameter.id, value=_bytes(argument))
        return message

    def decode_action(self, entry: p4r.TableEntry) -> Action:
        action = self._actions_by_id[entry.action.action.action_id]
        given = {parameter.param_id: parameter.value for parameter in entry.action.action.params}
        return action.preamble.alias, tuple(_number(given[p.id]) for p in action.params)

    def decode_match(self, table: str, entry: p4r.TableEntry) -> Match:
        given = {field.field_id: field for field in entry.match}
        return tuple(
            _read_match(field, given.get(field.id)) for field in self.tables[table].match_fields
        )


def _has_shape_of(value: object, field: p4i.MatchField) -> bool:
    if field.match_type == _Kind.EXACT:
        return isinstance(value, int)
    return isinstance(value, tuple) and [isinstance(one, int) for one in value] == [True, True]


def _wildcard(field: p4i.MatchField) -> tuple[int, int]:
    return (0, (1 << field.bitwidth) - 1 if field.match_type == _Kind.RANGE else 0)


def _add_match(entry: p4r.TableEntry, field: p4i.MatchField, value: int | tuple[int, int]) -> None:
    if isinstance(value, int):
        entry.match.add(field_id=field.id).exact.value = _bytes(value)
    elif value != _wildcard(field):  # P4Runtime wants a wildcard left out
        match = entry.match.add(field_id=field.id)
        if field.match_type == _Kind.LPM:
            match.lpm.value, match.lpm.prefix_len = _bytes(value[0]), value[1]
        elif field.match_type == _Kind.OPTIONAL:
            match.optional.value = _bytes(value[0])
        elif field.match_type == _Kind.TERNARY:
            match.ternary.value, match.ternary.mask = map(_bytes, value)
        else:
            # At full width: BMv2 takes a short 0 to 0xff for the whole range, and refuses it.
            size = (field.bitwidth + 7) // 8
            match.range.low, match.range.high = (end.to_bytes(size, "big") for end in value)


def _read_match(field: p4i.MatchField, match: p4r.FieldMatch | None) -> int | tuple[int, int]:
    if match is None:
        return _wildcard(field)
    if field.match_type == _Kind.EXACT:
        return _number(match.exact.value)
    if field.match_type == _Kind.LPM:
        return _number(match.lpm.value), match.lpm.prefix_len
    if field.match_type == _Kind.OPTIONAL:
        return _number(match.optional.value), (1 << field.bitwidth) - 1
    if field.match_type == _Kind.TERNARY:
        return _number(match.ternary.value), _number(match.ternary.mask)
    return _number(match.range.low), _number(match.range.high)
