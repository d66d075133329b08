"""GraphML and GML, as the Internet Topology Zoo and graph editors write them."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import blaming
from flowloom.base.units import parse_rate
from flowloom.topo.readers.draft import Draft

_RATE_KEYS = ("linkspeedraw", "rate", "bandwidth")
_KIND_KEYS = ("type", "kind", "role")


def _first(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    lowered = {key.lower(): value for key, value in attributes.items()}
    return next((lowered[key] for key in keys if key in lowered), None)


def _names(graph: Any) -> dict[Any, str]:
    """A label that several nodes share is followed by the node's id."""
    labels = {
        node: str(_first(data, ("label", "name")) or node) for node, data in graph.nodes.items()
    }
    uses = Counter(labels.values())
    return {
        node: label if uses[label] == 1 else f"{label} {node}" for node, label in labels.items()
    }


def _fill(draft: Draft, graph: Any, hosts: int | None) -> None:
    names = _names(graph)
    for node, attributes in graph.nodes.items():
        is_host = str(_first(attributes, _KIND_KEYS)).lower() in ("host", "server")
        (draft.add_host if is_host else draft.add_switch)(names[node])
    if hosts is None and not draft.hosts:
        hosts = 1
        assume(f"{draft.path}: each node gets one host; set it with {draft.path.name}:hosts=N")
    taken, count = set(names.values()), 0
    for switch in list(draft.switches) if hosts else ():
        for _ in range(hosts or 0):
            while f"h{count}" in taken:
                count += 1
            taken.add(draft.add_host(f"h{count}"))
            draft.connect(f"h{count}", switch)
    unpaired: Counter[tuple[Any, Any]] = Counter()
    for a, b, attributes in graph.edges(data=True):
        if a == b:
            assume(f"{draft.path}: an edge from a node to itself is left out")
        elif graph.is_directed() and unpaired[b, a]:
            unpaired[b, a] -= 1  # the way back of a link that we have
        else:
            unpaired[a, b] += 1
            rate = _first(attributes, _RATE_KEYS)
            draft.connect(names[a], names[b], None if rate is None else parse_rate(rate))


def _read(parse: Callable[[Any], Any], path: Path, hosts: int | None) -> Draft:
    import networkx

    try:
        graph = parse(networkx)
    except (networkx.NetworkXException, SyntaxError, ValueError, LookupError, TypeError) as error:
        raise BadInputError(f"{path}: {str(error)[:200]}; mend the graph") from None
    except (RecursionError, AttributeError):
        raise BadInputError(f"{path}: the graph's parts are nested wrongly; mend it") from None
    draft = Draft(path)
    with blaming(path):
        _fill(draft, graph, hosts)
    return draft


def read_graphml(text: str, path: Path, hosts: int | None) -> Draft:
    if "<!ENTITY" in text:
        raise BadInputError(
            f"{path} declares XML entities, which can grow without end; remove them"
        )
    return _read(lambda nx: nx.parse_graphml(text.strip(), force_multigraph=True), path, hosts)


def read_gml(text: str, path: Path, hosts: int | None) -> Draft:
    # Files with parallel edges often lack the flag, and NetworkX reads only ASCII.
    text = re.sub(r"(?m)^[ \t]*multigraph[ \t]+\d", "", text)
    text = re.sub(r"(?m)^([ \t]*graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    return _read(lambda nx: nx.parse_gml(text, label=None), path, hosts)
