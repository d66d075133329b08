"""What a plan asks of the program's own tables, groups and probes, checked against its P4Info."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from flowloom.base.errors import unknown
from flowloom.control.dataplane import CPU_PORT, PORTS, Learn, Selection
from flowloom.control.entries.limits import SHARED_TABLES, Limits
from flowloom.control.entries.p4info import p4i
from flowloom.control.entries.tables import (
    CLONE_SESSIONS,
    DEFAULT_ENTRY,
    MULTICAST_GROUPS,
    Action,
    Entries,
    Key,
    Tables,
)
from flowloom.control.plan import Entry, Needs, Plan, Probe

_Named = TypeVar("_Named", p4i.Table, p4i.Action, p4i.Digest, Any)
_Kind = p4i.MatchField
_PROBE_ETHERNET = bytes(12) + b"\x88\xb6"  # ETHERTYPE_PROBE, as in p4src/slots/types.p4
_PROBE_BYTES = 60
_SHORTEST_PERIOD = 1e-6
_NEEDS_OF_RULES = {
    "learn": Learn.NOTHING,
    "selection": Selection.FLOW_HASH,
    "group_rates": False,
    "mice_rates": False,
    "deroute_threshold": 0,
}
_PLANS_OF_RULES = ("flows", "metaflows", "groups", "detours", "weights")
_NO_RULES = "which only p4src/flowloom.p4 and its copies have"


def _find(kind: str, name: str, among: Iterable[_Named]) -> _Named:
    known = {one.preamble.alias: one for one in among}
    if name not in known:
        raise ValueError(
            str(unknown(kind, name, known)) if known else f"there is no {kind} {name!r}"
        )
    return known[name]


def _number(what: str, value: object, width: int) -> int:
    if not hasattr(value, "__index__") or not 0 <= (number := int(value.__index__())) < 1 << width:
        raise ValueError(f"{what} must be a whole number of {width} bits, not {value!r}")
    return number


def _check_names(kind: str, given: Iterable[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(str(unknown(kind, name, known)))


def _field(field: p4i.MatchField, value: object) -> int | tuple[int, int]:
    name, width, kind = field.name, field.bitwidth, field.match_type
    everything = (1 << width) - 1
    if kind == _Kind.EXACT:
        return _number(name, value, width)
    if value is None:
        return 0, everything if kind == _Kind.RANGE else 0
    if kind == _Kind.OPTIONAL:
        return _number(name, value, width), everything
    if not isinstance(value, tuple) or len(value) != 2:
        raise ValueError(
            f"{name} is matched by {_Kind.MatchType.Name(kind).lower()}, and takes a pair"
        )
    first, second = _number(name, value[0], width), _number(name, value[1], max(width, 8))
    mask = everything ^ everything >> second if kind == _Kind.LPM else second
    if kind == _Kind.RANGE:
        is_sound = first <= second <= everything
    else:
        is_sound = not first & ~mask and second <= (width if kind == _Kind.LPM else everything)
    if not is_sound:
        raise ValueError(f"{name}={value} can match nothing, or has bits outside its mask")
    return first, second


def checked_key(table: p4i.Table, entry: Entry) -> Key:
    if entry.match is None or not (entry.match or table.match_fields):
        if table.const_default_action_id:
            raise ValueError("its default action is constant, so an entry needs a match")
        return DEFAULT_ENTRY
    _check_names("match field", entry.match, [field.name for field in table.match_fields])
    is_ordered = any(f.match_type not in (_Kind.EXACT, _Kind.LPM) for f in table.match_fields)
    if is_ordered and not _number("priority", entry.priority, 31):
        raise ValueError("a priority must be at least 1")
    match = tuple(_field(field, entry.match.get(field.name)) for field in table.match_fields)
    return match, entry.priority * is_ordered


def checked_action(info: p4i.P4Info, table: p4i.Table, entry: Entry) -> Action:
    ids = {reference.id for reference in table.action_refs}
    actions = (action for action in info.actions if action.preamble.id in ids)
    parameters = _find("action", entry.action, actions).params
    _check_names("parameter", entry.arguments, [one.name for one in parameters])
    values = (_number(p.name, entry.arguments.get(p.name), p.bitwidth) for p in parameters)
    return entry.action, tuple(values)


def _entries(info: p4i.P4Info, table: p4i.Table, wanted: Sequence[Entry]) -> Entries:
    if not all(isinstance(entry, Entry) for entry in wanted):
        raise ValueError("give it a list of Entry")
    entries = {checked_key(table, entry): checked_action(info, table, entry) for entry in wanted}
    if len(entries) < len(wanted):
        raise ValueError("two entries have the same match")
    if len(entries) - (DEFAULT_ENTRY in entries) > table.size:
        raise ValueError(f"{len(entries):,} entries are more than its size of {table.size:,}")
    return entries


def _replication(kind: str, groups: Mapping[int, Sequence[int]], width: int) -> Entries:
    entries: dict[Key, Action] = {}
    for number, ports in groups.items():
        if not _number(f"a {kind}'s number", number, width):
            raise ValueError(f"a {kind}'s number must be at least 1")
        if not all(port in range(1, PORTS + 1) or port == CPU_PORT for port in ports):
            raise ValueError(f"{kind} {number} has an impossible port")
        entries[(number,), 0] = ("replicate", tuple(sorted(set(map(int, ports)))))
    return entries


def own_tables(limits: Limits) -> list[p4i.Table]:
    """Those that a plan can write."""
    return [
        table
        for table in limits.info.tables
        if table.preamble.alias not in (*SHARED_TABLES, *limits.row_tables)
        and not (table.is_const_table or table.implementation_id)
    ]


def own_entries(plan: Plan, limits: Limits) -> Tables:
    """Raises ValueError for whatever the program cannot do."""
    for name in () if limits.has_rules else _PLANS_OF_RULES:
        if getattr(plan, name):
            raise ValueError(f"its plan has {name}, {_NO_RULES}")
    tables = {}
    for name, wanted in plan.tables.items():
        table = _find("table that a plan can write", name, own_tables(limits))
        try:
            tables[name] = _entries(limits.info, table, wanted)
        except ValueError as error:
            raise ValueError(f"in table {name}, {error}") from None
    # BMv2 keeps the groups from 32,768 for its clone sessions.
    if plan.multicast:
        tables[MULTICAST_GROUPS] = _replication("multicast group", plan.multicast, 15)
    if plan.clones:
        tables[CLONE_SESSIONS] = _replication("clone session", plan.clones, 15)
    return tables


def probe_frame(probe: Probe, limits: Limits) -> bytes:
    if not limits.probe_fields:
        raise ValueError("its plan has probes, and its program no PROBE_HEADER")
    if not _SHORTEST_PERIOD <= probe.period < 1e6:
        raise ValueError("a probe's period must be at least a microsecond")
    _check_names("probe field", probe.fields, list(limits.probe_fields))
    header, size = 0, sum(limits.probe_fields.values()) // 8
    if size > (room := _PROBE_BYTES - len(_PROBE_ETHERNET)):
        raise ValueError(f"a probe's header holds at most {room} bytes")
    for name, width in limits.probe_fields.items():
        header = header << width | _number(name, probe.fields.get(name, 0), width)
    return (_PROBE_ETHERNET + header.to_bytes(size, "big")).ljust(_PROBE_BYTES, b"\0")


def check_needs_fit(needs: Needs, limits: Limits) -> None:
    """Raises ValueError for whatever the program cannot give."""
    for name, unused in () if limits.has_rules else _NEEDS_OF_RULES.items():
        if getattr(needs, name) != unused:
            raise ValueError(f"it needs {name}, {_NO_RULES}")
    if isinstance(needs.counters, str) or isinstance(needs.digests, str):
        raise ValueError("Needs.counters and Needs.digests are lists of names")
    if needs.counters and needs.interval is None:
        raise ValueError("counters are read in each interval, and its Needs have none")
    for name in needs.counters:
        _find("counter", name, [*limits.info.counters, *limits.info.direct_counters])
    for name in needs.digests:
        _find("digest", name, limits.info.digests)


def digest_fields(name: str, limits: Limits) -> list[str]:
    kind = _find("digest", name, limits.info.digests).type_spec.struct.name
    return [member.name for member in limits.info.type_info.structs[kind].members]
