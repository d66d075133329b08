"""A live lab's state, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_rate, format_size
from flowloom.control.addresses import own_ipv4, switch_ipv4
from flowloom.control.entries.descriptions import (
    describe_action,
    describe_match,
    describe_next_hop,
    group_shares,
    lag_of,
)
from flowloom.control.entries.limits import SHARED_TABLES
from flowloom.control.entries.tables import Match
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.stepping.cost import RULE_TABLES
from flowloom.control.stepping.meter import Count
from flowloom.topo.fabric import Fabric

_COUNTED = ("flows", "subflows", "metaflows")
_BAR, _MOST_CELLS = 30, 64


def _amount(count: Count) -> str:
    return f"{count.packets:,} packets, {format_size(count.bytes)}"


async def rules(fabric: Fabric, name: str, switch: ManagedSwitch) -> list[str]:
    lines, info = [], switch.schema.config.p4info
    shown = [name for name in ("settings", *RULE_TABLES, "routes") if name in switch.schema.tables]
    unshown = (*SHARED_TABLES, *switch.schema.limits.row_tables)
    own = [name for name, entries in switch.installed.items() if entries and name not in unshown]
    addresses = {switch_ipv4(fabric, other) for other in fabric.switches} | own_ipv4(fabric, name)
    to_switches = {(((address, 32),), 0) for address in addresses}
    for table in (*shown, *own):
        entries = switch.installed.get(table, {})
        counts: Mapping[Match, Count] = await switch.rule_counts(table) if table in _COUNTED else {}
        lines.append(f"{table}:" if entries else f"{table}: none")
        if table == "routes":
            entries = {key: action for key, action in entries.items() if key not in to_switches}
        for key, action in entries.items():
            count = f" [{_amount(counts[key[0]])}]" if key[0] in counts else ""
            match = describe_match(fabric, table, key, info)
            lines.append(f"  {match}: {describe_action(fabric, name, action, info)}{count}")
        if table == "routes" and (hidden := len(switch.installed.get(table, ())) - len(entries)):
            lines.append(f"  and {hidden:,} to the switches' own addresses")
    return lines


def groups(fabric: Fabric, name: str, switch: ManagedSwitch) -> list[str]:
    if not switch.schema.limits.has_rules:
        info, routes = switch.schema.config.p4info, switch.installed.get("routes", {})
        return [
            f"{describe_match(fabric, 'routes', key)}: {describe_action(fabric, name, one, info)}"
            for key, one in routes.items()
            if one[0] == "to_group"
        ] or [f"No route of {name} offers a choice"]
    return [
        f"group {group}: "
        + ", ".join(
            f"{share:.0%} on {describe_next_hop(fabric, name, p)}" for p, share in shares.items()
        )
        for group, shares in group_shares(switch.installed.get("first_rows", {})).items()
    ] or [f"{name} has no port groups: no route of its offers a choice"]


async def counters(
    fabric: Fabric, name: str, switch: ManagedSwitch, outside: Mapping[str, int] | None = None
) -> list[str]:
    """`outside` has the drops that its program does not see, by their reasons."""
    sent, drops = sorted((await switch.port_counts()).items()), await switch.drops()
    by_reason = {**{one.name.lower(): count for one, count in drops.items()}, **(outside or {})}
    dropped = [f"{count:,} {reason}" for reason, count in by_reason.items() if count]
    return [
        *(
            f"{describe_next_hop(fabric, name, port)}: {_amount(count)}"
            for port, count in sent
            if port not in lag_of(fabric, name, port)[1:]
        ),
        f"dropped: {', '.join(dropped) or 'none'}",
    ]


def busiest_links(
    fabric: Fabric, bits_per_second: NDArray[Any], count: int, depths: NDArray[Any] | None = None
) -> Iterator[str]:
    """Each as a share of its rate in `fabric`. One that is down is left out."""
    wiring, names = fabric.wiring, [*fabric.switches, *fabric.host_by_name]
    shares = bits_per_second / np.where(wiring.rates > 0, wiring.rates, np.nan)
    for link in np.argsort(-shares, kind="stable")[: min(count, (wiring.rates > 0).sum())].tolist():
        ends = f"{names[wiring.sources[link]]} > {names[wiring.targets[link]]}"
        bar = "#" * round(_BAR * min(shares[link], 1))
        load = f"{shares[link]:>5.0%}  {format_rate(bits_per_second[link]):<10}"
        queued = "" if depths is None or np.isnan(depths[link]) else f"{depths[link]:>4.0f} queued"
        yield f"{ends:<16}{bar:<{_BAR}}{load}{queued}".rstrip()


def register_cells(name: str, cells: list[int], index: int | None) -> list[str]:
    if index is not None:
        if index >= len(cells):
            raise BadInputError(f"{name} has {len(cells):,} cells; give an index under that")
        return [f"{name}[{index}] = {cells[index]}"]
    used = [f"{name}[{n}] = {value}" for n, value in enumerate(cells) if value]
    more = [f"{len(used) - _MOST_CELLS:,} more cells are not 0."] * (len(used) > _MOST_CELLS)
    return [
        *used[:_MOST_CELLS],
        *more,
        f"{len(cells) - len(used):,} of its {len(cells):,} cells are 0.",
    ]
