"""GraphML, GML and node-link JSON, as the Topology Zoo, graph editors and NetworkX write them."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import blaming
from flowloom.base.units import likely_rate_unit
from flowloom.topo.readers.draft import Draft
from flowloom.topo.readers.edge_attributes import EdgeReader
from flowloom.topo.readers.edges import Edge, connect_edges

_NAME_KEYS = ("label", "name")
_KIND_KEYS = ("type", "kind", "role")


def _first(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    lowered = {key.lower(): value for key, value in attributes.items()}
    return next((lowered[key] for key in keys if key in lowered), None)


def _names(graph: Any) -> dict[Any, str]:
    """A label that several nodes share is followed by the node's id."""
    given = {node: _first(data, _NAME_KEYS) or node for node, data in graph.nodes.items()}
    labels = {
        node: str(label).removesuffix(".0" if isinstance(label, float) else "")
        for node, label in given.items()
    }
    uses = Counter(labels.values())
    return {
        node: label if uses[label] == 1 else f"{label} {node}" for node, label in labels.items()
    }


def _add_nodes(draft: Draft, graph: Any, names: Mapping[Any, str], hosts: int | None) -> None:
    for node, given in graph.nodes.items():
        attributes = {**graph.graph.get("node_default", {}), **given}
        is_host = str(_first(attributes, _KIND_KEYS)).lower() in ("host", "server")
        used: tuple[str, ...] = (*_KIND_KEYS, *_NAME_KEYS, "id", "ishost")
        if is_host or attributes.get("isHost") is True:
            draft.add_host(names[node], _first(attributes, ("ip",)), _first(attributes, ("mac",)))
            used += ("ip", "mac")
        else:
            draft.add_switch(names[node])
        draft.leave_unused(f"the nodes' {key}" for key in attributes if key.lower() not in used)
    if hosts is None and not draft.hosts:
        hosts = 1
        assume(f"{draft.path}: each node gets one host; set it with {draft.path.name}:hosts=N")
    draft.add_hosts_to(draft.switches, hosts or 0, map("h{}".format, itertools.count()))


def _fill(draft: Draft, graph: Any, hosts: int | None, reader: EdgeReader) -> None:
    names = _names(graph)
    _add_nodes(draft, graph, names, hosts)
    edges = []
    for a, b, attributes in graph.edges(data=True):
        if a == b:
            assume(f"{draft.path}: an edge from a node to itself is left out")
        else:
            own = {**graph.graph.get("edge_default", {}), **attributes}
            lag = str(own.pop("lag", "")) or None
            edges.append(Edge(names[a], names[b], *reader.read(own), lag))
    connect_edges(draft, edges, graph.is_directed())
    if graph.graph.keys() - {"node_default", "edge_default", *reader.used_graph_keys}:
        draft.leave_unused(["the graph's own attributes"])


def _parsed(parse: Callable[[Any], Any], path: Path) -> Any:
    import networkx

    try:
        return parse(networkx)
    except (networkx.NetworkXException, SyntaxError, ValueError, LookupError, TypeError) as error:
        raise BadInputError(f"{path}: {str(error)[:200]}; fix the graph") from None
    except (RecursionError, AttributeError):
        raise BadInputError(f"{path}: the graph's parts are nested wrongly; fix it") from None


def _read(graph: Any, draft: Draft, hosts: int | None, *units: str) -> Draft:
    with blaming(draft.path):
        _fill(draft, graph, hosts, EdgeReader(draft, graph.graph, *units))
    return draft


def read_graphml(
    text: str, path: Path, hosts: int | None, delay_unit: str = "", rate_unit: str = ""
) -> Draft:
    if "<!ENTITY" in text:
        raise BadInputError(
            f"{path} declares XML entities, which can grow without end; remove them"
        )
    if re.search(r"</graph>\s*<graph\b", text):
        assume(f"{path}: only the first of its graphs is read")
    graph = _parsed(lambda nx: nx.parse_graphml(text.strip(), force_multigraph=True), path)
    return _read(graph, Draft(path), hosts, delay_unit, rate_unit)


def read_gml(
    text: str, path: Path, hosts: int | None, delay_unit: str = "", rate_unit: str = ""
) -> Draft:
    # Files with parallel edges often lack the flag, and NetworkX reads only ASCII.
    text = re.sub(r"(?m)^[ \t]*multigraph[ \t]+\d", "", text)
    text = re.sub(r"(?m)^([ \t]*graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    graph = _parsed(lambda nx: nx.parse_gml(text, label=None), path)
    return _read(graph, Draft(path), hosts, delay_unit, rate_unit)


def _node_link_graph(networkx: Any, text: str) -> Any:
    document = json.loads(text)
    key = "links" if "links" in document else "edges"  # NetworkX changed it in 3.4
    if key not in document:
        raise ValueError('it has neither "links" nor "edges"')
    document |= {"multigraph": True, "graph": dict(document.get("graph", {}))}
    graph = networkx.node_link_graph(document, edges=key)
    if len(graph) != len(document["nodes"]):
        raise ValueError("two nodes have one id, or an edge names a node that is not listed")
    return graph


def read_node_link(
    text: str, path: Path, hosts: int | None, delay_unit: str = "", rate_unit: str = ""
) -> Draft:
    """Traffic engineering writes these, with capacities in the unit of its matrices, and nodes that
    stand for whole pods."""
    graph = _parsed(lambda nx: _node_link_graph(nx, text), path)
    reader = EdgeReader(Draft(path), graph.graph, delay_unit)
    bare = [reader.bare_rates(edge) for _, _, edge in graph.edges(data=True)]
    if not rate_unit and any(bare):
        rate_unit = likely_rate_unit(max(map(max, filter(None, bare))))
        assume(
            f"{path}: its capacities are read in {rate_unit}; "
            f"set that with {path.name}:rate_unit=Gbps"
        )
    # A host that we add is as fast as all its node's links, so that it is no bottleneck.
    degrees = (graph.out_degree if graph.is_directed() else graph.degree)()
    unrated = max((degree for _, degree in degrees), default=1) if bare and all(bare) else 1
    return _read(graph, Draft(path, unrated), hosts, delay_unit, rate_unit)
