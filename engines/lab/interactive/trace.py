"""A packet's path, found by running it through a copy of each switch's pipeline and tables."""

import struct
from collections.abc import Callable, Iterator

from flowloom.control.dataplane import (
    GROUPS,
    MAX_DEROUTES,
    PORTS,
    TCP,
    DropReason,
    FlowKey,
    Selection,
)
from flowloom.control.entries.descriptions import describe_match, describe_port, lag_of
from flowloom.control.entries.tables import DEFAULT_ENTRY, Tables, diff
from flowloom.engines.lab.interactive.link_conditions import LinkConditions
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.switch.pipeline import CompiledPipeline
from flowloom.topo.fabric import Fabric

_TTL = 64
_RULES = {"subflows": "subflow rule", "flows": "flow rule", "metaflows": "metaflow rule"}


def _frame(key: FlowKey, sequence: int) -> bytes:
    ip = struct.pack("!BBHIBBHII", 0x45, 0, 40, 0, _TTL, key.protocol, 0, key.src, key.dst)
    checksum = -sum(struct.unpack("!10H", ip)) % 0xFFFF
    after_ports = sequence if key.protocol == TCP else 20 << 16
    transport = struct.pack("!HHI4xB7x", key.src_port, key.dst_port, after_ports, 0x50)
    return bytes(12) + b"\x08\x00" + ip[:10] + checksum.to_bytes(2, "big") + ip[12:] + transport


def _reason(fabric: Fabric, copy: PipelineSwitch, tables: Tables, port: int) -> str:
    """The copy has seen one packet, so its counters show what that packet met."""
    for table, title in _RULES.items():
        for key in copy.hits(table):
            action, arguments = tables[table][key]
            if not action.startswith("watch") and arguments[0] == port:
                return f"{title} {describe_match(fabric, table, key)}"
    if "group_counter" not in copy.pipeline.counters:
        return "the scheme's own program, with empty registers; real packets may differ"
    _, settings = tables["settings"][DEFAULT_ENTRY]
    selection = Selection(settings[2])
    varies = "" if selection == Selection.FLOW_HASH else "; the next packet may differ"
    cells = copy.pipeline.counters["group_counter"]
    for index in range(GROUPS * PORTS):
        if cells[index].packets:
            return f"group {index // PORTS}, by {selection.name.lower().replace('_', ' ')}{varies}"
    cells = copy.pipeline.counters["mice_counter"]
    if any(cells[group].packets for group in range(len(fabric.racks) + 1)):
        return f"the weighted group for mice{varies}"
    return "the route's only port"


def _detour(tables: Tables, before: bytes, after: bytes) -> str:
    """The count rides in the low bits of the source MAC address."""
    if (count := after[11] & MAX_DEROUTES) <= before[11] & MAX_DEROUTES:
        return ""
    return f"detour {count} of at most {tables['settings'][DEFAULT_ENTRY][1][1]}, "


def trace(
    fabric: Fabric,
    compiled: CompiledPipeline,
    tables_of: Callable[[str], Tables],
    key: FlowKey,
    sequence: int,
    links: LinkConditions | None = None,
) -> Iterator[str]:
    links = links or LinkConditions(fabric, fabric)
    source, frame = fabric.host_by_address[key.src], _frame(key, sequence)
    node, port = source.switch, source.port
    uplink = 2 * fabric.ports[node][port].link
    if fault := links.fault(uplink):
        yield f"{source.name}: {fault}"
    if links.stops(uplink):
        return
    while node in fabric.ports:
        # Without its punts, the copy drops what the switch would also report to the controller.
        copy, tables = PipelineSwitch(compiled), {**tables_of(node), "punts": {}}
        copy.write(update for batch in diff({}, tables) for update in batch)
        if (left := copy.pipeline.process(port, frame)) is None:
            drops = copy.pipeline.counters["drops"]
            reasons = [reason.name.lower() for reason in DropReason if drops[reason].packets]
            yield f"{node}: dropped ({', '.join(reasons)})"
            return
        (port, frame), arrived = left, frame
        way = fabric.ports[node].get(port)
        detour = _detour(tables, arrived, frame) if way and not way.to_host else ""
        lag = lag_of(fabric, node, port)
        reason = _reason(fabric, copy, tables, lag[0] if lag else port)
        reason += ", and then by the LAG's own hash" if lag else ""
        hop = f"{node}: {describe_port(fabric, node, port)}, {detour}by {reason}"
        if way is None:
            yield hop
            return
        direction = 2 * way.link + (fabric.links[way.link].a != node)
        yield f"{hop}; {fault}" if (fault := links.fault(direction)) else hop
        if links.stops(direction):
            return
        node, port = way.peer, way.peer_port
    is_right = fabric.host_by_name[node].address == key.dst
    yield f"{node}: {'delivered' if is_right else 'dropped, since it is for another host'}"
