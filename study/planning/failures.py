"""Every single failure that a fabric can have, as `--fail` spells it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from flowloom.base.errors import BadInputError, unknown
from flowloom.study.checking.checked import Checked
from flowloom.topo.failures import Failure, best_rates, link_changes, parse_failure

KINDS = ("links", "switches", "hosts")


def _links(checked: Checked) -> Iterator[tuple[str, str, list[int]]]:
    fabric, seen = checked.fabric, Counter[frozenset[str]]()
    counts = Counter(frozenset((link.a, link.b)) for link in fabric.links)
    for index, (a, _, b, _, _) in enumerate(fabric.links):
        seen[ends := frozenset((a, b))] += 1
        host = fabric.racks[a][0].name if a in fabric.nics else a
        name = f"{host}-{b}" + (f"#{seen[ends]}" if counts[ends] > 1 else "")
        if b not in fabric.nics:
            yield "links" if host in fabric.switch_index else "hosts", name, [index]


def single_failures(checked: Checked, kinds: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """By name, the scenario's `fail` with that one more. What is down already is left out."""
    for kind in set(kinds) - set(KINDS):
        raise unknown("kind of failure", kind, KINDS)
    fabric, given = checked.fabric, list(zip(checked.scenario.fail, checked.failures, strict=True))
    changes = link_changes((one for _, one in given if not one.flap), fabric)
    rates = best_rates(fabric.wiring.rates[::2], changes, 0.0)
    switches = (
        ("switches", name, [port.link for port in ports.values()])
        for name, ports in fabric.ports.items()
        if name not in fabric.nics
    )
    found = {}
    for kind, name, links in (*_links(checked), *switches):
        if kind in kinds and any(rates.get(link, 1) for link in links):
            found[name] = (*_apart_from(name, given, checked), name)
    if not found:
        raise BadInputError(
            f"the fabric has no {' or '.join(kinds)} to fail; choose with --failures"
        )
    return found


def _apart_from(name: str, given: Sequence[tuple[str, Failure]], checked: Checked) -> Iterator[str]:
    """The scenario's own events, without those that would slow or mend what is to be down."""
    failing = parse_failure(name, checked.fabric) if given else None
    for text, event in given:
        if (
            failing is None
            or event.target != failing.target
            or not {*failing.links} & {*event.links}
        ):
            yield text
        else:
            pair = re.split("[@:]", text)[0]
            state = text[len(pair) :]
            others = [n for n, link in enumerate(event.links, 1) if link not in failing.links]
            yield from (f"{pair}#{number}{state}" for number in others)
