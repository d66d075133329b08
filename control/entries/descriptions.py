"""Table entries in words, with hosts and neighbours by name."""

from collections import Counter, defaultdict
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from flowloom.base.units import format_time
from flowloom.control.addresses import switch_ipv4
from flowloom.control.dataplane import BUCKETS, TCP, UDP, Learn, Selection
from flowloom.control.entries.lags import Lag, lags_by_switch
from flowloom.control.entries.p4info import p4i
from flowloom.control.entries.tables import Action, Entries, Key, Update
from flowloom.topo.fabric import Fabric

_Kind = p4i.MatchField
_ADDRESS_NAMES = ("address", "addr", "ip", "ipv4", "ipv6", "src", "dst", "source", "destination")


def lag_of(fabric: Fabric, switch: str, port: int) -> Lag:
    """The ports of its LAG, or none. Tables name a LAG by the first."""
    return next((lag for lag in lags_by_switch(fabric).get(switch, ()) if port in lag), ())


def describe_next_hop(fabric: Fabric, switch: str, number: int) -> str:
    if (lag := lag_of(fabric, switch, number))[:1] != (number,):
        return describe_port(fabric, switch, number)
    return f"the LAG of ports {'+'.join(map(str, lag))} ({fabric.ports[switch][number].peer})"


def describe_port(fabric: Fabric, switch: str, number: int) -> str:
    port = fabric.ports[switch].get(number)
    return f"port {number} ({port.peer if port else 'not wired'})"


def _host(fabric: Fabric, address: int) -> str:
    if (host := fabric.host_by_address.get(address)) is not None:
        return host.name
    switches = (name for name in fabric.switches if switch_ipv4(fabric, name) == address)
    return next(switches, str(IPv4Address(address)))


def describe_flow(fabric: Fabric, key: tuple[int, ...]) -> str:
    src, dst, protocol, src_port, dst_port = key
    name = {TCP: "tcp", UDP: "udp", 1: "icmp"}.get(protocol, f"protocol {protocol}")
    ports = (f":{src_port}", f":{dst_port}") if src_port or dst_port else ("", "")
    return f"{name} {_host(fabric, src)}{ports[0]} > {_host(fabric, dst)}{ports[1]}"


def _part(what: str, value: int, mask: int) -> str:
    return f", {what} & {mask:#x} = {value:#x} (1/{2 ** mask.bit_count()})" if mask else ""


def _value(name: str, width: int, value: int, is_prefix: bool = False) -> str:
    """As `table_add` takes it. P4Info gives no types, so an address shows by its name and width."""
    is_address = is_prefix or name.lower().endswith(_ADDRESS_NAMES)
    if is_address and width in (32, 128):
        return str(IPv4Address(value) if width == 32 else IPv6Address(value))
    if width == 48 and (is_address or "mac" in name):
        return value.to_bytes(6, "big").hex(":")
    return f"{value:#x}" if width > 32 else str(value)


def _field(field: p4i.MatchField, value: int | tuple[int, int]) -> str:
    first, second = (value, None) if isinstance(value, int) else value
    text = _value(field.name, field.bitwidth, first, field.match_type == _Kind.LPM)
    if second is None:
        return text
    if field.match_type == _Kind.LPM:
        return f"{text}/{second}"
    return f"{text}->{second}" if field.match_type == _Kind.RANGE else f"{text}&&&{second:#x}"


def describe_match(fabric: Fabric, table: str, key: Key, info: p4i.P4Info | None = None) -> str:
    """With `info`, any other table's fields have their names too."""
    match: Any = key[0]
    if not match:
        return "default"
    if table == "flows":
        return describe_flow(fabric, match)
    if table == "subflows":
        return describe_flow(fabric, match[:5]) + _part("position", *match[5])
    if table == "metaflows":
        return f"to {_host(fabric, match[0])}{_part('source port', *match[1])}"
    if table == "routes":
        address, length = match[0]
        return (
            f"to {_host(fabric, address) if length == 32 else f'{IPv4Address(address)}/{length}'}"
        )
    if table == "weighted_groups":
        low, high = match[1]
        return f"{(high - low + 1) / BUCKETS:.0%} of weighted group {match[0]}"
    for fields in (
        t.match_fields for t in (info.tables if info else ()) if t.preamble.alias == table
    ):
        return ", ".join(f"{f.name} {_field(f, v)}" for f, v in zip(fields, match, strict=True))
    return " ".join(map(str, match))


def _bitmap(bits: int) -> str:
    return ", ".join(str(bit + 1) for bit in range(bits.bit_length()) if bits >> bit & 1)


def describe_action(
    fabric: Fabric, switch: str, action: Action, info: p4i.P4Info | None = None
) -> str:
    """With `info`, any other action's arguments have their names too."""
    name, arguments = action
    # A program made of slots has neither port groups nor the settings that go with them.
    has_groups = info is None or any(one.preamble.alias == "first_rows" for one in info.tables)
    if name in ("to_port", "pin_flow", "pin_subflow", "pin_metaflow", "weighted_port"):
        return describe_next_hop(fabric, switch, arguments[0])
    if name == "split_flow":
        by = "byte count" if arguments[1] else "sequence number"
        return f"split by {by}, the rest on {describe_next_hop(fabric, switch, arguments[0])}"
    if name in ("watch_flow", "watch_metaflow"):
        return "counted, and left to its route"
    if name == "to_group" and not has_groups:
        return f"one of ports {_bitmap(arguments[1])}, as the program chooses"
    if name == "to_group":
        group, shortest, wider, use_wider, mice_group = arguments
        detours = f", with detours on {_bitmap(wider & ~shortest)}" if use_wider else ""
        mice = f"; mice by weighted group {mice_group}" if mice_group else ""
        return f"group {group}, ports {_bitmap(shortest)}{detours}{mice}"
    if name == "to_this_switch":
        return "answered by the controller"
    if name == "replicate":
        return ", ".join(describe_port(fabric, switch, port) for port in arguments) or "no port"
    if name == "configure" and not has_groups:
        gap = f", flowlet gap {format_time(arguments[3] / 1e6)}" if arguments[3] else ""
        return f"hash seed {arguments[0]}{gap}"
    if name == "configure":
        selection, learn = Selection(arguments[2]).name, Learn(arguments[4]).name
        return f"picks by {selection}, reports {learn}".lower().replace("_", " ")
    texts = [f"{argument:#x}" for argument in arguments]
    for known in (one for one in (info.actions if info else ()) if one.preamble.alias == name):
        named = zip(known.params, arguments, strict=True)
        texts = [f"{p.name}={_value(p.name, p.bitwidth, value)}" for p, value in named]
    return f"{name}({', '.join(texts)})"


def describe_update(
    fabric: Fabric, switch: str, update: Update, info: p4i.P4Info | None = None
) -> str:
    change, table, key, action = update
    then = f": {describe_action(fabric, switch, action, info)}" if action else ""
    return f"{change.name.lower()} {table} {describe_match(fabric, table, key, info)}{then}"


def group_shares(rows: Entries) -> dict[int, dict[int, float]]:
    """By group, each port's share of the virtual ports."""
    counts: dict[Any, Counter[int]] = defaultdict(Counter)
    for ((group, _), _), (_, (row, *_)) in rows.items():
        counts[group].update(row.to_bytes((row.bit_length() + 7) // 8, "little"))
    return {
        group: {port: count / ports.total() for port, count in sorted(ports.items())}
        for group, ports in sorted(counts.items())
    }
