"""SimAI's text: `nodes gpus_per_server nvswitches switches links gpu_type`, the ids of the
NVSwitches and then of the switches, and HPCC's links. The GPUs on an NVSwitch make a server."""

from collections import defaultdict
from pathlib import Path

from flowloom.base.notes import assume
from flowloom.base.text import blaming, table_lines, whole_number
from flowloom.topo.fabric import refuse_if_huge
from flowloom.topo.readers import hpcc
from flowloom.topo.readers.draft import Draft


def is_header(cells: list[str]) -> bool:
    return len(cells) == 6 and all(map(str.isdecimal, cells[:5])) and not cells[5].isdecimal()


def _add_servers(
    draft: Draft, inside: dict[int, dict[int, tuple[float, float]]], size: int
) -> None:
    """`inside` has, by GPU and by NVSwitch, the link's rate and delay."""
    servers: dict[frozenset[int], list[int]] = defaultdict(list)
    for gpu in sorted(inside):
        servers[frozenset(inside[gpu])].append(gpu)
    if sum(map(len, servers)) > len(frozenset[int]().union(*servers)):
        raise ValueError("the GPUs of a server have different NVSwitches; link each to all of them")
    for gpus in servers.values():
        rates = {sum(rate for rate, _ in inside[gpu].values()) for gpu in gpus}
        delays = {delay for gpu in gpus for _, delay in inside[gpu].values()}
        if len(rates) > 1 or len(delays) > 1:
            assume(f"{draft.path}: the NVLinks of a server differ, and all count as its slowest")
        if len(gpus) != size:
            assume(f"{draft.path}: the header says {size} GPUs a server; the NVLinks decide")
        draft.add_server(list(map(str, gpus)), min(rates), 2 * max(delays))


def read(text: str, path: Path) -> Draft:
    draft, lines = Draft(path), table_lines(text)
    number, cells = next(line for line in lines if is_header(line.cells))
    with blaming(f"{path}:{number}"):
        nodes, size, within, switches, links = (whole_number(one, "a count") for one in cells[:5])
        refuse_if_huge(switches, nodes - switches)
    ids = hpcc.switch_ids(lines, within + switches, nodes, path, number)
    nvswitches, forwarding = set(ids[:within]), set(ids[within:])
    for node in (node for node in range(nodes) if node not in nvswitches):
        (draft.add_switch if node in forwarding else draft.add_host)(str(node))
    inside: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
    for line, cells in hpcc.link_lines(lines, links, path, number):
        with blaming(f"{path}:{line}"):
            gpu, other = sorted(hpcc.ends_of(cells), key=nvswitches.__contains__)
            if other not in nvswitches:
                hpcc.add_link(draft, cells)
            elif str(gpu) in draft.hosts:
                rate, delay = hpcc.ns3_rate(cells[2], path), hpcc.ns3_delay(cells[3])
                inside[gpu][other] = rate + inside[gpu].get(other, (0.0,))[0], delay
            else:
                raise ValueError(f"{other} is an NVSwitch and {gpu} no GPU; link it to GPUs only")
    with blaming(path):
        _add_servers(draft, inside, size)
    return draft
